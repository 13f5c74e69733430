"""Ways on which nothing moves: an edge at its limit, and what is forecast of any such way."""

import pytest

from agent.routing.terms import PRIORITIES
from tests.world import HOUR, adaptive, content

pytestmark = adaptive
DAY, MB = 24 * HOUR, 10**6


def send(station, data, priority="normal", **more):
    return station.send(data, priority, DAY, priority=PRIORITIES[priority], **more)


def metered(edge, wire, limit_bytes):
    edge.node.local.ration.meter = lambda share: (1 - share) * limit_bytes - wire.moved_bytes


def run(world, seconds=2):
    for _ in range(seconds):
        world.settle()
        world.wait(1)
    world.settle()


def test_each_priority_leaves_some_of_the_allowance_to_those_above(world):
    edge, bus = world.edge("edge"), world.device("bus")
    with world.connect(edge, world.gateway) as backhaul, world.connect(bus, edge):
        metered(edge, backhaul, 2 * MB)
        for priority, most_bytes in (("low", 1.6 * MB), ("normal", 1.8 * MB), ("high", 1.9 * MB)):
            send(bus, content(2 * MB), priority)
            run(world)
            assert most_bytes - 100_000 < backhaul.moved_bytes < most_bytes + 20_000
        send(bus, b"fire", "urgent")
        run(world)
        assert world.delivered() == {"bus/urgent": b"fire"}
        metered(edge, backhaul, 20 * MB)
        run(world)
    assert len(world.delivered()) == 4


def test_bulk_for_devices_waits_too_while_the_edge_holds_its_priority_back(world):
    edge, bus = world.edge("edge"), world.device("bus")
    with world.connect(edge, world.gateway), world.connect(bus, edge):
        edge.node.local.ration.meter = lambda share: (0.15 - share) * 10 * MB
        run(world)
        for priority in ("low", "urgent"):
            send(world.gateway, b"a plan", priority, to=[bus])
        run(world)
        assert [name.split("/")[-1] for name in bus.received()] == ["urgent"]
        edge.node.local.ration.meter = lambda _: 10 * MB
        run(world, 3)
    assert len(bus.received()) == 2


def test_no_chance_is_given_for_what_an_edge_says_that_it_holds_back(world):
    edge, bus = world.edge("edge"), world.device("bus")
    with world.connect(bus, edge):
        run(world)
        assert bus.report(send(bus, b"cut off", "high"))["chance"] is None
        with world.connect(edge, world.gateway):
            edge.node.local.ration.meter = lambda share: (0.15 - share) * 10 * MB
            run(world)
            bulk, alarm = send(bus, b"bulk", "low"), send(bus, b"fire", "urgent")
            assert bus.report(bulk)["chance"] is None
            assert bus.report(alarm)["chance"] > 0.99
            run(world)
    assert bus.report(bulk)["chance"] is None, "it still waits at the edge"


@pytest.mark.parametrize("sessions", [1, 6])
def test_no_chance_is_given_while_a_link_is_stalled(world, sessions):
    bus, chances = world.relay("bus"), []
    item = send(bus, content(200_000))
    for _ in range(sessions):
        with world.connect(bus, world.gateway):
            world.settle(most_bytes=3000)  # the greetings cross, but no piece
            chances.append(bus.report(item)["chance"])
            for _ in range(24 // sessions):
                world.wait(1)
            chances.append(bus.report(item)["chance"])
    assert (chances[0] > 0.99, chances[-1]) == (True, None)
    with world.connect(bus, world.gateway):
        world.settle()
        assert bus.report(send(bus, b"more"))["chance"] > 0.99
