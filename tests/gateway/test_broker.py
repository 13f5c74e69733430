"""Gateways as processes, around a real mosquitto."""

import hashlib
import re
import shlex
import signal
import time
from pathlib import Path

import pytest

from tests.broker import EVERYTHING
from tests.daemons import LOOPBACK_ONLY, eventually, fail, succeed
from tests.world import content

PAGE = Path(__file__).parents[2] / "docs/mqtt.md"


def arrived(gateway):
    return sum(item["arrived_bytes"] for item in gateway.ask("status")["items"])


def test_the_command_in_the_docs_shows_the_event_in_the_docs(daemons, broker):
    page = PAGE.read_text()
    command = shlex.split(re.search(r"^mosquitto_sub .*", page, re.MULTILINE)[0])
    heard = broker.start().follow([*command, "-p", str(broker.port)])
    gateway = daemons.gateway.start(*broker.option)
    daemons.device("bus").start("--peer", gateway.address).send("a/#+\n.txt", b"hello")
    (event,) = eventually(lambda: heard.events("delivered"))
    assert set(event) == set(re.findall(r'^  "(\w+)":', page, re.MULTILINE))
    assert (event["sender"], event["name"], event["size"]) == ("bus", "a/#+\n.txt", 5)
    assert (event["sha256"], event["on_time"]) == (hashlib.sha256(b"hello").hexdigest(), True)
    assert Path(event["path"]).read_bytes() == b"hello"
    assert f"packmule/v1/events/{event['fleet']}/gateway/delivered {{" in heard.path.read_text()
    assert gateway.stop() == 0
    gateway.start(*broker.option)
    eventually(lambda: len(heard.events("online")) == 2)
    time.sleep(0.5)
    assert len(heard.events("delivered")) == 1, "a clean restart repeats nothing"


def test_online_and_offline_are_retained_and_a_killed_gateway_leaves_its_will(daemons, broker):
    broker.start()

    def retained():
        heard = broker.subscribe("-C", "1")
        return eventually(lambda: heard.events("online", "offline"))[0]["event"]

    for end in (daemons.gateway.stop, daemons.gateway.kill):
        daemons.gateway.start(*broker.option)
        eventually(lambda: retained() == "online")
        end()
        eventually(lambda: retained() == "offline")


def test_events_raised_while_the_broker_is_down_are_published_when_it_returns(daemons, broker):
    gateway = daemons.gateway.start(*broker.option)
    bus = daemons.device("bus").start("--peer", gateway.address)
    names = [bus.send(f"file-{n}", b"x")["name"] for n in range(5)]
    eventually(lambda: bus.states() == ["delivered"] * 5)
    assert "cannot connect" in succeed("status", *gateway.state)
    gateway.kill()
    gateway.start(*broker.option)
    broker.start()
    eventually(lambda: "/delivered" in broker.log)  # and the subscriber comes only afterwards
    heard = broker.subscribe()
    eventually(lambda: sorted(event["name"] for event in heard.events("delivered")) == names)


def test_three_gateways_with_the_deployed_configuration(daemons, broker):
    """Each edge has room for a third, and the collector is away until the bus has passed all."""
    names, data = ("north", "mid", "south"), content(3_000_000)
    broker.secure("gateway", "operator", *names).start()
    sign_in = "--cafile", str(broker.certificate), "-u", "operator", "-P", "rotarepo"
    heard = broker.subscribe(*sign_in)
    edges = [broker.admit(daemons.edge(name)) for name in names]
    for edge in edges:
        with edge.folder.config.open("a") as config:
            config.write('quota = "1.1MB"')
        edge.launch()
    bus = daemons.device("bus").start()
    bus.send("survey.zip", data)
    for edge in edges:
        enough = min(arrived(bus) + 1_050_000, len(data))  # by the acknowledgements it has seen
        bus.stop()
        bus.start("--peer", edge.wait_until_up().address)
        eventually(lambda enough=enough: arrived(bus) >= enough)
    bus.stop()
    assert "the collector is not at this broker" in edges[0].log
    assert "survey" not in succeed("status", *edges[0].state)

    broker.admit(daemons.gateway).start()
    (event,) = eventually(lambda: heard.events("delivered"))
    assert (sorted(event["gateways"]), list(event["carriers"])) == (sorted(names), ["bus"])
    assert [path.read_bytes() for path in (daemons.inbox / "bus").iterdir()] == [data]
    eventually(lambda: not any(edge.states() for edge in edges))
    broker.kill()
    bus.start("--peer", edges[0].address)
    eventually(lambda: bus.states() == ["delivered"])
    assert bus.ask("status")["stored_bytes"] == 0


def test_killing_the_broker_an_edge_and_the_collector_in_mid_transfer_loses_nothing(
    daemons, broker
):
    heard = broker.start().subscribe()
    gateway, edge = daemons.gateway, daemons.edge("edge").start(*broker.option)
    bus = daemons.device("bus").start("--peer", edge.address)
    files = {f"file-{n}": content(size, n) for n, size in enumerate([10, 10, 150_000_000, 10])}
    for name, data in files.items():
        bus.send(name, data)
    eventually(lambda: arrived(edge) == sum(map(len, files.values())))
    bus.kill()  # so only the edge can make good a loss

    gateway.start(*broker.option)
    for victim, arguments in ((broker, ()), (edge, broker.option), (gateway, broker.option)):
        before = arrived(gateway)
        eventually(lambda before=before: arrived(gateway) > before + 1_000_000)
        victim.kill()
        assert not (daemons.inbox / "bus/file-2").exists()
        if victim is not gateway:
            time.sleep(1.2)  # until what was under way has landed, and has been reported
        victim.start(*arguments)
    eventually(lambda: {event["name"] for event in heard.events("delivered")} == set(files))
    assert {path.name: path.read_bytes() for path in (daemons.inbox / "bus").iterdir()} == files
    assert len({event["id"] for event in heard.events("delivered")}) == len(files)
    assert any(0 < event["arrived_bytes"] < event["size"] for event in heard.events("progress"))
    eventually(lambda: edge.ask("status")["stored_bytes"] == 0)


def test_a_refusal_by_the_acl_loses_nothing_and_is_explained(daemons, broker):
    broker.set_acl("topic read #\n")
    heard = broker.start().subscribe()
    gateway = daemons.gateway.start(*broker.option)
    edge = daemons.edge("edge").start(*broker.option)
    daemons.device("near").start("--peer", gateway.address).send("direct", b"1")
    daemons.device("far").start("--peer", edge.address).send("bridged", b"2")
    eventually(lambda: re.search(r"refused a publish to \S+/edge/up \(Not authorized\)", edge.log))
    eventually(lambda: re.search(r"refused a publish to \S+/delivered .*ACL", gateway.log))
    eventually(lambda: edge.ask("status")["stored_bytes"])
    assert "check its ACL" in succeed("status", *edge.state)
    listed = {(each["kind"], each["cure"]) for each in edge.ask("status")["all_problems"]}
    assert ("broker", "check its ACL") in listed
    broker.set_acl(EVERYTHING)
    eventually(
        lambda: {event["name"] for event in heard.events("delivered")} == {"direct", "bridged"}
    )
    eventually(lambda: not any(g.ask("status")["broker"]["problem"] for g in (gateway, edge)))
    assert gateway.ask("status")["all_problems"] == []


def test_an_acl_that_allows_only_deliveries_gets_them(daemons, broker):
    broker.set_acl(
        "topic readwrite packmule/v1/events/+/+/delivered\ntopic readwrite packmule/v1/links/#\n"
    )
    heard = broker.start().subscribe()
    gateway, edge = daemons.gateway.start(*broker.option), daemons.edge("edge")
    edge.folder.config.write_text('quota = "100kB"')
    bus = daemons.device("bus").start("--peer", edge.start().address)
    bus.send("file", content(300_000))
    eventually(lambda: edge.ask("status")["stored_bytes"] > 90_000)
    bus.stop(), edge.stop()
    edge.start(*broker.option, "--peer", gateway.address)  # both ways to the collector at once
    eventually(lambda: "/progress" in gateway.log)
    bus.start("--peer", edge.address)
    eventually(lambda: heard.events("delivered"))


@pytest.mark.soak
def test_a_stalled_collector_leaves_a_bounded_queue_of_unreadable_bytes(daemons, broker):
    wiretap = broker.start().subscribe("-N", topic="packmule/v1/links/+/+/up")
    edge = daemons.edge("edge").start(*broker.option)
    daemons.device("bus").start("--peer", edge.address).send("secret", b"secret" * 20_000_000)
    eventually(lambda: arrived(edge) == 120_000_000)
    gateway = daemons.gateway.start(*broker.option)
    eventually(lambda: arrived(gateway) > 10_000_000)
    gateway.process.send_signal(signal.SIGSTOP)
    time.sleep(2)
    published, left = wiretap.path.read_bytes(), edge.ask("status")["stored_bytes"]
    assert 0 < len(published) - (120_000_000 - left) < 6_000_000 < left
    assert b"secret" not in published
    gateway.process.send_signal(signal.SIGCONT)
    eventually(lambda: gateway.states() == ["delivered"])


def test_a_wrong_password_is_named_and_never_shown(daemons, broker):
    broker.secure("gateway").start()
    gateway = daemons.gateway
    gateway.folder.config.write_text(f'mqtt_ca_file = "{broker.certificate}"')
    gateway.start("--mqtt", broker.url.replace("//", "//gateway:hunter2@"))
    eventually(lambda: "check the user name and the password" in gateway.log)
    assert "hunter2" not in gateway.log + succeed("status", "--json", *gateway.state)
    gateway.stop()
    gateway.folder.config.unlink()
    gateway.start(*broker.option)
    eventually(lambda: "certificate verify failed" in gateway.log)
    assert "set `mqtt_ca_file` to the authority" in gateway.log
    gateway.stop()
    gateway.start("--mqtt", broker.url.replace("mqtts", "mqtt"))
    eventually(lambda: "if it uses TLS, write mqtts://" in gateway.log)
    assert "ERROR" not in gateway.log


@pytest.mark.parametrize("url", ["localhost", "http://u:hunter2@host", "mqtt://", "mqtt://h:99999"])
def test_a_bad_address_is_refused(daemons, url):
    error = fail("gateway", *daemons.gateway.state, *LOOPBACK_ONLY, "--mqtt", url)
    assert "--mqtt: that is not a broker's address" in error
    assert "hunter2" not in error


def test_an_edge_holds_no_fleet_key_and_can_be_revoked(daemons, broker, tmp_path):
    gateway, invite = daemons.gateway.start(*broker.start().option), tmp_path / "spare.invite"
    succeed("invite", "spare", "--gateway", "--out", invite, *gateway.state)
    assert invite.read_text().count("BEGIN PRIVATE KEY") == 1
    assert "packmule gateway" in succeed("join", invite, "--state", tmp_path / "spare")
    for command in (("invite", "friend", "--out", tmp_path / "friend"), ("revoke", "gateway")):
        assert "the edge gateway spare" in fail(*command, "--state", tmp_path / "spare")
    edge = daemons.edge("edge").start(*broker.option)
    eventually(lambda: gateway.sees("edge"))
    succeed("revoke", "edge", *gateway.state)
    eventually(lambda: "refused edge: it is revoked" in gateway.log)
    eventually(lambda: "may be revoked" in (edge.ask("status")["broker"]["problem"] or ""))
