"""A source whose receipt is overdue hands out afresh, with nobody there to tell it to."""

import pytest

from tests.world import HOUR, adaptive, content

DAY = 24 * HOUR
YEAR = 365 * DAY


def routine(world, source, ferry, gap_s, rounds=4):
    for n in range(rounds):
        source.send(b"so far so good", f"earlier-{n}", deadline_s=YEAR)
        world.meet(source, ferry)
        world.meet(ferry, world.gateway)
        world.wait(gap_s)
    world.meet(source, ferry)


@adaptive
def test_with_no_budget_the_sixth_ferry_gets_it_at_once(world):
    source, ferries = world.device("source"), [world.relay(f"ferry-{n}") for n in range(6)]
    source.send(data := content(20_000), deadline_s=DAY)
    for ferry in ferries:
        world.meet(source, ferry)
    world.meet(ferries[-1], world.gateway)
    assert world.delivered() == {"source/file.bin": data}


@pytest.mark.parametrize("usual_policy", ["adaptive", "distributed", "spray-and-wait"])
@pytest.mark.parametrize("gap_s", [HOUR, 7 * DAY])
def test_what_lost_ferries_took_goes_again_after_a_few_of_the_fleets_round_trips(world, gap_s):
    source, lost, new = world.device("source"), world.relay("lost"), world.relay("new")
    routine(world, source, lost, gap_s)
    item = source.send(content(20_000), deadline_s=12 * gap_s, redundancy=1.0)
    for ferry in (lost, *(world.relay(f"lost-{n}") for n in range(4))):
        world.meet(source, ferry)
    source.crash()
    world.wait(1.5 * gap_s)
    assert source.report(item)["renewals"] == 0
    for _ in range(8):
        world.wait(gap_s)
        world.meet(new, world.gateway)
        world.meet(source, new)
    assert (source.state(item), source.report(item)["late"]) == ("delivered", False)


def test_a_gateway_that_is_off_for_a_month_causes_no_storm(world):
    source, ferry = world.device("source"), world.relay("ferry")
    routine(world, source, ferry, 6 * HOUR)
    item = source.send(data := content(100_000), deadline_s=DAY)
    before_bytes = ferry.node.local.tallies.totals["received_bytes"]
    for _ in range(4 * 30):
        world.meet(source, ferry)
        world.wait(6 * HOUR)
    assert 2 <= source.report(item)["renewals"] <= 5
    assert ferry.node.local.tallies.totals["received_bytes"] - before_bytes < 1.1 * len(data)
    world.meet(ferry, world.gateway)
    assert world.delivered()["source/file.bin"] == data


def test_a_source_that_meets_nobody_hands_out_afresh_once_and_then_writes_nothing(world):
    source = world.device("source")
    item = source.send(content(20_000))
    world.meet(source, world.relay("lost"))
    for _ in range(24):
        world.wait(30 * DAY)
    assert source.item(item).attempt == 2


@adaptive
def test_a_camera_that_was_set_up_beside_the_gateway_long_ago_uses_the_ranger(world):
    camera, ranger = world.device("camera"), world.relay("ranger")
    for _ in range(30):
        world.meet(camera, world.gateway)
    camera.send(content(20_000), deadline_s=DAY, redundancy=1.0)
    world.wait(7 * DAY)
    for pair in ((ranger, world.gateway), (camera, ranger), (ranger, world.gateway)):
        world.meet(*pair)
    assert list(world.delivered()) == ["camera/file.bin"]


@pytest.mark.parametrize("usual_policy", ["adaptive", "distributed", "epidemic"])
def test_a_late_file_that_takes_several_trips_loses_none_of_them_to_new_attempts(world):
    source, ranger = world.device("source"), world.relay("ranger", relay_quota_bytes=110_000)
    item = source.send(content(400_000), deadline_s=HOUR)
    for _ in range(4):
        world.wait(7 * DAY)
        world.meet(source, ranger)
        world.meet(ranger, world.gateway)
    assert source.report(item)["renewals"] >= 2
    assert list(world.delivered()) == ["source/file.bin"]


def test_what_a_relay_had_already_is_not_counted_as_sent(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(100_000))
    for _ in range(3):
        world.meet(source, relay)
        world.wait(30 * DAY)
    assert source.report(item)["renewals"] >= 2
    assert source.node.local.tallies.totals["sent_bytes"] == relay.carried_bytes


@pytest.mark.parametrize("usual_policy", ["adaptive", "epidemic", "spray-and-wait"])
def test_a_file_four_times_a_ferrys_room_arrives_by_ferries_that_are_all_new(world):
    source = world.device("source")
    source.send(data := content(500_000), deadline_s=24 * HOUR)
    for number in range(6):
        world.wait(7 * 24 * HOUR)
        ferry = world.device(f"ferry-{number}", relay_quota_bytes=130_000)
        world.meet(source, ferry)
        world.meet(ferry, world.gateway)
    assert world.delivered() == {"source/file.bin": data}
