"""Real kernel networking and real mDNS. No daemon here is told any address."""

from tests.daemons import eventually
from tests.world import content


def test_a_file_crosses_three_namespaces_by_way_of_a_relay(namespaces, daemons, tmp_path):
    s, r, g = map(namespaces.add, ("source", "relay", "gateway"))
    namespaces.wire("field", s, r, "10.77.1")
    namespaces.wire("depot", r, g, "10.77.2")
    gateway = daemons.gateway.start(namespace=g)
    relay = daemons.device("relay").start(namespace=r)
    source = daemons.device("source").start(namespace=s)

    def meet(link, hosts, peer, until):
        namespaces.set(link, "up", *hosts)
        eventually(lambda: relay.sees(peer))
        eventually(until)
        namespaces.set(link, "down", *hosts)
        eventually(lambda: not relay.sees(peer))

    meet("depot", (r, g), "gateway", lambda: gateway.sees("relay"))

    (tmp_path / "survey.zip").write_bytes(data := content(20_000_000))
    source.json("send", tmp_path / "survey.zip", "--deadline", "1h")
    meet(
        "field",
        (s, r),
        "source",
        lambda: source.ask("status")["items"][0]["handed_bytes"] == len(data),
    )
    assert relay.json("status")["carried_bytes"] >= len(data)
    assert gateway.states() == []

    meet("depot", (r, g), "gateway", lambda: "has its receipt" in relay.log)
    assert (daemons.inbox / "source/survey.zip").read_bytes() == data
    assert relay.json("status")["carried_bytes"] == 0
    assert source.states() == ["carried"]

    namespaces.set("field", "up", s, r)
    eventually(lambda: source.states() == ["delivered"])
    assert [peer["name"] for peer in source.json("peers")["peers"]] == ["relay"]
    assert relay.peer("source")["throughput_measured"]


def test_only_ipv6_link_local_addresses(namespaces, daemons):
    a, b = map(namespaces.add, "ab")
    namespaces.wire("air", a, b)
    namespaces.set("air", "up", a, b)
    daemons.gateway.start(namespace=a)
    daemons.device("bus").start(namespace=b).json("send", "-", "--wait", input="over IPv6")
    assert (daemons.inbox / "bus/stdin").read_text() == "over IPv6"


def test_an_interface_that_appears_later_and_then_is_replaced(namespaces, daemons):
    a, b = map(namespaces.add, "ab")
    daemons.gateway.start("--listen", "0.0.0.0", namespace=a)  # IPv4 alone
    bus = daemons.device("bus").start("--listen", "0.0.0.0", namespace=b)
    for _ in range(2):
        namespaces.wire("air", a, b, "10.77.3")
        namespaces.set("air", "up", a, b)
        eventually(lambda: bus.sees("gateway"))
        namespaces.ip(a, "link delete air")
        eventually(lambda: not bus.sees("gateway"))


def test_nodes_on_one_host_find_each_other_with_no_settings(namespaces, daemons):
    host = namespaces.add("host")
    daemons.gateway.start(namespace=host)
    devices = [daemons.device(name).start(namespace=host) for name in ("bus", "van")]
    eventually(lambda: all(device.sees("gateway") for device in devices) and devices[0].sees("van"))
