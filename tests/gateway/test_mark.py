"""Knowing the inbox from whatever else is at its path. tests/system has it with real drives."""

import shutil
import subprocess

import pytest

from agent.engine.status import report as node_status
from agent.host import disk
from agent.inbox import mark
from tests.world import adaptive

pytestmark = adaptive


@pytest.fixture
def camera(world):
    """It has delivered one file, and has another."""
    camera = world.device("camera")
    camera.send(b"1", "first")
    world.meet(camera, world.gateway)
    camera.sent = camera.send(b"2", "second")
    return camera


def unmount(world):
    world.inbox.rename(world.root / "drive")
    world.inbox.mkdir()


def mount(world):
    assert [path for path in world.inbox.rglob("*") if path.name == "second"] == []
    shutil.rmtree(world.inbox)
    (world.root / "drive").rename(world.inbox)


def is_waiting(world, camera):
    world.meet(camera, world.gateway)
    problems = node_status(world.gateway.node, None)["problems"]
    assert bool(problems) == (camera.state(camera.sent) != "delivered")
    assert bool(problems) or (world.inbox / "camera/second").exists()
    return bool(problems)


def as_the_last_release_left_it(world):
    world.gateway.folder.inbox_marks.unlink()
    shutil.rmtree(next((world.inbox / ".incoming").iterdir()))


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("upgraded", [False, True])
def test_the_gateway_waits_for_its_drive(world, camera, restart, upgraded):
    if upgraded:
        as_the_last_release_left_it(world)
    unmount(world)
    if restart or upgraded:
        world.gateway.crash()
    assert is_waiting(world, camera)
    assert list(world.inbox.iterdir()) == []
    mount(world)
    assert not is_waiting(world, camera)


def test_a_drive_that_goes_just_before_the_rename_gets_nothing_put_under_it(world, camera):
    intend = world.gateway.collector.intend

    def unmounting(paths):
        world.gateway.collector.intend = intend
        unmount(world)
        return intend(paths)

    world.gateway.collector.intend = unmounting
    assert is_waiting(world, camera)
    mount(world)
    assert not is_waiting(world, camera)


def test_a_mount_point_that_was_once_taken_for_the_inbox_no_longer_passes(world, camera):
    world.inbox.rename(bare := world.root / "bare")
    world.inbox.mkdir()
    world.gateway.accept_inbox()
    world.inbox.rename(world.root / "drive")
    bare.rename(world.inbox)
    assert is_waiting(world, camera)


def test_with_its_record_garbled_the_gateway_takes_nothing_for_the_inbox(world, camera):
    unmount(world)
    (world.inbox / ".incoming").mkdir()
    world.gateway.folder.inbox_marks.write_text("")
    world.gateway.crash()
    assert is_waiting(world, camera)


def test_an_existing_gateway_needs_no_step(world, camera):
    as_the_last_release_left_it(world)
    world.gateway.crash()
    assert not is_waiting(world, camera)


@pytest.mark.parametrize("command", ["rm -r *", "find . -type f -delete", "find . -empty -delete"])
def test_tidying_the_inbox_needs_no_step(world, camera, command):
    subprocess.run(command, shell=True, cwd=world.inbox, check=True)
    assert not is_waiting(world, camera)


@pytest.mark.parametrize("moved", [False, True])
def test_naming_another_folder_needs_no_step(world, camera, moved):
    old, world.inbox = world.inbox, world.root / "elsewhere"
    if moved:
        old.rename(world.inbox)
    world.gateway.crash()
    assert not is_waiting(world, camera)


def test_the_usual_inbox_is_made_anew_after_restoring_a_backup(world, camera):
    world.inbox = world.gateway.folder.inbox
    world.gateway.crash()
    shutil.rmtree(world.inbox)
    world.gateway.crash()
    assert not is_waiting(world, camera)


def test_a_new_inbox_waits_for_a_drive_that_the_system_means_to_mount(world, camera, monkeypatch):
    (fstab := world.root / "fstab").write_text(
        f"# x\nLABEL=a {world.root}/my\\040usb ext4 nofail\n"
    )
    monkeypatch.setattr(mark, "_FSTAB", fstab)
    world.inbox = world.root / "my usb/inbox"
    world.gateway.crash()
    assert is_waiting(world, camera)
    assert not world.inbox.parent.exists()


def test_a_state_disk_that_is_too_full_for_the_record_stops_no_delivery(world, camera, monkeypatch):
    as_the_last_release_left_it(world)
    with monkeypatch.context() as patch:
        patch.setattr(disk, "write_over", lambda *_: open("/", "w"))  # noqa: SIM115
        world.gateway.crash()
        assert not is_waiting(world, camera)
    world.gateway.deliver()
    assert world.gateway.folder.inbox_marks.exists()
