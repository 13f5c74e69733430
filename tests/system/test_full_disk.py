import contextlib
import os
import subprocess

import pytest

from agent.storage import enrolment
from tests.daemons import Daemon, eventually
from tests.world import content


@pytest.fixture
def small_disk(tmp_path):
    (path := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", path]
    if os.geteuid() != 0 or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs root on Linux, to mount a small file system")
    yield path
    subprocess.run(["umount", "--lazy", path], check=True)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_device_whose_disk_another_program_filled_still_delivers(small_disk, daemons, restarted):
    enrolment.invite(daemons.gateway.folder, "bus", daemons.root / "invite")
    bus = Daemon(small_disk / "bus", ("agent",), log_folder=daemons.root)
    daemons.all.append(bus)
    enrolment.join(bus.folder, daemons.root / "invite")
    bus.folder.config.write_text("min_free = 0\n")
    (daemons.root / "file").write_bytes(data := content(10_000_000))
    bus.start().json("send", daemons.root / "file")
    if restarted:
        bus.stop()
    with (small_disk / "hog").open("wb", buffering=0) as hog, contextlib.suppress(OSError):
        while True:
            hog.write(bytes(4096))
    if restarted:
        bus.start()
    daemons.gateway.start("--peer", bus.address)
    eventually(lambda: bus.states() == ["delivered"])
    assert (daemons.inbox / "bus/file").read_bytes() == data
