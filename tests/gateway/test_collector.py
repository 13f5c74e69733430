import dataclasses
import errno
import os
import shutil
from pathlib import Path

import pytest

from agent.engine.reports import problems
from agent.host import disk
from agent.inbox import events, scheduler, unpacking, way_out
from agent.protocol.messages import Done
from agent.security.checksum import Checksum
from agent.storage import batches
from tests.world import content

DATA = content(30_000)
DAY = 86400.0
MOMENTS = ["before the move", "after the move", "after a link"]


class PowerCut(BaseException):
    pass


@pytest.fixture
def source(world):
    """Its item is whole at the gateway, and not yet in the inbox."""
    source = world.device("source")
    source.sent = source.send(DATA)
    with world.connect(source, world.gateway) as wire:
        while wire.carry(source) + wire.carry(world.gateway):
            pass
    assert world.delivered() == {}
    return source


def test_pieces_come_in_any_order_from_any_carrier(world):
    source, data = world.device("source"), content(300_000)
    relays = [world.relay(name, relay_quota_bytes=110_000) for name in ("a", "b", "c")]
    item = source.send(data)
    for relay in relays:
        world.meet(source, relay)
    for relay in reversed(relays):
        assert world.delivered() == {}
        world.meet(relay, world.gateway)
    assert world.delivered() == {"source/file.bin": data}
    assert list(world.gateway.report(item)["carriers"]) == ["c", "b", "a"]


def test_an_item_that_comes_by_two_routes_is_delivered_once_across_a_restart(world):
    source, relay = world.device("source"), world.relay("relay")
    source.send(DATA)
    world.meet(source, relay)
    world.meet(source, world.gateway)
    (world.inbox / "source/file.bin").unlink()
    world.gateway.crash()
    world.meet(relay, world.gateway)
    assert (world.delivered(), relay.carried_bytes) == ({}, 0)


def cut_the_power(world, moment):
    move = disk.rename_without_replacing

    def interrupted(staged, folder_fd, name):
        if moment == "after the move":
            move(staged, folder_fd, name)
        elif moment == "after a link":
            os.link(staged, name, dst_dir_fd=folder_fd)
        patch.setattr(Path, "unlink", power_cut)  # so that nothing is tidied up on the way out
        power_cut()

    with pytest.MonkeyPatch.context() as patch, pytest.raises(PowerCut):
        patch.setattr(disk, "rename_without_replacing", interrupted)
        world.gateway.deliver()


def power_cut(*_, **__):
    raise PowerCut


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_power_cut_around_the_move_delivers_once(world, source, moment):
    cut_the_power(world, moment)
    world.gateway.crash()
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": DATA}
    assert source.state(source.sent) == "delivered"


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_missing_staged_file_is_no_proof_of_the_move(world, source, moment):
    cut_the_power(world, moment)
    for path in [path for path in world.inbox.rglob("*") if path.is_file()]:
        path.unlink()
    world.gateway.crash()
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": DATA}


@pytest.mark.parametrize("moved", [1, 2, 3, 4])
def test_a_power_cut_within_a_batch_delivers_each_once(world, moved):
    source, rename, calls = world.device("source"), disk.rename_without_replacing, []
    sent = [source.send(bytes([n]), name) for n, name in enumerate(("a", "a", "a/b", "c"))]
    with world.connect(source, world.gateway) as wire:
        while wire.carry(source) + wire.carry(world.gateway):
            pass

    def interrupted(*arguments):
        calls.append(rename(*arguments))
        if len(calls) == moved:
            power_cut()

    with pytest.MonkeyPatch.context() as patch, pytest.raises(PowerCut):
        patch.setattr(disk, "rename_without_replacing", interrupted)
        world.gateway.deliver()
    world.gateway.crash()
    world.meet(source, world.gateway)
    assert sorted(world.delivered().values()) == [bytes([n]) for n in range(4)]
    assert {source.state(item) for item in sent} == {"delivered"}


def test_another_file_at_the_intended_place_is_no_proof_either(world, source):
    cut_the_power(world, "before the move")
    (world.inbox / "source/file.bin").write_bytes(other := content(len(DATA), 1))
    world.gateway.crash()
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": other, "source/file (2).bin": DATA}


@pytest.mark.parametrize("moment", MOMENTS)
def test_an_inbox_that_is_emptied_after_a_power_cut_gets_no_receipt_signed(world, source, moment):
    cut_the_power(world, moment)
    for path in world.inbox.iterdir():
        shutil.rmtree(path)
    world.gateway.crash()
    world.meet(source, world.gateway)
    assert (source.state(source.sent), list(world.inbox.iterdir())) == ("carried", [])
    assert "packmule inbox --accept" in world.gateway.report(source.sent)["problem"]
    assert [each.kind for each in problems.current(world.gateway.node.local)] == ["inbox"]
    world.gateway.accept_inbox()
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": DATA}


def test_a_receipt_that_could_not_be_committed_needs_no_second_delivery(world, source, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(events, "delivered", full)
        world.gateway.deliver()
    assert world.gateway.state(source.sent) != "delivered"
    (world.inbox / "source/file.bin").unlink()
    world.wait(scheduler.RETRY_S)
    world.meet(source, world.gateway)
    assert (world.delivered(), source.state(source.sent)) == ({}, "delivered")


def test_a_protocol_error_after_the_last_piece_does_not_strand_the_item(world):
    source, gateway = world.device("source"), world.gateway
    with world.connect(source, gateway) as wire:
        world.settle()
        source.send(DATA)
        wire.carry(source), wire.carry(gateway)  # offer and answer
        wire.inject(source, Done(bytes(16)))
        wire.carry(source)
        assert wire.broken
    gateway.deliver()
    assert world.delivered() == {"source/file.bin": DATA}


def test_the_list_of_problems_is_bounded_and_says_what_the_items_say(world, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    source, gateway = world.device("source"), world.gateway
    sent = {f"{n}.bin": source.send(DATA, f"{n}.bin") for n in range(problems.MOST_OF_A_KIND + 2)}
    with monkeypatch.context() as patch:
        patch.setattr(disk, "rename_without_replacing", full)
        world.meet(source, gateway)
    listed = [str(each) for each in problems.current(gateway.node.local)]
    assert len(set(listed)) == len(listed) == problems.MOST_OF_A_KIND
    assert set(listed) < {f"{name}: {gateway.report(i)['problem']}" for name, i in sent.items()}
    world.wait(scheduler.RETRY_S)
    world.meet(source, gateway)
    assert problems.current(gateway.node.local) == []


def test_a_failing_inbox_loses_nothing_and_signs_nothing(world, source, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(disk, "rename_without_replacing", full)
        world.meet(source, world.gateway)
    assert source.state(source.sent) == "carried"
    assert "No space left on device" in world.gateway.report(source.sent)["problem"]
    world.wait(scheduler.RETRY_S)
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": DATA}


def test_a_file_that_the_drive_did_not_keep_gets_no_receipt(world, source, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(disk, "sync", lambda fd: os.pwrite(fd, bytes(512), 0))
        world.gateway.deliver()
    assert world.delivered() == {}
    assert "did not read back" in world.gateway.report(source.sent)["problem"]
    world.wait(scheduler.RETRY_S)
    world.gateway.deliver()
    assert world.delivered() == {"source/file.bin": DATA}


def test_a_folder_that_cannot_be_synced_gets_no_receipt_and_no_second_file(world, source):
    sync_folder = disk.sync_folder

    def failing(fd):
        if "file.bin" in os.listdir(fd):
            raise OSError(errno.EIO, "Input/output error")
        sync_folder(fd)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk, "sync_folder", failing)
        for _ in range(3):
            world.meet(source, world.gateway)
    assert source.state(source.sent) != "delivered"
    world.wait(60)
    world.meet(source, world.gateway)
    assert (world.delivered(), source.state(source.sent)) == (
        {"source/file.bin": DATA},
        "delivered",
    )


def test_a_file_too_big_for_the_inbox_gets_a_stated_problem_and_holds_up_no_other(world, source):
    source.send(b"x", "small")
    with world.connect(source, world.gateway) as wire:
        while wire.carry(source) + wire.carry(world.gateway):
            pass
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(way_out, "_require_reach", too_large)
        world.gateway.deliver()
    assert world.delivered() == {"source/small": b"x"}
    assert "cannot hold a file of 30" in world.gateway.report(source.sent)["problem"]


def too_large(file, size_bytes):
    if size_bytes > 10_000:
        raise OSError(errno.EFBIG, "File too large")


def test_a_piece_damaged_on_the_gateways_disk_is_fetched_again(world, source):
    with world.gateway.node.store.payloads.path(source.sent).open("r+b") as file:
        file.seek(9000)
        file.write(b"rot")
    world.gateway.deliver()
    assert (world.delivered(), world.gateway.node.local.tallies.dropped) == ({}, {"damaged": 1})
    world.wait(scheduler.RETRY_S)
    assert world.meet(source, world.gateway).moved_bytes < 10_000
    assert world.delivered() == {"source/file.bin": DATA}


def test_content_that_does_not_match_its_checksum_is_not_delivered(world, monkeypatch):
    source = world.device("source")
    with monkeypatch.context() as patch:
        patch.setattr(Checksum, "digest", lambda self: bytes(32))
        item = source.send(DATA)
    for _ in range(6):
        world.meet(source, world.gateway)
    assert world.meet(source, world.gateway).moved_bytes < 5000
    assert world.delivered() == {}
    assert "checksum" in world.gateway.report(item)["problem"]
    assert "checksum" in source.report(item)["problem"]
    assert source.state(item) != "delivered"


def test_an_item_over_the_gateways_quota_is_refused_whole(world):
    world.gateway.config = dataclasses.replace(world.gateway.config, quota_bytes=20_000)
    world.gateway.crash()
    source = world.device("source")
    source.send(DATA, "large")
    source.send(b"x", "small")
    world.meet(source, world.gateway)
    assert (world.delivered(), world.gateway.carried_bytes) == ({"source/small": b"x"}, 0)


def test_an_item_that_is_months_late_still_arrives_over_several_contacts(world):
    source = world.device("source")
    source.send(content(200_000))
    world.wait(90 * 86400)
    for _ in range(3):
        world.meet(source, world.gateway, most_bytes=90_000)
    assert world.delivered() == {"source/file.bin": content(200_000)}


@pytest.mark.parametrize("first_returns", [True, False])
def test_incomplete_items_cannot_block_each_other(world, first_returns):
    first, second = with_quota(world, 100_000)
    first.send(content(80_000), deadline_s=1000)
    item = second.send(content(80_000))
    world.meet(first, world.gateway, most_bytes=50_000)
    world.meet(second, world.gateway)
    assert second.report(item)["problem"].startswith("the gateway declined it: full; see ")
    assert "second/file.bin (80.0 kB) was declined" in world.gateway.node.problems["room"].cause
    if first_returns:
        world.meet(first, world.gateway)
    else:
        world.wait(1000)
    world.meet(second, world.gateway)
    assert second.state(item) == "delivered"
    assert ("first/file.bin" in world.delivered()) == first_returns
    assert world.gateway.node.problems == {}


def with_quota(world, quota_bytes):
    world.gateway.config = dataclasses.replace(world.gateway.config, quota_bytes=quota_bytes)
    world.gateway.crash()
    return world.device("first"), world.device("second")


def test_an_item_that_went_quiet_keeps_no_room_for_its_rest(world):
    first, second = with_quota(world, 500_000)
    first.send(content(450_000), deadline_s=365 * DAY)
    world.meet(first, world.gateway, most_bytes=30_000)
    second.send(content(400_000))
    world.meet(second, world.gateway)
    assert list(world.delivered()) == ["second/file.bin"]
    assert not world.gateway.node.local.tallies.dropped
    world.meet(first, world.gateway)
    assert len(world.delivered()) == 2


def test_the_pieces_of_an_item_that_stays_quiet_give_way_long_before_its_deadline(world):
    first, second = with_quota(world, 500_000)
    first.send(content(450_000), deadline_s=365 * DAY)
    world.meet(first, world.gateway, most_bytes=400_000)
    second.send(content(400_000))
    world.wait(1000)
    world.meet(second, world.gateway)
    assert list(world.delivered()) == ["second/file.bin"]


def test_two_items_that_come_weekly_do_not_push_each_other_out_for_ever(world):
    sources = with_quota(world, 500_000)
    for source in sources:
        source.send(content(450_000))
    for source in sources * 8:
        world.meet(source, world.gateway, most_bytes=200_000)
        world.wait(3.5 * DAY)
    assert len(world.delivered()) == 2


def test_items_that_keep_failing_do_not_starve_the_next(world, source, monkeypatch):
    monkeypatch.setattr(batches, "MOST_FILES", 1)
    for name in ("second", "third"):
        source.send(DATA, name)
    with world.connect(source, world.gateway) as wire:
        while wire.carry(source) + wire.carry(world.gateway):
            pass
    gateway, tried = world.gateway, set()
    for _ in range(3):
        (job,) = gateway.do(gateway.collector.next_jobs)
        world.wait(60)
        gateway.do(gateway.collector.conclude, [(job, OSError(errno.EIO, "Input/output error"))])
        tried.add(job.item_id)
    assert len(tried) == 3


def test_a_slow_step_gives_each_item_one_job(world, monkeypatch):
    source, gateway = world.device("source"), world.gateway
    ids = {source.send(b"a fox", name) for name in "ab"}
    monkeypatch.setattr(gateway, "deliver", lambda: None)
    world.meet(source, gateway)
    unpack = unpacking.unpack

    def unpack_slowly(*arguments):
        world.machine.uptime_s += 2 * scheduler.RETRY_S
        return unpack(*arguments)

    monkeypatch.setattr(unpacking, "unpack", unpack_slowly)
    assert sorted(job.id for job in gateway.do(gateway.collector.next_jobs)) == sorted(ids)
