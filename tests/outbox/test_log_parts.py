"""A log's parts take the same way in as any file, so they too go in place and are healed."""

import dataclasses
import gzip
import shutil

import pytest

from agent.security import revocations
from tests.carrier.rounds import carry
from tests.engine.test_revocation import revoke
from tests.outbox.test_following import hold_back, lines, parts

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
        ends = conclude(outcomes)
        under_way.append(sum(map(scheduler.is_delivering, world.gateway.node.store.items.values())))
        return ends

    scheduler.conclude = conclude_and_count
    (stick := world.root / "stick").mkdir()
    carry(log.station, stick)
    assert (carry(world.gateway, stick)["delivered_items"], under_way) == (3, [1, 1, 0])


@pytest.mark.parametrize("min_free_bytes", [0, FULL])
@pytest.mark.parametrize("rotate", [leave, rename, compress])
def test_no_line_goes_twice_after_a_lost_index_though_no_label_has_the_cursor(
    logger, rotate, min_free_bytes
):
    log = logger(outbox_follow=("*.log",), min_free_bytes=min_free_bytes)
    parts(log, THIRDS[0]), log.deliver()
    (second,) = parts(log, THIRDS[1])
    log.station.node.store.payloads.path(second.id).unlink(missing_ok=True)
    rotate(log.path / "a.log")
    log.lose_index()
    log.add("a.log", THIRDS[2])
    assert log.deliver() == WHOLE


def back_up(world):
    """Gives the function that restores the gateway to how it is now."""
    gateway, backup = world.gateway, world.root / "backup"
    gateway.node.store.close()
    shutil.copytree(gateway.folder.path, backup)
    gateway.start()

    def restore():
        gateway.node.store.close()
        shutil.rmtree(gateway.folder.path)
        shutil.copytree(backup, gateway.folder.path)
        gateway.start()
        gateway.deliver()

    return restore


@pytest.mark.parametrize("parts_before", [0, 1])
def test_a_restored_gateway_goes_on_in_the_same_file(world, logger, parts_before):
    log = logger(outbox_follow=("*.log",))
    parts(log, *THIRDS[:parts_before]), log.deliver()
    restore = back_up(world)
    parts(log, *THIRDS[parts_before:2])
    log.visit_by_stick()
    shutil.rmtree(world.root / "stick")  # so the receipts are lost, and the parts go again
    restore()
    log.add("a.log", THIRDS[2])
    assert (log.deliver(), log.station.node.store.items) == (WHOLE, {})


def test_a_gateway_that_has_forgotten_a_log_altogether_does_not_wait_for_its_start(world, logger):
    log = logger(outbox_follow=("*.log",))
    restore = back_up(world)
    _, second = parts(log, *THIRDS[:2])
    held = hold_back(log, [second])
    log.deliver(), held.clear()
    shutil.rmtree(world.inbox)
    restore(), world.gateway.accept_inbox()
    for _ in range(3):
        log.deliver(), world.wait(60)
    assert log.deliver() == {"a.log": THIRDS[1]}


def test_new_lines_do_not_wait_for_old_ones_that_were_deleted_from_a_full_card(world, logger):
    log = logger(outbox_follow=("*.log",), min_free_bytes=FULL)
    parts(log, b"an old line\n")
    (log.path / "a.log").unlink()
    parts(log, b"new\n")
    for _ in range(3):
        log.deliver(), world.wait(60)
    assert log.deliver() == {"a.log": b"new\n"}
    assert "deleted before they could leave" in log.problems["a.log"]


def test_the_parts_of_a_log_whose_drive_is_unplugged_for_a_year_are_kept(world, logger):
    log = logger(outbox_follow=("*.log",), min_free_bytes=FULL)
    parts(log, *THIRDS)
    away = log.path.rename(log.path.with_name("away"))
    for _ in range(4):
        log.deliver(), world.wait(90 * 86400)
    away.rename(log.path)
    assert log.deliver() == WHOLE


def test_a_revoked_key_adds_nothing_to_the_trusted_log(world, logger):
    log = logger(outbox_follow=("*.log",))
    parts(log, THIRDS[0]), log.deliver()
    revoke(world, revocations.shut(log.station.identity.member))
    parts(log, *THIRDS[1:])
    arrived = log.visit_by_stick()
    assert arrived == {"a.log": THIRDS[0], "logger (revoked)/a.log": THIRDS[1] + THIRDS[2]}


def keep_two_files(path, day):
    path.with_name(f"a.log-{20270101 + day - 2}").unlink(missing_ok=True)
    path.rename(path.with_name(f"a.log-{20270101 + day}"))


def keep_the_newest_lines(path, day):
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[-250:]))


@pytest.mark.parametrize("awake_s", [15, 120])
@pytest.mark.parametrize("rounds_days", [1, 4])
@pytest.mark.parametrize("prune", [keep_two_files, keep_the_newest_lines])
def test_each_visit_takes_all_the_lines_that_a_full_card_still_has(
    world, logger, prune, rounds_days, awake_s
):
    log = logger(outbox_follow=("*.log",), min_free_bytes=FULL, outbox_settle_s=5.0)
    for day in range(3 * rounds_days + 1):
        log.restart()
        log.add("a.log", lines(200 * day, 200 * day + 100))
        for second in range(0, awake_s, 5):
            if second == 5:
                prune(log.add("a.log", lines(200 * day + 100, 200 * day + 200)), day)
            log.look(), world.wait(5)
        if day % rounds_days == rounds_days - 1:
            there = {line for path in log.path.iterdir() for line in path.read_bytes().splitlines()}
            arrived = b"".join(log.visit_by_stick().values()).splitlines()
            assert (len(there - {*arrived}), len(arrived)) == (0, len({*arrived})), day
