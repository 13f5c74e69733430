"""The manual's recipe for S3, against a real server on loopback."""

import contextlib
import hashlib
import re
import shutil
import socket
import subprocess
from pathlib import Path

from tests.daemons import eventually, succeed
from tests.rig import require
from tests.world import files_in

MANUAL = Path(__file__).parents[2] / "docs/hooks.md"
ESCAPES = "\u201b\u240a"  # rclone reads these in a path as a line's end


def need_rclone():
    program = shutil.which("rclone")
    said = program and subprocess.run([program, "serve", "--help"], capture_output=True).stdout
    require(said and b" s3 " in said, "needs rclone 1.65 or later, as from conda-forge")
    return program


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def s3_server(folder, port):
    options = "--addr", f"127.0.0.1:{port}", "--auth-key", "KEY,SECRET", "--config", "", "--quiet"
    with subprocess.Popen([need_rclone(), "serve", "s3", folder, *options]) as server:
        try:
            eventually(lambda: is_listening(port))
            yield
        finally:
            server.kill()


def test_every_file_and_every_line_reaches_the_bucket_through_an_outage(daemons):
    need_rclone()
    root, gateway, cam = daemons.root, daemons.gateway, daemons.device("cam")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    recipe = MANUAL.read_text().partition("## A bucket on S3")[2]
    remote, hook = re.findall(r"```\w+\n(.*?)```", recipe, re.DOTALL)
    endpoint = f"http://127.0.0.1:{port}"
    (root / "rclone.conf").write_text(remote.replace("https://s3.example.org", endpoint))
    gateway.folder.config.write_text(hook.replace("/var/lib/packmule", str(root)))
    cam.folder.config.write_text(
        f'outbox = "{root}/out"\noutbox_follow = ["*.log"]\noutbox_follow_interval = "0.1s"\n'
        'outbox_settle = "0.2s"'
    )
    for folder in (bucket := root / "s3/field-data", root / "out"):
        folder.mkdir(parents=True)
    cam.start("--peer", gateway.start().address)

    def runs():
        return [row["hook"] for row in gateway.ask("deliveries")["deliveries"]]

    def record(number):
        cam.send(f"owl {ESCAPES} $(x).txt", b"owl %d" % number)
        with (root / "out/rain.log").open("a") as log:
            print(number, file=log)
        eventually(lambda: len(runs()) == 2 * number)

    with s3_server(bucket.parent, port):
        record(1)
        eventually(lambda: runs() == ["ok"] * 2)
    record(2), record(3)
    eventually(lambda: runs() == ["ok"] * 2 + ["failed"] * 4)
    gateway.kill()
    shutil.rmtree(daemons.inbox / "cam")
    assert "(and 3 more): the hook failed" in succeed("status", *gateway.start().state)
    with s3_server(bucket.parent, port):
        assert (
            "4 files" in succeed("hook", "retry", "--failed", *gateway.state) or "ok" in runs()[2:]
        )
        eventually(lambda: runs() == ["ok"] * 6)
    stored = dict(sorted(files_in(bucket).items()))
    assert b"".join(data for key, data in stored.items() if key.endswith(".log")) == b"1\n2\n3\n"
    rows = gateway.ask("deliveries")["deliveries"]
    assert {row["key"].replace(ESCAPES, "\n"): row["sha256"] for row in rows} == {
        key: hashlib.sha256(data).hexdigest() for key, data in stored.items()
    }
    assert gateway.ask("status")["problems"] == []
    eventually(lambda: not list(daemons.inbox.rglob(".spare-*")))
