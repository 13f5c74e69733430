import os
import shutil

import pytest

from agent.host import disk
from agent.inbox import way_out
from tests.world import content

DATA = content(11_000_000)
MOST_BYTES = 9_000_000


def drafts(world):
    return list(world.inbox.glob(".incoming/*/" + "[0-9a-f]" * 32))


@pytest.fixture
def source(world):
    source = world.device("source")
    source.sent = source.send(DATA)
    return source


def assert_delivered(world, source):
    assert (world.delivered(), source.state(source.sent)) == (
        {"source/file.bin": DATA},
        "delivered",
    )


def test_a_big_file_is_written_once_and_mostly_before_its_last_piece(world, source, monkeypatch):
    written, write = [], way_out._write
    monkeypatch.setattr(way_out, "_write", lambda *given: (written.extend(given[3]), write(*given)))
    with world.connect(source, world.gateway):
        world.settle(MOST_BYTES)
        (draft,) = drafts(world)
        assert len(early := draft.read_bytes()) >= disk.FLUSH_BYTES
        assert DATA.startswith(early)
        assert source.state(source.sent) != "delivered"
        world.settle()
    assert_delivered(world, source)
    assert written == list(range(len(written)))


def alter(draft):
    with draft.open("r+b") as file:
        file.write(b"four")


def alter_unseen(draft):
    before = draft.stat()
    alter(draft)
    os.utime(draft, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize(
    "mishap", [alter, alter_unseen, lambda draft: draft.unlink(), lambda d: d.write_text("")]
)
def test_a_head_start_that_was_touched_is_not_used(world, source, mishap):
    with world.connect(source, world.gateway):
        world.settle(MOST_BYTES)
        mishap(*drafts(world))
        world.settle()
    assert_delivered(world, source)


def test_a_drive_that_stores_the_early_part_wrongly_earns_no_receipt(world, source, monkeypatch):
    sync = disk.start_sync

    def spoiling(fd):
        for draft in drafts(world):
            alter(draft)
        sync(fd)

    with world.connect(source, world.gateway):
        with monkeypatch.context() as patch:
            patch.setattr(disk, "start_sync", spoiling)
            world.settle(MOST_BYTES)
        assert not DATA.startswith(drafts(world)[0].read_bytes())
        world.settle()
    assert_delivered(world, source)


@pytest.mark.parametrize("restarted", [False, True])
def test_after_a_pause_the_room_is_given_back_and_not_taken_again(world, source, restarted):
    with world.connect(source, world.gateway):
        world.settle(5_000_000)
    assert drafts(world)
    world.gateway.crash() if restarted else world.wait(60)
    world.gateway.deliver()
    assert not drafts(world)
    with world.connect(source, world.gateway):
        world.settle(5_000_000)
        assert not drafts(world)
        world.settle()
    assert_delivered(world, source)


def test_there_is_no_head_start_on_a_nearly_full_drive(world, source, monkeypatch):
    usage, spare_bytes = shutil.disk_usage, world.gateway.config.min_free_bytes // 2

    def tight(path):
        is_inbox = path.is_relative_to(world.inbox)
        return usage(path)._replace(free=len(DATA) + spare_bytes + 1) if is_inbox else usage(path)

    monkeypatch.setattr(shutil, "disk_usage", tight)
    with world.connect(source, world.gateway):
        world.settle(MOST_BYTES)
        assert not drafts(world)
        world.settle()
    assert_delivered(world, source)


def test_what_was_begun_on_a_drive_that_went_away_is_cleared_when_it_returns(world, source):
    away = world.inbox.with_name("away")
    with world.connect(source, world.gateway):
        world.settle(MOST_BYTES)
        world.inbox.rename(away)
        world.settle()
        away.rename(world.inbox)
        world.settle()
    assert_delivered(world, source)


def test_so_is_a_small_file_that_was_cancelled_meanwhile(world, monkeypatch):
    away, source = world.inbox.with_name("away"), world.device("source")
    item = source.send(b"small")
    with monkeypatch.context() as patch:
        patch.setattr(disk, "set_modified", lambda *_: world.inbox.rename(away))
        world.meet(source, world.gateway)
    assert list(away.rglob(item.hex()))
    source.do(source.commands.cancel, item.hex())
    world.meet(source, world.gateway)
    away.rename(world.inbox)
    world.gateway.deliver()
    assert not list(world.inbox.rglob(item.hex()))
