"""A log's parts take the same way in as any file, so they too go in place and are healed."""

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
    log.station.node.store.close()
    for path in log.station.folder.path.glob("store.db*"):
        path.unlink()
    log.station.start(), log.watch()
    assert len(parts(log, lines(40, 41))) == 1
    stick.mkdir()
    carry(log.station, stick), carry(world.gateway, stick)
    assert world.delivered() == {"logger/a.log": lines(0, 41)}
