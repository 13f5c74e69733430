"""What holds when a node has more items than it looks at in one go."""

import threading

import pytest

from agent.engine import lifecycle
from agent.engine.contact.retries import Retries
from agent.engine.local_items import LocalItems
from agent.host.overlap import overlapped
from tests.world import adaptive, content


@adaptive
def test_every_item_of_a_long_queue_gets_its_turn_at_a_tick(world, monkeypatch):
    monkeypatch.setattr(lifecycle, "_LOOKED_AT_ONCE", 4)
    source = world.device("source")
    items = [source.item(source.send(b"x", deadline_s=10, drop_late=True)) for _ in range(10)]
    for ended in (4, 8, 10):
        world.wait(20)
        assert sum(bool(item.ended) for item in items) == ended


@adaptive
def test_late_items_give_way_though_only_some_are_looked_at(world, monkeypatch):
    monkeypatch.setattr(LocalItems, "many_items", 2)
    relay = world.relay("relay", relay_quota_bytes=8 * 1016)
    first, second = world.device("first"), world.device("second")
    for source in (first, second):
        for number in range(8):
            source.send(content(1000), f"{number}")
        world.meet(source, relay)
        assert relay.node.store.held_bytes[source.name] == relay.carried_bytes == 8 * 1016
        world.wait(7200)


def test_an_item_is_offered_again_only_once_receipts_have_stopped():
    retries = Retries()
    for item in (b"a", b"b"):
        retries.add(item, 0.0, afresh=True, awaits_receipt=True)
    retries.forget(b"a", 0.2)
    assert (retries.take_due(0.3), retries.take_due(2.0)) == ([], [b"b"])
    assert retries.wait_s(2.0) is None


def test_a_failed_sync_is_raised_once_no_other_is_running():
    before = threading.active_count()
    assert overlapped(str, range(100)) == [str(n) for n in range(100)]
    with pytest.raises(ZeroDivisionError):
        overlapped(lambda n: 1 / (n - 50), range(100))
    assert threading.active_count() <= before
