"""No piece is given up for its age, and leftovers give way when their room is needed."""

import dataclasses

import pytest

from agent.engine import limits
from agent.storage import room
from tests.carrier.rounds import carry
from tests.world import HOUR, content

YEAR = 365 * 24 * HOUR


def leave_a_part(world, source):
    item = source.send(content(200_000), "abandoned")
    world.meet(source, world.gateway, most_bytes=100_000)
    world.gateway.item(item)
    source.do(source.node.local.discard, source.item(item), "lost")
    return item


def restart_with(gateway, **settings):
    gateway.config = dataclasses.replace(gateway.config, **settings)
    gateway.crash()


@pytest.mark.parametrize("years", [1, 5])
def test_a_file_that_needs_two_trips_arrives_however_far_apart_they_are(world, stick, years):
    camera = world.device("camera")
    camera.send(data := content(300_000))
    for _ in range(2):
        world.wait(years * YEAR)
        carry(camera, stick, 500_000), carry(world.gateway, stick, 500_000)
    assert world.delivered() == {"camera/file.bin": data}


@pytest.mark.parametrize("lacking", ["bytes", "a source's places", "all places"])
def test_a_leftover_stays_until_its_room_is_needed(world, monkeypatch, lacking):
    camera, gateway = world.device("camera"), world.gateway
    item = leave_a_part(world, camera)
    world.wait(3 * YEAR)
    assert gateway.item(item).pieces.held
    camera.send(data := content(200_000, 1))
    if lacking == "bytes":
        restart_with(gateway, quota_bytes=250_000)
    else:
        limit = (room, "MAX_ITEMS") if lacking == "all places" else (limits, "MAX_ITEMS_OF_PEER")
        monkeypatch.setattr(*limit, 1)
    world.meet(camera, gateway)
    assert (world.delivered(), gateway.carried_bytes) == ({"camera/file.bin": data}, 0)
    world.wait(3 * YEAR)
    assert gateway.node.store.items == {}


def test_a_leftover_gives_way_to_a_file_that_the_node_sends_itself(world):
    camera, gateway = world.device("camera"), world.gateway
    leave_a_part(world, camera)
    restart_with(gateway, quota_bytes=250_000)
    world.wait(YEAR)
    gateway.send(data := content(200_000, 1), to=[camera])
    world.meet(camera, gateway)
    assert camera.received() == {"gateway/file.bin": data}


def test_a_file_that_was_declined_is_a_problem_until_there_is_room_for_it(world, stick):
    camera, gateway = world.device("camera"), world.gateway
    restart_with(gateway, quota_bytes=50_000)
    camera.send(content(100_000))
    carry(camera, stick), carry(gateway, stick)
    world.wait(YEAR), world.settle()
    assert "camera/file.bin" in gateway.node.problems["room"].cause
    gateway.node.settings.current = dataclasses.replace(gateway.node.config, quota_bytes=None)
    world.settle()
    assert "room" not in gateway.node.problems
