"""A deadline orders work, and does not end it."""

import dataclasses

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.engine import reports
from agent.protocol.documents import Manifest
from agent.protocol.messages import Offer
from agent.protocol.pieces import Layout
from agent.routing.base import Grant
from agent.routing.registry import POLICIES
from agent.routing.terms import Terms
from tests.world import HOUR, adaptive, content

DAY = 24 * HOUR
COOPERATING = sorted(set(POLICIES) - {"individual"})


def ferry_round(world, ferry, *devices, **limit):
    for device in devices:
        world.meet(device, ferry, **limit)
    world.meet(ferry, world.gateway)


@pytest.mark.parametrize("usual_policy", COOPERATING)
def test_an_item_that_is_late_before_the_ferry_comes_arrives(world):
    source, ferry = world.device("source"), world.relay("ferry")
    item = source.send(data := content(20_000), deadline_s=DAY)
    for _ in range(5):  # `spread` hands over half at a time
        world.wait(7 * DAY)
        ferry_round(world, ferry, source)
    assert world.delivered() == {"source/file.bin": data}
    assert (source.state(item), source.report(item)["late"]) == ("delivered", True)


@pytest.mark.parametrize("drop_late", [False, True])
def test_a_relay_keeps_what_turns_late_unless_it_is_to_be_dropped(world, drop_late):
    source, relay = world.device("source"), world.relay("relay")
    source.send(content(20_000), drop_late=drop_late)
    world.meet(source, relay)
    world.wait(400 * DAY)
    relay.crash()
    world.meet(relay, world.gateway)
    assert bool(world.delivered()) != drop_late
    assert relay.node.local.tallies.dropped == ({"deadline passed": 5} if drop_late else {})


def test_late_items_wait_behind_those_that_can_be_on_time(world):
    source = world.device("source")
    source.send(content(10_000), "late", deadline_s=10)
    source.send(content(200_000), "timely")
    world.wait(60)
    world.meet(source, world.gateway, most_bytes=235_000)
    assert world.gateway.node.index.history.find()[0]["name"] == "timely"


def test_late_items_also_wait_for_what_comes_the_other_way(world):
    a, b = (world.device(name, policy="epidemic") for name in "ab")
    late, timely = a.send(content(600_000), deadline_s=10), b.send(content(600_000))
    world.wait(60)
    with world.connect(a, b):
        world.settle(most_bytes=800_000)
        assert a.item(timely).is_whole
        world.settle()
        assert b.item(late).is_whole


def test_a_full_relay_drops_late_items_first_and_takes_none_at_the_cost_of_others(world):
    old, new = world.device("old"), world.device("new")
    relay = world.relay("relay", relay_quota_bytes=102_400)
    late = old.send(content(102_000), deadline_s=600)
    world.meet(old, relay)
    world.wait(600)
    timely = new.send(content(102_000))
    for device in (new, old):
        world.meet(device, relay)
    assert (relay.item(timely).is_whole, relay.item(late).held_bytes) == (True, 0)
    assert relay.node.local.tallies.dropped == {"gave way": 25}
    for _ in range(4):
        world.wait(HOUR)
        ferry_round(world, relay, old)
    assert sorted(world.delivered()) == ["new/file.bin", "old/file.bin"]


@adaptive
@pytest.mark.slow
def test_a_late_item_is_not_starved_by_newer_ones_that_fill_the_relay_each_time(world):
    source, ferry = world.device("source"), world.relay("ferry", relay_quota_bytes=2_000_000)
    source.send(content(100_000), "late", deadline_s=10)
    world.wait(60)
    rounds = 0
    while "source/late" not in world.delivered():
        rounds += 1
        assert rounds < 14
        for n in range(3):
            source.send(content(990_000), f"{rounds}-{n}", deadline_s=DAY, drop_late=True)
        source.crash()  # it is switched off between visits
        with world.connect(source, ferry):
            for _ in range(4):
                world.settle()
                world.wait(1)
        world.meet(ferry, world.gateway)
    assert rounds > 4


@pytest.mark.parametrize("usual_policy", ["adaptive", "distributed"])
@pytest.mark.parametrize("size_bytes", [40_000, 150_000], ids=["smaller", "larger"])
def test_nor_by_another_device_that_fills_the_ferry_before_it_comes(world, size_bytes):
    busy, quiet = (world.device(name, relay_quota_bytes=0) for name in ("busy", "quiet"))
    ferry = world.relay("ferry", relay_quota_bytes=48 * 4096)
    item, said = quiet.send(content(size_bytes), "late", deadline_s=10), set()
    for rounds in range(8):
        world.wait(HOUR)
        for n in range(4 if rounds else 12):
            busy.send(content(12 * 4080), f"{rounds}-{n}", deadline_s=DAY)
        for device in (busy, quiet):
            world.meet(device, ferry)
        assert ferry.node.room.bytes_of("quiet") <= 110_000
        said |= {
            why["reason"] for why in reports.explain(quiet.node.local, item.hex())["passed_over"]
        }
        world.meet(ferry, world.gateway)
        if "quiet/late" in world.delivered():
            break
    assert "quiet/late" in world.delivered() and rounds > 2 and said == {"full"}


def test_an_older_relay_is_told_a_time_that_it_takes_and_the_item_stays_late(world):
    """The mixed fleets run the real one. This does to each offer what it would."""
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(20_000))
    world.wait(2 * HOUR)

    def as_if_by_an_older_relay(message):
        if not isinstance(message, Offer):
            return message
        assert message.remaining_s > 30 * DAY
        return dataclasses.replace(message, left_s=None, grant=Grant())

    with world.connect(source, relay) as wire:
        wire.tamper = as_if_by_an_older_relay
        world.settle()
    world.meet(relay, world.gateway)
    assert world.gateway.report(item)["late"]


@given(st.floats(1e-3, 3000 * DAY), st.floats(-4000 * DAY, 3000 * DAY), st.floats(0, 80 * DAY))
def test_the_time_left_survives_a_ride_on_an_older_relay(lifetime_s, left_s, ride_s):
    manifest = Manifest.of(bytes(16), 1, Layout(1, 4096), b"", Terms(lifetime_s), False)
    left_s = min(left_s, lifetime_s)
    told_s = min(manifest.for_relay(left_s), manifest.lifetime_s) - ride_s
    assert told_s > 0 or left_s > 0
    heard_s = manifest.remaining_s(told_s)
    assert heard_s == pytest.approx(max(left_s, -90 * DAY) - ride_s, abs=1e-3)


def test_two_full_relays_do_not_swap_late_items_for_ever_but_none_keeps_its_room(world):
    a, b = (world.device(name, policy="epidemic", relay_quota_bytes=102_400) for name in "ab")
    for relay in (a, b):
        source = world.device(f"for-{relay.name}", policy="epidemic")
        item = source.send(content(102_000), deadline_s=600)
        world.meet(source, relay)
    world.wait(DAY)
    with world.connect(a, b) as wire:
        for _ in range(10):
            world.settle()
            world.wait(10)
    assert wire.moved_bytes < 50_000
    world.wait(30 * DAY)
    world.meet(source, a)
    assert a.item(item).is_whole


@adaptive
@pytest.mark.parametrize("redundancy", [None, 1.0, 3.0])
@pytest.mark.slow
@pytest.mark.parametrize("same_ranger", [True, False])
def test_cameras_that_meet_each_other_daily_and_a_ranger_weekly(world, redundancy, same_ranger):
    a, b, c, ranger = map(world.device, ("a", "b", "c", "ranger"))
    for day in range(1, 9 * 7):
        for pair in ((a, b), (b, c), (c, a)):
            world.meet(*pair)
        if day % 7 == 0:
            ferry_round(world, ranger if same_ranger else world.device(f"new-{day}"), c)
        for camera in (a, b, c) if day == 43 else ():
            camera.send(content(9000), deadline_s=DAY, redundancy=redundancy)
        world.wait(DAY)
    assert sorted(world.delivered()) == ["a/file.bin", "b/file.bin", "c/file.bin"]


@adaptive
@pytest.mark.slow
@pytest.mark.parametrize("size_bytes", [100_000, 20_000], ids=["acknowledged", "cut before that"])
def test_files_that_have_been_out_do_not_starve_the_rest_when_no_receipt_comes_back(
    world, size_bytes
):
    camera = world.device("camera")
    for week in range(28):
        camera.send(content(size_bytes, week), f"week-{week}", deadline_s=DAY)
        world.wait(7 * DAY)
        ferry_round(world, world.device(f"ferry-{week}"), camera, most_bytes=4 * size_bytes)
    assert len(world.delivered()) >= 25
