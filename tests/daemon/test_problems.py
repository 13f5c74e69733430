"""A problem shows at the gateway until it is mended, whatever else is wrong."""

import dataclasses

import pytest

from agent.base.problems import Problem
from agent.config import effects
from agent.config.config_file import from_table
from agent.config.keys import KEYS
from agent.setup.doctor import checks
from agent.setup.doctor.findings import CheckContext
from tests.world import content

DEVICE, COLLECTOR, EDGE = (effects.Role(*each) for each in ((0, 0), (1, 0), (1, 1)))
BROKER = {"mqtt": "mqtt://127.0.0.1"}


@pytest.fixture
def usual_policy():
    return "adaptive"


def told(world, station):
    world.meet(station, world.gateway)
    return world.gateway.fleet.devices([station.name])[0]["problems"]


def test_the_table_of_effects_has_every_setting():
    assert effects.NEEDS.keys() == KEYS.keys()


@pytest.mark.parametrize(
    ("role", "values", "idle"),
    [
        (DEVICE, {"mqtt_daily_limit": "50MB", **BROKER}, {"mqtt", "mqtt_daily_limit"}),
        (DEVICE, {"outbox_delete": True, "hook_attempts": 3}, {"outbox_delete", "hook_attempts"}),
        (DEVICE, {"outbox": "out", "outbox_delete": True, "hook": "true", "hook_attempts": 3}, ()),
        (DEVICE, {"http_require_token": True}, {"http_require_token"}),
        (DEVICE, {"discovery": False, "interfaces": ["wlan0"]}, {"interfaces"}),
        (DEVICE, {"policy": "epidemic", "redundancy": 2}, {"redundancy"}),
        (DEVICE, {"policy": "epidemic", "redundancy": 0}, ()),
        (COLLECTOR, {"policy": "epidemic", "relay_quota": "1GB"}, {"policy", "relay_quota"}),
        (COLLECTOR, {"outbox": "out", "mqtt_heartbeat": "9s"}, {"outbox", "mqtt_heartbeat"}),
        (COLLECTOR, {"http_require_token": True, "deadline": "2d", "inbox": "in"}, ()),
        (EDGE, {"inbox": "in", "hook": "true", "deadline": "2d"}, {"inbox", "hook", "deadline"}),
        (EDGE, {"mqtt_daily_limit": "50MB"}, {"mqtt_daily_limit"}),
        (EDGE, {"mqtt_daily_limit": "50MB", **BROKER}, ()),
    ],
)
def test_exactly_the_settings_with_no_effect_are_found(tmp_path, role, values, idle):
    assert set(effects.without_effect(from_table(values, "", tmp_path), role)) == set(idle)


def test_the_gateway_sees_a_setting_with_no_effect_until_it_is_removed(world):
    camera = world.device("camera", mqtt_daily_limit_bytes=50 * 10**6)
    (problem,) = told(world, camera)
    assert problem["cause"] == "`mqtt_daily_limit` has no effect on any node but an edge gateway"
    camera.config = dataclasses.replace(camera.config, mqtt_daily_limit_bytes=None)
    camera.crash()
    assert told(world, camera) == []


def test_doctor_finds_it_with_no_daemon(daemons):
    (folder := daemons.gateway.folder).config.write_text('outbox = "out"')
    (finding,) = checks._configuration(CheckContext.examine(folder))
    assert finding[:2] == ("warning", "`outbox` has no effect on a gateway")


def test_a_failed_upgrade_lasts_until_another_succeeds(world):
    hook = "sh", "-c", 'case "$0" in *-2.tar.gz) exit 1; esac', "{path}"
    camera = world.device("camera", hook=hook, hook_attempts=1)

    def send_down(*names):
        for name in names:
            world.gateway.send(b"content", name, to=[camera])
        world.meet(camera, world.gateway)
        camera.parts.hooks.work(camera.steps)

    send_down("packmule-2.tar.gz")
    send_down(*(f"plan-{number}.txt" for number in range(20)))
    camera.do(camera.node.index.db.execute, "DELETE FROM history")  # as a full card does
    camera.crash()
    (problem,) = told(world, camera)
    assert problem["cause"].startswith("packmule-2.tar.gz: the hook was given up")
    send_down("packmule-3.tar.gz")
    assert told(world, camera) == []


@pytest.mark.parametrize("name", ["a.wav", "鳥" * 80, "\udcff" * 200], ids=["short", "wide", "bad"])
def test_many_problems_crowd_out_no_other(world, name):
    problems = (camera := world.device("camera")).node.problems
    still_open = [Problem("outbox", f"{n}/{name}: it is open", "wait") for n in range(500)]
    unreadable = Problem("outbox", f"z/{name}: I/O error", "wait")
    problems.of_duties["outbox"] = [*still_open, unreadable]
    for number in range(12):
        problems[f"part {number}"] = Problem(f"kind {number}", name * 3, "cure " * 70)
    *shown, rest = told(world, camera)
    assert {each["kind"] for each in shown} == {"outbox", *(f"kind {n}" for n in range(12))}
    assert {each["cause"].rpartition(": ")[2] for each in shown} >= {"it is open", "I/O error"}
    assert rest["cause"] == f"{513 - len(shown)} more did not fit in its report"


def test_a_visit_just_after_waking_does_not_make_a_device_ok(world):
    camera, problem = world.device("camera"), Problem("outbox", "a.wav: I/O error", "check it")
    camera.node.problems.of_duties["outbox"] = [problem]
    world.wait(60)
    for _ in range(2):
        camera.crash()
        with world.connect(camera, world.gateway):
            world.settle()
        assert world.gateway.fleet.devices()[0]["problems"][0]["cause"] == problem.cause
    world.wait(60)  # by now the outbox would have found it again
    assert told(world, camera) == []


def test_the_trouble_with_a_stick_outlasts_sleep(world):
    camera = world.device("camera")
    for cause, kinds in (("ranger: it is full", ["stick"]), (None, [])):
        camera.parts.desk.note_trouble(camera.steps, cause)
        world.wait(60)
        camera.crash()
        world.wait(3600)
        assert [problem["kind"] for problem in told(world, camera)] == kinds


def test_a_file_that_found_no_room_outlasts_sleep(world):
    camera, ferry = world.device("camera", quota_bytes=100_000), world.device("ferry")
    world.gateway.send(content(200_000), "map.png", to=[camera])
    world.meet(camera, world.gateway)
    camera.crash()
    world.wait(600)
    camera.deliver()
    world.meet(camera, ferry)
    world.meet(ferry, world.gateway)
    (problem,) = world.gateway.fleet.devices(["camera"])[0]["problems"]
    assert "map.png (200.0 kB) was declined" in problem["cause"]
