"""What `doctor` says of items that are late and still under way."""

import pytest

from agent.engine import reports
from agent.engine.status import report as node_status
from agent.setup.doctor import checks, reach
from agent.setup.doctor.findings import OK, WARNING, CheckContext
from tests.world import HOUR, adaptive, content

pytestmark = adaptive


def found(station):
    status, peers = (
        node_status(station.node, None),
        reports.peers(station.node.local)["peers"],
    )
    return list(checks._items(CheckContext(station.folder, status=status, peers=peers)))


def the_warning(station):
    ((level, finding, cure),) = found(station)
    assert level == WARNING
    assert "retry" not in cure
    return f"{finding}; {cure}"


def test_items_that_are_in_time_or_over_are_no_worry(world):
    source = world.device("source")
    source.send(b"x", deadline_s=9 * HOUR)
    source.send(b"x", drop_late=True)
    source.do(source.commands.cancel, source.send(b"x").hex())
    world.wait(2 * HOUR)
    assert found(source) == []


def test_late_items_make_one_warning_until_they_are_delivered(world):
    source = world.device("source")
    source.send(b"x", "newer", 2 * HOUR)
    source.send(b"x", "older")
    world.wait(3 * HOUR)
    assert the_warning(source).startswith("2 items are late, older by 2h: no peer has been met")
    world.meet(source, world.gateway)
    assert found(source) == []


def test_an_item_with_relays_may_only_lack_its_receipt(world):
    source, relay = world.device("source"), world.relay("relay")
    source.send(content(20_000), "log")
    world.meet(source, relay)
    world.machine.uptime_s += HOUR
    assert "no receipt has come back" in the_warning(source)


@pytest.mark.parametrize(("policy", "redundancy"), [("adaptive", 0), ("individual", 3)])
def test_an_item_that_may_use_no_relay_waits_for_a_gateway(world, policy, redundancy):
    source = world.device("source", policy=policy)
    source.send(b"x", redundancy=redundancy)
    world.wait(2 * HOUR)
    assert "no relay may be used" in the_warning(source)


def test_peers_that_take_nothing_are_told_from_no_peers(world):
    source, full = world.device("source"), world.relay("full", min_free_bytes=10**18)
    source.send(content(20_000))
    world.wait(2 * HOUR)
    world.meet(source, full)
    assert "have taken nothing" in the_warning(source)


def test_a_gateway_warns_of_an_item_that_has_come_only_in_part(world):
    source = world.device("source")
    source.send(content(2_000_000), "log")
    world.meet(source, world.gateway, most_bytes=500_000)
    world.wait(2 * HOUR)
    assert the_warning(world.gateway).startswith("log is late by 1h")


def test_a_way_of_three_hops_counts_as_a_way_to_the_gateway(world):
    source, middle = world.device("source"), world.device("middle")
    world.meet(world.relay("last"), middle)
    world.meet(middle, source)
    status, peers = node_status(source.node, None), reports.peers(source.node.local)["peers"]
    (finding,) = reach.gateway(CheckContext(source.folder, status=status, peers=peers))
    assert finding[:2] == (OK, "by way of middle")
