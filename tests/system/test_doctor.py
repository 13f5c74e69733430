"""`doctor`, on hosts with real faults."""

import json
import shutil
import subprocess

from agent.emulation.netns import Wire
from tests.daemons import PACKMULE, eventually
from tests.rig import Date

RULE = "table inet f { chain in { type filter hook %s priority 0; udp dport 5353 %s; }; }"


def doctor(host, state, **options):
    """The worst finding of each check, as its level and its words."""
    command = [*host.enter, *PACKMULE, "doctor", *state, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["ok"] else 1)
    assert all(bool(each["cure"]) == (each["level"] != "ok") for each in report["checks"])
    ranked = sorted(report["checks"], key=lambda each: each["level"], reverse=True)
    return {each["check"]: f"{each['level']}: {each['finding']}" for each in ranked}


def test_a_healthy_pair_and_then_a_firewall(rig, daemons):
    wire = Wire("air", *rig.hosts(2), "10.77.5")
    here, there = wire.ends
    wire.set_state(up=True)
    bus = daemons.device("bus").start(namespace=here)
    assert doctor(here, bus.state)["gateway"] == "warning: no gateway or peer has been met yet"
    gateway = daemons.gateway.start(namespace=there)
    eventually(lambda: bus.sees("gateway") and gateway.sees("bus"))
    for host, daemon in ((here, bus), (there, gateway)):
        found = doctor(host, daemon.state)
        assert [check for check in found if not found[check].startswith("ok")] in ([], ["clock"])
        assert found["multicast"].endswith("on air")
        assert found["gateway"].endswith(" now")
    here.run("nft -f -", RULE % ("input", "drop"))
    assert doctor(here, bus.state)["multicast"].startswith("failure: air: packets")


def test_link_local_addresses_are_enough_and_the_probe_stays_on_the_host(rig, daemons):
    wire, bus = Wire("air", *rig.hosts(2)), daemons.device("bus")
    wire.set_state(up=True)
    counter = RULE % ("prerouting", "counter")
    wire.ends[1].run("nft -f -", counter)
    eventually(lambda: doctor(wire.ends[0], bus.state)["multicast"].startswith("ok"))
    assert "packets 0 " in wire.ends[1].run("nft list ruleset")


def test_each_fault_is_found(rig, daemons, tmp_path):
    host, disk = rig.host(), rig.disk(tmp_path / "bus", 20)
    assert doctor(host, ("--state", disk.path))["identity"].endswith("holds no node")
    bus = daemons.device("bus")
    daemons.gateway.start(namespace=host)
    bus.folder.config.write_text('listen = 7447\ninterfaces = ["wlan9"]')
    bus.folder.identity.write_text(bus.folder.identity.read_text()[:500])
    bus.folder.identity.chmod(0o644)
    # Under libfaketime a sleep never ends, so `doctor` must find no program to wait for.
    (tmp_path / host.enter[0]).symlink_to(shutil.which(host.enter[0]))
    environment = Date(tmp_path / "date", "1970-01-01").environment | {"PATH": str(tmp_path)}
    found = doctor(host, bus.state, env=environment)
    for check, level, words in (
        ("identity", "failure", "not a usable identity"),
        ("permissions", "failure", "other users"),
        ("daemon", "failure", "not running"),
        ("disk", "failure", "under min_free"),
        ("port", "failure", "already in use"),
        ("interfaces", "failure", "no interface wlan9"),
        ("clock", "warning", "1970-01-01"),
    ):
        assert found[check].startswith(level)
        assert words in found[check]
    shutil.rmtree(daemons.inbox), daemons.inbox.touch()
    assert doctor(host, daemons.gateway.state)["inbox"].startswith("failure")
    bus.folder.index.write_bytes(b"not a database" * 100)
    assert "store.db is damaged" in doctor(host, bus.state)["daemon"]
    bus.folder.config.write_text("qouta = 1")
    assert "did you mean 'quota'" in doctor(host, bus.state)["configuration"]
