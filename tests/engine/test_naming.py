"""Which item a user means, by an id or by a file's name."""

import time

import pytest

from agent.base.errors import PackmuleError
from agent.engine import reports
from tests.world import HOUR


def meant(station, text):
    return bytes.fromhex(reports.explain(station.node.local, text)["id"])


@pytest.mark.parametrize("name", ["a/Log 1.csv", "cafe", "20240131", "0" * 32, " x"])
def test_a_name_does_for_an_id(world, name):
    source = world.device("source")
    source.send(b"x", "other")
    item = source.send(b"x", name)
    assert meant(source, name) == item
    assert source.do(source.commands.cancel, name)["state"] == "cancelled"
    assert source.do(source.commands.retry, name)["id"] == item.hex()


def test_a_name_is_taken_as_status_shows_it(world):
    source = world.device("source")
    item = source.send(b"x", "two\nlines")
    assert meant(source, "two\\nlines") == item
    item = source.send(b"x", "log.csv")
    world.meet(source, world.gateway)
    assert meant(world.gateway, "source/log.csv") == meant(world.gateway, "log.csv") == item


def test_a_name_comes_before_a_few_digits_but_not_before_an_id_as_shown(world):
    source = world.device("source")
    first = source.send(b"x")
    few = source.send(b"x", first.hex()[:7])
    source.send(b"x", first.hex()[:8])
    assert meant(source, first.hex()[:7]) == few
    assert meant(source, first.hex()[:8]) == meant(source, first.hex()[:6]) == first


def test_of_namesakes_the_unfinished_one_is_meant_or_else_the_latest(world):
    source = world.device("source")
    for _ in range(2):
        delivered = source.send(b"x", "log")
        world.meet(source, world.gateway)
    assert meant(source, "log") == delivered
    with pytest.raises(PackmuleError, match="cannot retry log: it has been delivered"):
        source.do(source.commands.retry, "log")
    first, second = source.send(b"x", "log"), source.send(b"x", "log")
    with pytest.raises(PackmuleError, match="2 unfinished items are named 'log'") as caught:
        source.do(source.commands.cancel, "log")
    assert all(item.hex()[:8] in str(caught.value) for item in (first, second))
    source.do(source.commands.cancel, second.hex())
    world.wait(1)
    assert source.do(source.commands.cancel, "log")["id"] == first.hex()
    assert meant(source, "log") == first


def test_what_a_relay_carries_has_no_name(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(b"x", "log")
    world.meet(source, relay)
    assert meant(relay, item.hex()[:4]) == item
    for text in ("", "log", "source/"):
        with pytest.raises(PackmuleError, match="no item has"):
            meant(relay, text)


def test_late_means_this_nodes_own_items_that_are_still_under_way(world):
    source = world.device("source")
    late, cancelled = source.send(b"x"), source.send(b"x")
    source.send(b"x", drop_late=True)
    source.send(b"x", deadline_s=9 * HOUR)
    source.do(source.commands.cancel, cancelled.hex())
    world.wait(2 * HOUR)
    assert source.commands.late() == [late.hex()]


def test_an_item_that_is_delivered_before_its_turn_is_left_out(world):
    source = world.device("source")
    gone = source.send(b"x")
    world.meet(source, world.gateway)
    kept = source.send(b"x")
    done = source.do(source.commands.retry_each, [gone.hex(), kept.hex()])
    assert [item["id"] for item in done] == [kept.hex()]


def test_thousands_of_names_cost_one_look_at_the_history(world):
    source = world.device("source")
    report = source.report(source.send(b"x")) | {"state": "delivered"}
    for n in range(3000):
        source.node.index.history.add(report | {"id": f"{n:032x}", "name": f"log {n}"})
    began_s = time.process_time()
    ids, refused = source.commands.to_retry([f"log {n}" for n in range(3000)])
    assert (len(ids), len(refused)) == (0, 3000)
    assert time.process_time() - began_s < 3
