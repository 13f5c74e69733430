"""Files from the collector to devices."""

import dataclasses
import itertools
import shutil

import pytest

from agent.engine import reports
from agent.protocol.messages import Status
from agent.security import addressing, revocations
from agent.security.certificates import NotAuthenticError
from agent.security.signatures import sign_revocation
from tests.world import HOUR, adaptive, content

DAY = 24 * HOUR
DATA = content(300_000)
LANDED = {"gateway/file.bin": DATA}


def along(world, *stations):
    for pair in itertools.pairwise(stations):
        world.meet(*pair)


def revoke(world, entry):
    gateway = world.gateway
    gateway.do(gateway.node.trust.revoke, {entry: sign_revocation(world.keys, entry)})


def test_a_file_goes_down_any_depth_once_and_its_receipt_frees_every_relay(world):
    line = [world.gateway, *(world.device(f"node-{n}") for n in range(5))]
    item = world.gateway.send(DATA, to=[line[-1]])
    world.meet(line[0], line[1], most_bytes=100_000)
    assert 0 < line[1].carried_bytes < len(DATA)
    along(world, *line[:-1])
    world.wait(2 * HOUR)
    line[-1].crash()
    along(world, *line[-2:], *line[-2:])
    assert [station.received() for station in line[1:]] == [{}, {}, {}, {}, LANDED]
    assert (line[1].item(item).file.name, world.gateway.state(item)) == ("", "late")
    along(world, *reversed(line))
    report = world.gateway.report(item)
    assert (report["state"], report["late"], report["delivered_to"]) == (
        "delivered",
        True,
        ["node-4"],
    )
    assert not any(station.node.store.items for station in line)
    assert (world.delivered(), world.gateway.node.index.deliveries.last_serial()) == ({}, 0)


@adaptive
def test_a_file_for_all_crosses_each_link_once(world):
    cameras, ferry = [world.device(f"camera-{n}") for n in range(4)], world.device("ferry")
    item = world.gateway.send(DATA, to=[*cameras, ferry])
    assert world.meet(world.gateway, ferry).moved_bytes < 1.1 * len(DATA)
    moved = [world.meet(ferry, camera).moved_bytes for camera in cameras[:3] * 2]
    assert sum(moved) < 3.3 * len(DATA)
    assert world.meet(ferry, world.gateway).moved_bytes < 0.1 * len(DATA)
    assert len(world.gateway.report(item)["delivered_to"]) == 4
    assert world.gateway.fleet.devices(["camera-3"])[0]["awaited_items"] == 1
    along(world, cameras[0], cameras[3], ferry, world.gateway, ferry, cameras[1])
    assert world.gateway.state(item) == "delivered"
    assert all(station.received() == LANDED for station in (*cameras, ferry))
    assert not (ferry.carried_bytes or cameras[1].carried_bytes)
    assert [each["state"] for each in reports.items(cameras[1].node.local)] == ["delivered"]


@adaptive
def test_it_goes_through_an_edge_and_gives_way_there_to_files_coming_up(world):
    camera, ferry = world.device("camera"), world.device("ferry")
    edge = world.edge("edge", quota_bytes=400_000)
    item = world.gateway.send(DATA, to=[camera])
    along(world, world.gateway, edge, world.gateway, edge, ferry, camera)
    assert camera.received() == LANDED
    other = world.device("other")
    other.send(content(300_000, 1))
    along(world, other, edge, ferry, edge, world.gateway)
    assert (world.gateway.state(item), [*world.delivered()]) == ("delivered", ["other/file.bin"])


@adaptive
@pytest.mark.parametrize("hops", [1, 2])
def test_a_file_larger_than_the_ferries_goes_in_several_trips(world, hops):
    camera = world.device("camera", relay_quota_bytes=0)
    ferries = [world.device(f"ferry-{n}", relay_quota_bytes=160_000) for n in range(hops)]
    world.gateway.send(DATA, deadline_s=DAY, to=[camera])
    for _ in range(6):
        along(world, world.gateway, *ferries, camera, *reversed(ferries))
        world.wait(7 * DAY)
    assert camera.received() == LANDED


@adaptive
def test_a_ferry_that_knows_the_recipient_leaves_no_copy_with_the_other_cameras(world):
    cameras, ferry = [world.device(f"camera-{n}") for n in range(8)], world.device("ferry")
    for camera in cameras:
        world.meet(ferry, camera)
    world.gateway.send(DATA, to=[cameras[-1]])
    for station in (world.gateway, *cameras):
        world.meet(ferry, station)
    assert (sum(camera.carried_bytes for camera in cameras), cameras[-1].received()) == (0, LANDED)


@adaptive
@pytest.mark.parametrize("end", ["cancel", "drop late", "revoke"])
def test_one_that_is_ended_is_dropped_on_the_way(world, end):
    camera, ferry, gateway = world.device("camera"), world.device("ferry"), world.gateway
    item = gateway.send(DATA, to=[camera], drop_late=end == "drop late")
    world.meet(gateway, ferry)
    if end == "cancel":
        gateway.do(gateway.commands.cancel, "file.bin")
    elif end == "revoke":
        revoke(world, "camera")
    world.wait(2 * HOUR)
    along(world, gateway, ferry, camera)
    assert (ferry.carried_bytes, camera.received()) == (0, {})
    assert gateway.state(item) == ("expired" if end == "drop late" else "cancelled")


@adaptive
def test_only_the_collector_can_send_down_and_only_a_recipient_can_open(world):
    liar, camera = world.device("liar"), world.device("camera")
    item = liar.send(DATA, to=[camera])
    world.meet(liar, camera)
    assert (camera.received(), camera.node.local.tallies.dropped) == ({}, {"forged manifest": 1})
    with pytest.raises(NotAuthenticError):
        addressing.open_key(liar.identity, item, liar.item(item).manifest.to["camera"])


@adaptive
def test_a_peer_of_the_first_release_is_offered_none(world):
    camera = world.device("camera")
    world.gateway.send(DATA, to=[camera])
    with world.connect(world.gateway, camera) as wire:
        wire.tamper = lambda m: dataclasses.replace(m, takes_down=False) if type(m) is Status else m
        world.settle()
    assert not camera.node.store.items


@adaptive
def test_one_that_does_not_fit_is_a_problem_that_reaches_the_gateway(world):
    camera, ferry = world.device("camera", quota_bytes=100_000), world.device("ferry")
    world.gateway.send(DATA, to=[camera])
    along(world, world.gateway, ferry, camera, ferry, world.gateway)
    (problem,) = world.gateway.fleet.devices(["camera"])[0]["problems"]
    assert "gateway/file.bin" in problem["cause"] and "quota" in problem["cause"]


@adaptive
def test_a_device_makes_its_inbox_anew_if_a_program_removes_it(world):
    camera = world.device("camera", inbox=world.root / "in")
    for _ in range(2):
        world.gateway.send(DATA, to=[camera])
        world.meet(world.gateway, camera)
        assert camera.received() == LANDED
        shutil.rmtree(world.root / "in")


@adaptive
def test_a_successor_gets_what_was_on_its_way_and_the_old_keys_files_land_apart(world):
    old, ferry, gateway = world.device("camera"), world.relay("ferry"), world.gateway
    old.send(b"the last picture")
    world.meet(old, ferry)
    gateway.send(DATA, to=[old])
    new = world.device("successor", world.admit("camera"))
    revoke(world, revocations.shut(old.identity.member))
    new.send(b"the first picture")
    along(world, gateway, ferry)
    assert world.meet(ferry, old).broken
    along(world, ferry, new, ferry, gateway)
    assert world.delivered() == {
        "camera (revoked)/file.bin": b"the last picture",
        "camera/file.bin": b"the first picture",
    }
    assert (new.received(), gateway.fleet.devices(["camera"])[0]["state"]) == (LANDED, "ok")


@adaptive
def test_a_failed_hook_is_reported_until_the_file_has_been_sent_again(world):
    camera, kinds = world.device("camera", hook=("grep", "-q", "good")), []
    for schedule in (b"bad", b"good"):
        world.gateway.send(schedule, to=[camera])
        world.meet(world.gateway, camera)
        camera.parts.hooks.work(camera.steps)
        world.meet(world.gateway, camera)
        kinds.append([each["kind"] for each in world.gateway.fleet.devices()[0]["problems"]])
    assert kinds == [["hook"], []]
    assert camera.node.index.events.count("hook") == 0  # the old one is not applied over the new


@adaptive
def test_files_that_wait_for_a_dead_device_block_nothing(world):
    gateway, camera, dead = world.gateway, world.device("camera"), world.device("dead")
    ferry = world.device("ferry", relay_quota_bytes=400_000)
    for week in range(6):
        if week < 4:
            gateway.send(content(150_000, week), f"{week}", 60 * DAY, to=[dead, camera])
            camera.send(content(190_000, week), f"{week}", 7 * DAY)
        along(world, gateway, ferry, camera, ferry, gateway)
        assert len(world.delivered()) == min(week + 1, 4)
        world.wait(7 * DAY)
    assert len(camera.received()) == 4


@adaptive
def test_a_successor_gets_a_file_that_the_dead_card_had_confirmed_to_a_ferry(world):
    old, ferry, gateway = world.device("camera"), world.device("ferry"), world.gateway
    item = gateway.send(DATA, to=[old])
    along(world, gateway, ferry, old)
    new = world.device("successor", world.admit("camera"))
    revoke(world, revocations.shut(old.identity.member))
    along(world, ferry, gateway, ferry, new, ferry, gateway)
    assert (new.received(), gateway.state(item)) == (LANDED, "delivered")


@adaptive
def test_one_that_outruns_its_cancellation_is_shown_as_delivered(world):
    camera, ferry, gateway = world.device("camera"), world.device("ferry"), world.gateway
    item = gateway.send(DATA, to=[camera])
    along(world, gateway, ferry, camera)
    gateway.do(gateway.commands.cancel, "file.bin")
    world.wait(2 * DAY)
    world.meet(ferry, gateway)
    assert (gateway.state(item), gateway.report(item)["delivered_to"]) == ("delivered", ["camera"])


@adaptive
def test_two_devices_on_alternate_rounds_each_get_all_of_a_large_file(world):
    a, b = (world.device(name, relay_quota_bytes=0) for name in "ab")
    ferry = world.device("ferry", relay_quota_bytes=310_000)
    world.gateway.send(DATA, deadline_s=DAY, to=[a, b])
    along(world, *(world.gateway, ferry, a, ferry, world.gateway, ferry, b, ferry) * 8)
    assert a.received() == b.received() == LANDED
