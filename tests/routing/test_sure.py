"""A source that expects to meet the gateway itself, and when it asks for help all the same."""

import pytest

from agent.routing.terms import PRIORITIES
from tests.world import HOUR, adaptive

pytestmark = adaptive


def regular(world, name, visits):
    device = world.device(name)
    for _ in range(visits):
        world.meet(device, world.gateway)
        world.wait(600)
    return device


@pytest.mark.parametrize("priority", ["low", "urgent"])
def test_a_file_goes_at_once_through_a_relay_that_is_at_a_gateway(world, priority):
    camera, relay = regular(world, "camera", 3), world.device("relay")
    with world.connect(relay, world.gateway), world.connect(camera, relay):
        world.settle()
        camera.send(b"SOS", "alarm", deadline_s=24 * HOUR, priority=PRIORITIES[priority])
        world.settle()
    assert world.delivered() == {"camera/alarm": b"SOS"}


def test_visits_on_the_bench_keep_no_urgent_file_from_a_ferry(world):
    ferry, camera = regular(world, "ferry", 3), regular(world, "camera", 3)
    for priority in ("normal", "urgent"):
        camera.send(b"SOS", priority, deadline_s=24 * HOUR, priority=PRIORITIES[priority])
    world.meet(ferry, world.gateway)
    world.meet(camera, ferry)
    world.meet(ferry, world.gateway)
    assert list(world.delivered()) == ["camera/urgent"]
