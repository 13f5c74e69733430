"""The fleet as people and programs see it: commands, API, metrics and events, on real daemons."""

import pytest

from tests.broker import EVERYTHING, Broker
from tests.daemons import Daemons, eventually, fail, succeed


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """`cam` is in contact, and `idle` has never run. The ACL leaves `device` events out."""
    root = tmp_path_factory.mktemp("site")
    with Broker(root / "broker") as broker, Daemons(root) as site:
        broker.set_acl("topic readwrite packmule/v1/events/+/+/+\n")
        site.broker, site.cam = broker.start(), site.device("cam")
        site.device("idle")
        site.gateway.start(*broker.option, "--http", "0")
        site.cam.start("--peer", site.gateway.address)
        eventually(lambda: site.gateway.ask("fleet", names=["cam"])["devices"][0]["version"])
        yield site


def test_fleet_lists_the_worst_first_and_follows_a_change_of_settings(site):
    gateway = site.gateway
    rows = [line.split()[:3] for line in succeed("fleet", *gateway.state).splitlines()[1:3]]
    assert rows == [["idle", "never", "never"], ["cam", "ok", "now"]]
    said = succeed("configure", "cam", "idle", "deadline=3d", *gateway.state)
    assert "On its way to cam, idle: deadline = 3d" in said
    eventually(lambda: "deadline = 3d: applied" in succeed("fleet", "cam", *gateway.state))
    idle, _ = gateway.json("fleet")["devices"]
    assert (idle["heard_s"], idle["changes"][0]["state"]) == (None, "pending")


def test_mistakes_are_named(site):
    at_gateway = site.gateway.state
    assert "cam is a device, and `fleet` works only at the coll" in fail("fleet", *site.cam.state)
    assert "nobody" in fail("fleet", "nobody", *at_gateway)
    assert "KEY=VALUE" in fail("configure", "cam", *at_gateway)
    assert "names or --all" in fail("configure", "deadline=1d", *at_gateway)
    assert "twice" in fail("configure", "--all", "deadline=1d", "deadline=2d", *at_gateway)
    assert "not a duration" in fail("configure", "--all", "deadline=soon", *at_gateway)


def test_device_events_are_retained_and_their_refusal_holds_up_nothing(site):
    broker, gateway = site.broker, site.gateway
    heard = broker.subscribe()
    eventually(lambda: "for `device` events, allow that" in gateway.log)
    site.cam.send("photo", b"x")
    eventually(lambda: heard.events("delivered"))
    assert gateway.ask("status")["broker"]["problem"] is None
    broker.kill()
    (broker.root / "acl").write_text(EVERYTHING)
    broker.start()
    eventually(lambda: "/device/cam" in broker.log)
    heard = broker.subscribe(topic="packmule/v1/events/+/+/device/cam")
    assert eventually(lambda: heard.events("device"))[0]["state"] == "ok"
    gateway.ask("configure", names=["cam"], values={"deadline": "5d"})
    eventually(lambda: heard.events("device")[-1]["settings"]["deadline"] == "5d")
