"""The installer and the demo on Debian's ARM systems, under qemu-user.

The emulator is registered only within a user namespace of the trial's own, which takes Linux 6.7.
The installer may fetch packages, as it does for a user. The nodes have only a loopback.
"""

import contextlib
import filecmp
import os
import random
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.daemons import eventually
from tests.lab.image import cached
from tests.system.installer import ENVIRONMENT, PROJECT, debootstrap, run

_RULES = [Path(f"/usr/lib/binfmt.d/qemu-{name}.conf") for name in ("arm", "aarch64")]
_CERTIFICATES = "etc/ssl/certs/ca-certificates.crt"
_BIG_MIB = 4096 + 3
_PYTHON = "/opt/packmule/current/bin/python -P"
# At the demo's own pace, an emulated handshake takes most of a contact.
_SLOW_DEMO = """
from agent.cli.main import main
from agent.emulation import demo
demo._SPEED /= 10
main()
"""


@contextlib.contextmanager
def emulating():
    """Yields the beginning of a command that runs the rest where ARM programs work."""
    if os.geteuid() or not all(rule.exists() for rule in _RULES):
        pytest.exit("The lab needs root, and more tools: apt-get install qemu-user-static", 2)
    with subprocess.Popen(["unshare", "--user", "--mount", "cat"], stdin=subprocess.PIPE) as holder:
        process = Path(f"/proc/{holder.pid}")
        eventually(lambda: (process / "comm").read_text() == "cat\n")
        for ids in ("uid_map", "gid_map"):
            (process / ids).write_text("0 0 65536")
        enter = "nsenter", "--user", "--mount", "--target", str(holder.pid)
        run(*enter, "mount", "-t", "binfmt_misc", "none", "/proc/sys/fs/binfmt_misc")
        for rule in _RULES:
            run(*enter, "tee", "/proc/sys/fs/binfmt_misc/register", input=rule.read_text())
        yield enter


class ArmHost:
    """A Debian system in a folder. What a script has started ends with the script."""

    def __init__(self, root):
        self.root = root

    @classmethod
    def fresh(cls, folder, architecture, release, packages):
        def make(root):
            debootstrap(root, packages, "--foreign", f"--arch={architecture}", release=release)
            cls(root).sh("container=lxc /debootstrap/debootstrap --second-stage; apt-get clean")

        host = cls(folder / "root")
        run("cp", "-a", cached(architecture, f"{release} {packages}".encode(), make), host.root)
        return host

    def sh(self, script, is_online=False):
        private = ["unshare", "--pid", "--fork", f"--mount-proc={self.root}/proc"]
        if not is_online:
            private += "--net", "sh", "-ec", 'ip link set lo up; exec "$@"', "sh"
        environment = ENVIRONMENT | {"PIP_CERT": f"/{_CERTIFICATES}"}
        with emulating() as enter:
            return run(*enter, *private, "chroot", self.root, "sh", "-ec", script, env=environment)

    def reach_packages_as_this_host_does(self):
        for name in (_CERTIFICATES, "etc/resolv.conf", "etc/pip.conf"):
            if Path("/", name).exists():
                shutil.copy(Path("/", name), self.root / name)

    def run_demo(self):
        (file := self.root / "root/sample.bin").write_bytes(os.urandom(1_000_000))
        self.sh(f"{_PYTHON} -c {shlex.quote(_SLOW_DEMO)} demo /root/sample.bin --keep /root/kept")
        (delivered,) = self.root.glob("root/kept/**/sensor/sample.bin")
        assert delivered.read_bytes() == file.read_bytes()


def test_the_bundle_installs_on_64_bits_and_runs_the_demo(tmp_path):
    host = ArmHost.fresh(tmp_path, "arm64", "bookworm", "python3,systemd")
    run(PROJECT / "deploy/bundle.sh", "aarch64", "3.11", env=os.environ | {"DIST": str(tmp_path)})
    run("tar", "-C", host.root / "root", "-xf", tmp_path / "packmule-aarch64.tar.gz")
    print(host.sh("/root/packmule-aarch64/install.sh --gateway"))
    host.run_demo()


@pytest.fixture(scope="module")
def small_host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("armhf")
    host = ArmHost.fresh(folder, "armhf", "trixie", "python3,systemd,python3-venv,ca-certificates")
    host.reach_packages_as_this_host_does()
    left_out = shutil.ignore_patterns(".*", "__pycache__", "tests", "dist")
    shutil.copytree(PROJECT, host.root / "root/packmule", ignore=left_out)
    print(host.sh("cd /root/packmule; deploy/install.sh --gateway", is_online=True))
    assert host.sh(f"{_PYTHON} -c 'import sys; print(sys.maxsize.bit_length())'") == "31\n"
    return host


def test_a_clone_installs_on_32_bits_and_runs_the_demo(small_host):
    small_host.run_demo()


def test_a_file_of_over_4_gib_goes_between_32_bit_nodes(small_host):
    root, chance = small_host.root, random.Random(0)
    with (big := root / "root/big.bin").open("wb") as file:
        for _ in range(_BIG_MIB):
            file.write(chance.randbytes(1 << 20))
    small_host.sh(
        """cd /root; packmule invite sensor; packmule join sensor.invite --state sensor
        packmule gateway --listen 127.0.0.1:7001 --no-discovery >gateway.log 2>&1 &
        packmule agent --state sensor --peer 127.0.0.1:7001 --no-discovery >sensor.log 2>&1 &
        for _ in $(seq 60); do packmule status --state sensor && break; done
        timeout 2h packmule send big.bin --state sensor --wait"""
    )
    assert filecmp.cmp(big, root / "var/lib/packmule/inbox/sensor/big.bin", shallow=False)
    for path in root.glob("**/big.bin"):
        path.unlink()
