"""Real kernel networking and real mDNS. No daemon here is told any address."""

import os
import re
import sys
import time
from pathlib import Path

import pytest

from agent.emulation.netns import Wire
from tests.daemons import eventually
from tests.world import content

IPV4_ONLY = "--listen", "0.0.0.0"
ASK_FOR_AN_ADDRESS = """
from socket import *
asking = socket(type=SOCK_DGRAM)
asking.setsockopt(SOL_SOCKET, SO_BROADCAST, 1)
asking.setsockopt(SOL_SOCKET, SO_BINDTODEVICE, b"wlan0")
asking.sendto(b"DHCP", ("255.255.255.255", 67))
"""


def joined(rig, daemons, *arguments, subnet="10.77.1"):
    """A gateway and a bus that are in contact."""
    wire = Wire("air", *rig.hosts(2), subnet)
    wire.set_state(up=True)
    gateway = daemons.gateway.start(*arguments, namespace=wire.ends[0])
    bus = daemons.device("bus").start(*arguments, namespace=wire.ends[1])
    eventually(lambda: bus.sees("gateway") and gateway.sees("bus"))
    return wire, gateway, bus


def test_a_file_crosses_three_namespaces_by_way_of_a_relay(rig, daemons):
    s, r, g = rig.hosts(3)
    field, depot = Wire("field", s, r, "10.77.1"), Wire("depot", r, g, "10.77.2")
    gateway = daemons.gateway.start(namespace=g)
    relay = daemons.device("relay").start(namespace=r)
    source = daemons.device("source").start(namespace=s)

    def meet(wire, peer, until):
        wire.set_state(up=True)
        eventually(lambda: relay.sees(peer))
        eventually(until)
        wire.set_state(up=False)
        eventually(lambda: not relay.sees(peer))

    meet(depot, "gateway", lambda: gateway.sees("relay"))
    source.send("survey.zip", data := content(20_000_000))
    meet(field, "source", lambda: source.ask("status")["items"][0]["handed_bytes"] == len(data))
    assert relay.json("status")["carried_bytes"] >= len(data)
    assert gateway.states() == []

    meet(depot, "gateway", lambda: "has its receipt" in relay.log)
    assert (daemons.inbox / "source/survey.zip").read_bytes() == data
    assert relay.json("status")["carried_bytes"] == 0
    assert source.states() == ["carried"]

    field.set_state(up=True)
    eventually(lambda: source.states() == ["delivered"])
    assert [peer["name"] for peer in source.json("peers")["peers"]] == ["relay"]
    assert relay.peer("source")["throughput_measured"]


@pytest.mark.soak
def test_the_listener_still_accepts_after_the_interface_flapped_many_times(rig, daemons):
    wire, gateway, bus = joined(rig, daemons)
    for turn in range(30):
        wire.set_state(up=turn % 2)
        time.sleep(0.01 * turn)
    # Only the gateway's listener can make the next contact.
    wire.set_loss(100, "ip daddr 10.77.1.2 tcp dport 7447")
    bus.stop()
    bus.start(*IPV4_ONLY, namespace=wire.ends[1]).send("file", b"after the flaps")
    eventually(lambda: gateway.states() == ["delivered"])


def test_an_interface_that_appears_later_and_then_is_replaced(rig, daemons):
    a, b = rig.hosts(2)
    gateway = daemons.gateway.start(*IPV4_ONLY, namespace=a)
    bus = daemons.device("bus").start(*IPV4_ONLY, namespace=b)
    for count in (1, 2):
        Wire("air", a, b, "10.77.3").set_state(up=True)
        bus.send("file", b"data")
        eventually(lambda count=count: gateway.states() == ["delivered"] * count)
        a.run("ip link delete air")


def test_a_peer_that_loses_power_is_missed_and_then_found_again(rig, daemons):
    wire, gateway, bus = joined(rig, daemons)
    wire.set_loss(100)
    bus.kill()
    eventually(lambda: not gateway.sees("bus"), timeout_s=20)
    assert "it went silent" in gateway.log
    wire.set_loss(0)
    bus.start(namespace=wire.ends[1])
    eventually(lambda: gateway.sees("bus"), timeout_s=20)


def test_a_peer_on_a_new_address_replaces_its_dead_session(rig, daemons):
    daemons.gateway.folder.config.write_text('timeout = "1h"')  # so waiting cannot do it
    wire, gateway, bus = joined(rig, daemons, *IPV4_ONLY)
    wire.set_loss(100)
    bus.kill()
    wire.ends[1].run("ip address flush dev air")
    wire.ends[1].run("ip address add 10.77.1.99/24 dev air")
    wire.set_loss(0)
    bus.start(*IPV4_ONLY, namespace=wire.ends[1]).send("file", b"moved")
    eventually(lambda: gateway.states() == ["delivered"])
    assert "a new session took its place" in gateway.log


def test_a_five_second_contact_between_strangers_moves_data(rig, daemons):
    wire = Wire("air", *rig.hosts(2), "10.77.1")
    wire.set_rate(8e6)
    wire.set_loss(100)
    wire.set_state(up=True)
    gateway = daemons.gateway.start(namespace=wire.ends[0])
    daemons.device("bus").start(namespace=wire.ends[1]).send("file", content(9_000_000))
    wire.set_loss(0)
    time.sleep(5)
    wire.set_loss(100)
    assert gateway.ask("status")["items"][0]["arrived_bytes"] > 0


def test_an_address_that_leads_to_another_device_is_passed_over(rig, daemons):
    home, far, other = rig.hosts(3)
    wires = Wire("wrong", home, other, "10.77.0"), Wire("right", home, far, "10.77.1")
    far.run("ip link add spare type veth peer name spare2")
    far.run("ip address add 10.77.0.2/32 dev spare")  # which it advertises, and is tried first
    wires[1].set_loss(100, "ip daddr 10.77.1.1 tcp dport 7447")  # the bus must do the dialling
    for wire in wires:
        wire.set_state(up=True)
    bus = daemons.device("bus").start(*IPV4_ONLY, namespace=home)
    van = daemons.device("van").start(*IPV4_ONLY, namespace=other)
    eventually(lambda: van.sees("bus"))
    sessions = van.log.count("met bus")
    daemons.gateway.start(*IPV4_ONLY, namespace=far)
    eventually(lambda: bus.sees("gateway"))
    assert [peer["gateway"] for peer in bus.ask("peers")["peers"]] == [True, False]
    assert van.log.count("met bus") == sessions


def test_only_ipv6_link_local_addresses(rig, daemons):
    *_, bus = joined(rig, daemons, subnet="")
    bus.json("send", "-", "--wait", input="over IPv6")
    assert (daemons.inbox / "bus/stdin").read_text() == "over IPv6"


def test_a_transfer_goes_on_when_multicast_stops(rig, daemons):
    wire, _, bus = joined(rig, daemons)
    wire.set_rate(8e6)
    bus.send("file", data := content(6_000_000))  # for longer than the timeout
    wire.set_loss(100, "udp dport 5353")
    eventually(lambda: bus.states() == ["delivered"])
    assert (daemons.inbox / "bus/file").read_bytes() == data


def test_nodes_on_one_host_find_each_other_and_count_one_contact(rig, daemons):
    host = rig.host()
    nodes = [daemons.gateway, daemons.device("bus"), daemons.device("van")]
    for node in nodes:
        node.start(namespace=host)
    eventually(lambda: all(node.sees("gateway") for node in nodes[1:]) and nodes[1].sees("van"))
    assert {peer["contacts"] for node in nodes for peer in node.ask("peers")["peers"]} == {1}


def test_the_documented_firewall_lets_a_fleet_work(rig, daemons):
    page = (Path(__file__).parents[2] / "deploy/networks.md").read_text()
    wire = Wire("wlan0", *rig.hosts(2))
    for host in wire.ends:
        host.run("nft -f -", page.partition("```nft")[2].partition("```")[0])
    wire.set_state(up=True)
    gateway = daemons.gateway.start(namespace=wire.ends[0])
    daemons.device("bus").start(namespace=wire.ends[1]).send("file", b"through")
    eventually(lambda: gateway.states() == ["delivered"])

    after = (
        "table ip after { chain in { type filter hook input priority 9; udp dport 67 counter; }; }"
    )
    wire.ends[0].run("nft -f -", after)
    wire.ends[1].run(f"{sys.executable} -S -", ASK_FOR_AN_ADDRESS)
    eventually(lambda: "packets 1 " in wire.ends[0].run("nft list table ip after"))


def test_discovery_leaves_out_tunnels_modems_and_metered_links_unless_they_are_named(
    rig, daemons, tmp_path
):
    host, other = rig.hosts(2)
    for number, name in enumerate(("air", "wwan0", "paid")):
        Wire(name, host, other, f"10.77.{number}").set_state(up=True)
    host.run("ip tuntap add tunnel mode tun")
    host.run("ip address add 10.77.9.1/24 dev tunnel")
    host.run("ip link set tunnel up")
    said = "GENERAL.DEVICE:air\nGENERAL.METERED:yes (guessed)\n\n"
    said += "GENERAL.DEVICE:paid\nGENERAL.METERED:yes"
    (tmp_path / "nmcli").write_text(f"#!/bin/sh\necho '{said}'\n")
    (tmp_path / "nmcli").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}

    def listens_on():
        parts = re.findall(r"^\d+:\s+(\w+)(.*?)(?=^\d|\Z)", host.run("ip maddress"), re.M | re.S)
        return {name for name, groups in parts if "224.0.0.251" in groups or "ff02::fb" in groups}

    gateway = daemons.gateway.start(namespace=host, environment=environment)
    eventually(lambda: listens_on() == {"lo", "air"})
    gateway.stop()
    gateway.folder.config.write_text('interfaces = ["tunnel", "wwan0", "paid"]')
    gateway.start(namespace=host, environment=environment)
    eventually(lambda: listens_on() == {"tunnel", "wwan0", "paid"})


@pytest.mark.parametrize("family", ["ip", "ip6"])
def test_with_a_socket_for_each_family_as_on_macos_either_family_is_enough(rig, daemons, family):
    wire = Wire("air", *rig.hosts(2), "10.77.1")
    wire.set_loss(100, f"meta protocol {'ip6' if family == 'ip' else 'ip'}")
    wire.set_state(up=True)
    program = (
        "from zeroconf import IPVersion as V; from agent.network import connector as c;"
        "c.FAMILIES = V.V4Only, V.V6Only; from agent.cli.main import main; main()"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.daemons.PACKMULE", (sys.executable, "-P", "-c", program))
        gateway = daemons.gateway.launch(namespace=wire.ends[0])
        daemons.device("bus").start(namespace=wire.ends[1]).send("file", b"data")
    gateway.wait_until_up()
    eventually(lambda: gateway.states() == ["delivered"])
    assert "discovery is not working" not in gateway.log
