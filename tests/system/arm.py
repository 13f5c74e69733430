"""The demo from the aarch64 bundle, on Debian's arm64 Python under qemu-user: `make arm-test`.

Needs root, debootstrap and qemu-user. Nothing is registered with the kernel: the environment's
`python` is a script that calls the emulator, so the daemons that the demo starts are emulated too.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.system.installer import PROJECT, debootstrap, run

# At the demo's own pace, an emulated handshake takes most of a contact.
SLOWLY = """
from agent.cli.main import main
from agent.emulation import demo
demo._SPEED /= 5
main()
"""


def arm_python(scratch, qemu):
    """Debian's packages are only unpacked, since their scripts could not run here."""
    root, python = scratch / "root", scratch / "venv/bin/python"
    debootstrap(root, "python3,libstdc++6", "--arch=arm64", "--download-only")
    for package in (root / "var/cache/apt/archives").glob("*.deb"):
        run("dpkg-deb", "--extract", package, root)
    python.parent.mkdir(parents=True)
    (scratch / "venv/pyvenv.cfg").write_text(f"home = {root}/usr/bin\n")
    command = qemu, "-L", root, "-0", python, root / "usr/bin/python3"
    python.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    python.chmod(0o755)
    return python


def install_bundle(scratch, python):
    run(PROJECT / "deploy/bundle.sh", "aarch64", "3.11", env=os.environ | {"DIST": str(scratch)})
    run("tar", "-C", scratch, "-xf", scratch / "packmule-aarch64.tar.gz")
    wheels = scratch / "packmule-aarch64/wheels"
    pip = python, next(wheels.glob("pip-*.whl")) / "pip", "--isolated"
    run(*pip, "install", "--no-compile", "--no-index", "--find-links", wheels, "packmule")


def main():
    qemu = shutil.which("qemu-aarch64") or shutil.which("qemu-aarch64-static")
    if not qemu or not shutil.which("debootstrap"):
        sys.exit("This needs two tools: sudo apt-get install debootstrap qemu-user")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each daemon compiles all anew
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:
        scratch = Path(name)
        python = arm_python(scratch, qemu)
        install_bundle(scratch, python)
        again = run(python, "-c", "import sys; print(sys.executable, end='')")
        machine = run(again, "-c", "import platform; print(platform.machine())")
        assert machine == "aarch64\n", "what the demo starts must be emulated too"
        (file := scratch / "sample.bin").write_bytes(os.urandom(1_000_000))
        demo = python, "-P", "-c", SLOWLY, "demo", file, "--keep", scratch / "kept"
        subprocess.run(demo, check=True)
        (delivered,) = (scratch / "kept").glob("**/sensor/sample.bin")
        assert delivered.read_bytes() == file.read_bytes()
    print("The demo passed on aarch64.")


if __name__ == "__main__":
    main()
