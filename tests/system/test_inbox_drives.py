"""The inbox on real drives: one that is unmounted, and file systems that lack what ext4 has."""

import json
import subprocess

import pytest

from agent.inbox.way_out import _require_reach
from tests.daemons import eventually, fail, packmule, succeed
from tests.rig import need, need_mounts
from tests.world import content


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def image(rig, path, *mkfs):
    """A loop device with a new file system."""
    need_mounts()
    with (file := path.with_suffix(".image")).open("wb") as blank:
        blank.truncate(100 << 20)
    run(need(mkfs[0]), *mkfs[1:], file)
    device = run(need("losetup"), "--find", "--show", file)
    rig.callback(run, need("losetup"), "--detach", device)
    return device


def mount(rig, path, *command):
    path.mkdir(exist_ok=True)
    run(*command, path)
    rig.callback(subprocess.run, ["umount", "--lazy", "--quiet", path])


def exfat(rig, path):
    mount(rig, path, need("mount.exfat-fuse"), image(rig, path, "mkfs.exfat"))


def fat32(rig, path):
    mount(rig, path, need("fusefat"), "-o", "rw+", image(rig, path, "mkfs.vfat", "-F", "32"))


def sshfs(rig, path):
    """Over a pipe to a server of its own, so with no network."""
    need_mounts()
    (share := path.with_name("share")).mkdir()
    (ssh := path.with_name("ssh")).write_text(f"#!/bin/sh\nexec {need('sftp-server')}\n")
    ssh.chmod(0o755)
    mount(rig, path, need("sshfs"), "-o", f"ssh_command={ssh}", f"nowhere:{share}")


def inbox_check(gateway):
    checks = json.loads(packmule("doctor", *gateway.state, "--json").stdout)["checks"]
    return next(check for check in checks if check["check"] == "inbox")


@pytest.fixture
def gateway(daemons):
    daemons.gateway.folder.config.write_text("min_free = 0\ndiscovery = false")
    return daemons.gateway


@pytest.mark.parametrize("file_system", [exfat, fat32, sshfs])
def test_files_arrive_on(rig, daemons, gateway, file_system):
    file_system(rig, daemons.inbox)
    bus = daemons.device("bus").start("--peer", gateway.start().address)
    names = ["log.csv", "log.csv", "LOG.csv", 'day 1/what? "12:30".jpg', "é" * 200, "empty"]
    sizes = {"empty": 0, "LOG.csv": 9_000_001}
    sent = [content(sizes.get(name, 300_001), n) for n, name in enumerate(names)]
    ids = [bus.send(name, data)["id"] for name, data in zip(names, sent, strict=True)]
    eventually(lambda: bus.states() == ["delivered"] * len(names))
    paths = [item["path"] for item in gateway.ask("status", ids=ids)["items"]]
    assert [open(path, "rb").read() for path in paths] == sent  # noqa: SIM115
    assert inbox_check(gateway)["level"] != "failure"
    gateway.kill()
    gateway.start()
    assert gateway.json("inbox") == {"path": str(daemons.inbox), "problem": None}


def test_a_drive_that_is_unmounted_is_waited_for(rig, daemons, gateway):
    """Field case 21."""
    drive = image(rig, daemons.inbox, "mkfs.ext2", "-q")
    mount(rig, daemons.inbox, "mount", drive)
    bus = daemons.device("bus")
    bus.folder.config.write_text('outbox = "out"\noutbox_delete = true\noutbox_settle = 0.1')
    bus.start(), gateway.start("--peer", bus.address)
    run("umount", "--lazy", daemons.inbox)
    (original := bus.folder.path / "out/picture").write_bytes(data := content(100_000))
    for _ in range(2):
        eventually(lambda: any(item["problem"] for item in gateway.ask("status")["items"]))
        assert "is away" in succeed("status", *gateway.state)
        assert inbox_check(gateway)["level"] == "failure"
        assert "--accept" in fail("inbox", *gateway.state)
        assert (list(daemons.inbox.iterdir()), original.exists()) == ([], True)
        gateway.kill()
        gateway.start("--peer", bus.address)
    run("mount", drive, daemons.inbox)
    eventually(lambda: not original.exists())
    assert (daemons.inbox / "bus/picture").read_bytes() == data
    assert gateway.ask("status")["problems"] == []


def test_a_new_drive_is_taken_on_the_operators_word(rig, daemons, gateway):
    bus = daemons.device("bus").start("--peer", gateway.start().address)
    rig.disk(daemons.inbox, 10)
    bus.send("file", b"data")
    eventually(lambda: gateway.ask("status")["problems"])
    assert "Files land in" in succeed("inbox", "--accept", *gateway.state)
    eventually(lambda: bus.states() == ["delivered"])
    assert (daemons.inbox / "bus/file").read_bytes() == b"data"
    assert "has no inbox" in fail("inbox", *bus.state)


def test_doctor_finds_an_inbox_that_takes_no_file(rig, daemons, gateway):
    rig.disk(daemons.inbox, 300)
    assert "took a trial file" in inbox_check(gateway.start())["finding"]
    run("mount", "-o", "remount,ro", daemons.inbox)
    assert inbox_check(gateway)["level"] == "failure"


def test_a_file_too_big_for_the_file_system_is_known_before_it_is_written(rig, tmp_path):
    """This one stops at 16 GiB, as FAT32 does at 4."""
    mount(rig, top := tmp_path / "top", "mount", image(rig, top, "mkfs.ext2", "-qb", "1024"))
    with (top / "file").open("wb") as file:
        _require_reach(file, 15 << 30)
        with pytest.raises(OSError, match="too large"):
            _require_reach(file, 17 << 30)
