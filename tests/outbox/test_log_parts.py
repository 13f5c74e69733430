"""A log's parts take the same way in as any file, so they too go in place and are healed."""

import dataclasses
import gzip

import pytest

from tests.carrier.rounds import carry
from tests.outbox.test_following import lines, parts

FULL = 10**15  # as `min_free`, it leaves no room for any copy
THIRDS = lines(0, 3000), lines(3000, 6000), lines(6000, 9000)
WHOLE = {"a.log": b"".join(THIRDS)}


def rename(path):
    path.rename(path.with_name("a.log.1"))


def compress(path):
    path.with_name("a.log.1.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def leave(path):
    pass


@pytest.mark.parametrize("rotate", [leave, rename, compress])
def test_on_a_full_card_the_parts_go_from_the_log_itself_wherever_it_is_rotated_to(logger, rotate):
    """Field case 34."""
    log = logger(outbox_follow=("*.log",), min_free_bytes=FULL)
    assert [item.in_place for item in parts(log, *THIRDS[:2])] == [True, True]
    rotate(log.path / "a.log")
    parts(log, THIRDS[2])
    log.restart()
    assert log.deliver() == WHOLE
    assert not log.station.node.store.items


@pytest.mark.parametrize("rotate", [leave, rename, compress])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_damaged_part_is_sealed_again_from_the_log(world, logger, rotate, compressed):
    log = logger(outbox_follow=("*.log",))
    if compressed:
        world.meet(log.station, world.gateway)
    _, middle = parts(log, *THIRDS[:2])
    assert middle.own.origin.compressed == compressed
    with log.station.node.store.payloads.path(middle.id).open("r+b") as payload:
        payload.write(b"rot" * 100)
    rotate(log.path / "a.log")
    log.add("a.log", THIRDS[2])
    assert log.deliver() == {"a.log": THIRDS[0]}
    world.wait(60)
    assert log.deliver() == WHOLE
    assert log.station.state(middle.id) == "delivered"


def test_forty_parts_and_the_lines_after_them_are_one_file_though_the_index_is_lost(world, logger):
    """Field case 56."""
    log, stick = logger(outbox_follow=("*.log",)), world.root / "stick"
    assert len(parts(log, *(lines(n, n + 1) for n in range(40)))) == 40
    log.lose_index()
    assert len(parts(log, lines(40, 41))) == 1
    stick.mkdir()
    carry(log.station, stick), carry(world.gateway, stick)
    assert world.delivered() == {"logger/a.log": lines(0, 41)}


@pytest.mark.parametrize("lost", range(3))
def test_a_part_that_is_lost_with_the_index_leaves_no_gap(logger, lost):
    log = logger(outbox_follow=("*.log",))
    log.station.node.store.payloads.path(parts(log, *THIRDS)[lost].id).write_bytes(b"")
    log.lose_index()
    assert WHOLE["a.log"] in log.deliver().values()


def test_a_rebuilt_index_that_has_lost_no_part_sends_no_line_again(world, logger):
    log = logger(outbox_follow=("*.log",))
    parts(log, *THIRDS[:2])
    log.lose_index()
    log.deliver(), log.restart()
    log.add("a.log", THIRDS[2])
    assert log.deliver() == WHOLE


def test_the_parts_after_one_that_went_as_a_new_item_do_not_wait(world, logger):
    """A compressed part cannot go in place, so on a full card its lines become another item."""
    log = logger(outbox_follow=("*.log",))
    world.meet(log.station, world.gateway)
    _, middle, _ = parts(log, *THIRDS)
    log.station.node.store.payloads.path(middle.id).write_bytes(b"")
    log.station.config = dataclasses.replace(log.station.config, min_free_bytes=FULL)
    log.restart()
    log.deliver(), world.wait(60)
    assert (log.deliver(), log.station.state(middle.id)) == (WHOLE, "cancelled")


def test_each_part_counts_as_about_to_be_delivered_as_soon_as_its_turn_comes(world, logger):
    """A stick at the gateway waits for as long as any does, and so takes back every receipt."""
    log, scheduler = logger(outbox_follow=("*.log",)), world.gateway.collector
    parts(log, *THIRDS)
    conclude, under_way = scheduler.conclude, []

    def conclude_and_count(outcomes):
        conclude(outcomes)
        under_way.append(sum(map(scheduler.is_delivering, world.gateway.node.store.items.values())))

    scheduler.conclude = conclude_and_count
    (stick := world.root / "stick").mkdir()
    carry(log.station, stick)
    assert (carry(world.gateway, stick)["delivered_items"], under_way) == (3, [1, 1, 0])
