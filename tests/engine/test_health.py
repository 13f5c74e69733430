"""Reports of health ride with the ferries, and settings ride back."""

import dataclasses
import shutil

import pytest

from agent import __version__
from agent.base import schema
from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.protocol import framing
from agent.protocol.bulletins import HEALTH, SETTINGS, Bulletin, Change, Posting, Subject
from agent.protocol.messages import Postings
from agent.security import signatures
from tests.world import HOUR, adaptive, content

pytestmark = adaptive
DAY = 24 * HOUR


def seen(world, name):
    return world.gateway.fleet.devices([name])[0]


def trip(world, ferry, *devices):
    for station in (world.gateway, *devices, world.gateway):
        world.meet(ferry, station)


def order(world, device, **values):
    world.gateway.do(world.gateway.fleet.configure, [device.name], values)


def states(world, name):
    return {change["key"]: change["state"] for change in seen(world, name)["changes"]}


def test_health_comes_in_by_nodes_that_carry_no_files_and_share_no_clock(world):
    camera = world.device("camera")
    camera.send(content(30_000), "old.jpg", deadline_s=HOUR)
    world.wait(2 * HOUR)
    camera.send(content(10_000), "new.jpg")
    camera.node.problems.note("card", Problem("disk", "it is failing", "replace it"))
    first, second = (world.device(name, relay_quota_bytes=0) for name in ("first", "second"))
    assert (seen(world, "camera")["state"], seen(world, "camera")["heard_s"]) == ("never", None)
    world.meet(camera, first)
    world.wait(DAY)
    world.machine.date += DAY
    first.crash()
    world.meet(first, second)
    world.meet(second, world.gateway)
    world.gateway.crash()
    report = seen(world, "camera")
    assert report["heard_s"] == pytest.approx(DAY, abs=200)
    assert report["oldest_s"] == pytest.approx(2 * HOUR)
    expected = {
        "via": "second",
        "route": ["first", "second"],
        "queued_items": 2,
        "queued_bytes": 40_000,
        "late_items": 1,
        "oldest_name": "old.jpg",
        "version": __version__,
        "delivered_s": None,
        "problems": [
            {"kind": "disk", "cause": "it is failing", "cure": "someone must go there: replace it"}
        ],
    }
    assert {key: report[key] for key in expected} == expected
    assert [each["name"] for each in world.gateway.fleet.devices()] == ["camera", "first", "second"]
    assert b"old.jpg" not in first.node.board.entries[HEALTH, "camera"].document.body


@pytest.mark.parametrize("long_enough", [True, False])
def test_a_long_queue_is_reported_after_the_first_pieces(world, monkeypatch, long_enough):
    monkeypatch.setattr("agent.engine.gossip.health.MOST_BEFORE_GREETING", 2)
    camera, ferry = world.device("camera"), world.device("ferry", relay_quota_bytes=0)
    for number in range(3):
        camera.send(content(1000), f"{number}.jpg")
    for _ in range(2):  # the second time, nothing has changed
        world.wait(60)
        with world.connect(camera, ferry):
            world.settle()
            if long_enough:
                world.wait(1)
                world.settle()
        world.wait(1)
        world.meet(ferry, world.gateway)
    report = seen(world, "camera")
    assert report["queued_items"] == 3
    assert report["oldest_s"] == pytest.approx(163 if long_enough else 61, abs=1)


def test_it_comes_through_an_edge(world):
    camera, ferry, edge = world.device("camera"), world.device("ferry"), world.edge("edge")
    world.meet(camera, ferry)
    with world.connect(edge, world.gateway):
        world.meet(ferry, edge)
    assert (seen(world, "camera")["via"], seen(world, "edge")["version"]) == ("ferry", __version__)


def test_a_device_is_overdue_by_its_own_gap(world):
    daily, weekly, ferry = (world.device(name) for name in ("daily", "weekly", "ferry"))
    for day in range(22):
        for _ in range(3):  # a burst of reports says nothing of the usual gap
            trip(world, ferry, daily, *[weekly] * (day % 7 == 0))
        world.wait(DAY)
    for days, overdue in ((3, ["daily"]), (14, ["daily", "weekly"])):
        world.wait(days * DAY)
        trip(world, ferry)
        assert sorted(d["name"] for d in world.gateway.fleet.devices() if d["overdue"]) == overdue
    trip(world, ferry, daily, weekly)
    assert {each["state"] for each in world.gateway.fleet.devices()} == {"ok"}


@pytest.mark.parametrize("on_the_bench_s", [79.0, HOUR, DAY])
def test_a_test_on_the_bench_does_not_make_a_device_overdue_in_the_field(world, on_the_bench_s):
    camera, ferry = world.device("camera"), world.device("ferry")
    for _ in range(4):
        trip(world, ferry, camera)
        world.wait(on_the_bench_s)
    world.gateway.crash()
    world.wait(10 * DAY)
    assert not seen(world, "camera")["overdue"]
    world.wait(5 * DAY)
    assert seen(world, "camera")["overdue"]


@pytest.mark.parametrize("how", ["one invite", "a cloned card"])
def test_two_devices_with_one_identity_are_flagged(world, how):
    camera, ferry = world.device("camera"), world.device("ferry")
    twin = world.device("twin", camera.identity)
    if how == "a cloned card":
        trip(world, ferry, camera)
        for station in (camera, twin):
            station.node.store.close()
        shutil.copytree(camera.folder.path, twin.folder.path, dirs_exist_ok=True)
        for station in (camera, twin):
            station.start()
    for _ in range(3):
        trip(world, ferry, camera, twin)
    assert seen(world, "camera")["twin"]


def test_restarts_and_a_wiped_store_make_no_twin_and_hide_no_report(world):
    camera, ferries = world.device("camera"), [world.device(f"ferry-{n}") for n in range(2)]
    for ferry in ferries * 2:
        trip(world, ferry, camera)
        camera.crash()
    wiped = world.device("wiped", camera.identity)
    wiped.send(b"reading", redundancy=0)
    for ferry in ferries:
        trip(world, ferry, wiped)
        world.wait(5)
        trip(world, ferry, wiped)
    assert (seen(world, "camera")["twin"], seen(world, "camera")["queued_items"]) == (False, 1)
    assert not any(station.node.local.tallies.dropped for station in world.stations)


def test_reports_over_a_link_that_stays_up_cost_no_write(world):
    a, b = world.device("a"), world.device("b")
    with world.connect(a, b):
        world.settle()
        world.wait(300)
        world.settle()
        before = b.node.board.serial(Subject(HEALTH, "a"))
        changes = [each.node.store.index.db.total_changes for each in (a, b)]
        a.node.problems.note("card", Problem("disk", "it is failing", "replace it"))
        world.wait(10)
        world.settle()
        assert b.node.board.serial(Subject(HEALTH, "a")) > before
        assert [each.node.store.index.db.total_changes for each in (a, b)] == changes


def test_settings_apply_in_order_last_and_are_shown(world):
    camera, ferry = world.device("camera"), world.device("ferry")
    order(world, camera, deadline="2d", policy="epidemic", relay_quota="1GB")
    world.meet(ferry, world.gateway)
    old = ferry.node.board.posting(Subject(SETTINGS, "camera"))
    order(world, camera, Deadline="7d", relay_quota="")
    assert set(states(world, "camera").values()) == {"pending"}
    trip(world, ferry, camera)
    assert set(states(world, "camera").values()) == {"applied"}
    assert seen(world, "camera")["settings"]["policy"] == camera.node.policy.name == "epidemic"
    camera.crash()
    with world.connect(ferry, camera) as wire:
        world.settle()
        wire.inject(ferry, Postings((old,), asked=False))
        world.settle()
    config = camera.node.config
    assert (config.deadline_s, config.relay_quota_bytes) == (7 * DAY, None)
    assert camera.node.local.tallies.dropped == {"replayed bulletin": 1}
    assert ferry.node.config.deadline_s == DAY


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("hook", "sh", "only on the device"),
        ("outbox", "/", "only on the device"),
        ("discovery", "false", "only on the device"),
        ("dedline", "1d", "did you mean 'deadline'"),
        ("deadline", "soon", "deadline: "),
        ("redundancy", "0", "no relay"),
        ("policy", "individual", "no relay"),
        ("quota", "20", "at least"),
    ],
)
def test_a_bad_setting_is_refused_at_both_ends(world, key, value, said):
    camera, gateway = world.device("camera"), world.gateway
    with pytest.raises(PackmuleError, match=said):
        order(world, camera, order="size", **{key: value})
    assert states(world, "camera") == {}
    changes = schema.pack({key: Change(value, 1), "order": Change("size", 1)})
    gateway.do(gateway.node.board.post, Bulletin(Subject(SETTINGS, "camera"), 1, changes))
    world.meet(camera, gateway)
    assert states(world, "camera") == {key: "refused", "order": "applied"}
    assert camera.node.config == dataclasses.replace(camera.config, order="size")


@pytest.mark.parametrize(
    "forgery", ["another's health", "settings", "altered", "oversized", "not sealed"]
)
def test_a_forged_bulletin_is_refused_and_counted(world, forgery):
    liar, gateway = world.device("liar"), world.gateway
    subject = {"another's health": (HEALTH, "camera"), "settings": (SETTINGS, "liar")}
    subject = Subject(*subject.get(forgery, (HEALTH, "liar")))
    size_bytes = 5000 if forgery == "oversized" else 100
    body = schema.pack({}) if forgery == "settings" else content(size_bytes)
    signed = signatures.sign(liar.identity, Bulletin(subject, 2**50, body))
    signed = signed._replace(body=signed.body[:-1] + b"!") if forgery == "altered" else signed
    target = gateway if forgery == "not sealed" else world.device("camera")
    with world.connect(liar, target) as wire:
        world.settle()
        wire.queued[liar] += framing.encode(Postings((Posting(signed, 0.0),), asked=False))
        world.settle()
    assert target.node.local.tallies.dropped == {"forged bulletin": 1}
    assert target.node.board.serial(subject) < 2**50


def test_a_gateway_that_has_forgotten_a_change_does_not_undo_it(world):
    camera = world.device("camera")
    order(world, camera, deadline="7d")
    world.meet(camera, world.gateway)
    world.gateway.node.board._set(Subject(SETTINGS, "camera"), None)
    world.machine.date += DAY
    order(world, camera, relay_quota="1GB")
    world.meet(camera, world.gateway)
    camera.crash()
    assert (camera.node.config.deadline_s, camera.node.config.relay_quota_bytes) == (7 * DAY, 10**9)


def test_a_device_with_no_room_or_heard_only_once_is_not_ok(world):
    for station in (world.device("full", min_free_bytes=10**15), world.device("once")):
        world.meet(station, world.gateway)
    assert [problem["kind"] for problem in seen(world, "full")["problems"]] == ["room"]
    world.wait(15 * DAY)
    assert seen(world, "once")["state"] == "overdue"


def test_the_shortest_contact_tells_that_the_queue_has_emptied(world):
    (camera := world.device("camera")).send(b"reading")
    with world.connect(camera, world.gateway):
        world.settle()
    assert seen(world, "camera")["queued_items"] == 0
