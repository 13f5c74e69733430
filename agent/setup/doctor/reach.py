"""The checks of `packmule doctor` on whether this node can reach others, and be reached."""

import ipaddress
import socket
from collections.abc import Iterator

from agent.base.address import DEFAULT_PORT, Address
from agent.base.errors import PackmuleError
from agent.base.report_types import PeerReport
from agent.base.units import format_duration
from agent.network import metered
from agent.network.connector import open_listener
from agent.network.interfaces import LocalAddress, local_addresses, why_left_out
from agent.setup.doctor.findings import FAILURE, OK, WARNING, CheckContext, Finding
from agent.setup.doctor.multicast import obstacle

_ONE_NETWORK = (
    "bring it onto one network with a gateway or another device of the fleet. If it is on one, "
    "open TCP 7447 and UDP 5353 at both ends, turn off the access point's client isolation, "
    "or list `peers`"
)


def port(context: CheckContext) -> Iterator[Finding]:
    chosen, taken = context.settings.listen, context.status["port"] if context.status else None
    other = "stop whatever has it (`ss -ltnp`), or set `listen` to another"
    if taken is None:
        try:
            open_listener(chosen or Address("", DEFAULT_PORT)).close()
        except PackmuleError as error:
            cause = error.problem("port", other).cause
            yield Finding(FAILURE if chosen else WARNING, cause, other)
        else:
            yield Finding(OK, f"TCP {chosen.port if chosen else DEFAULT_PORT} is free")
    elif chosen is None and taken != DEFAULT_PORT:
        yield Finding(WARNING, f"TCP {DEFAULT_PORT} was taken, so it listens on {taken}", other)
    elif chosen and _is_loopback(chosen.host):
        yield Finding(WARNING, "it listens on loopback, for this host only", "drop `listen`")
    else:
        yield Finding(OK, f"listening on TCP {taken}")


def interfaces(context: CheckContext) -> Iterator[Finding]:
    present = [name for _, name in socket.if_nameindex()]
    for name in context.settings.interfaces:
        if name not in present:
            cure = f"plug it in, or set `interfaces` to some of {', '.join(present)}"
            yield Finding(FAILURE, f"there is no interface {name}", cure)
    if usable := _usable(context):
        yield Finding(OK, ", ".join(f"{name} {each.interface.ip}" for name, each in usable.items()))
    else:
        cure = "that is normal out of range; otherwise join the fleet's network (`nmcli device`)"
        yield Finding(WARNING, "no interface has an address", cure)
    marked = metered.marked()
    left_out = [f"{name} ({why})" for name in present if (why := why_left_out(name, marked))]
    if left_out and not context.settings.interfaces:
        yield Finding(OK, f"unless `interfaces` names them, no discovery on {', '.join(left_out)}")


def multicast(context: CheckContext) -> Iterator[Finding]:
    settings = context.settings
    if not settings.discovery:
        finding = "discovery is off, so only static peers and those that dial in are met"
        yield Finding(WARNING, finding, "unless you mean it, set `discovery = true`")
        return
    obstacles = {name: obstacle(each) for name, each in _usable(context).items()}
    if working := [name for name, cause in obstacles.items() if not cause]:
        yield Finding(OK, f"this host lets mDNS in on {', '.join(working)}")
    for name, cause in obstacles.items():
        if cause:
            cure = f"bring {name} up and allow UDP 5353 in the firewall, or list `peers`"
            level = WARNING if working or settings.peers else FAILURE
            yield Finding(level, f"{name}: {cause}", cure)
    if not obstacles:
        yield Finding(WARNING, "not checked, for want of an interface", "run this again in range")


def gateway(context: CheckContext) -> Iterator[Finding]:
    status = context.status
    peers = sorted(context.peers, key=lambda peer: peer["last_heard_s"])
    gateways = [peer for peer in peers if peer["gateway"]]
    relays = [p["name"] for p in peers if p.get("reaches_gateway", p["gateway_rate_per_s"])]
    if not status:
        yield Finding(WARNING, "not checked, since the daemon does not answer", "start the daemon")
    elif status["role"] == "gateway" and not status["edge"]:
        if peers:
            yield Finding(OK, f"this is the gateway; it last heard {_when(peers[0])}")
        else:
            yield Finding(WARNING, "this is the gateway, and it has met nobody", _ONE_NETWORK)
    elif status["edge"]:
        if status["at_collector"]:
            yield Finding(OK, "in contact with the collector")
        else:
            cure = "run both with the same `mqtt` broker; pieces are kept here meanwhile"
            yield Finding(WARNING, "not in contact with the collector", cure)
    elif gateways:
        yield Finding(OK, f"last heard {_when(gateways[0])}")
    elif relays:
        yield Finding(OK, f"by way of {', '.join(relays[:5])}")
    elif peers:
        cure = "let this device, or one that it meets, share a network with a gateway once"
        yield Finding(WARNING, "none of the peers met is known to reach a gateway", cure)
    else:
        yield Finding(WARNING, "no gateway or peer has been met yet", _ONE_NETWORK)


def broker(context: CheckContext) -> Iterator[Finding]:
    if context.status and (state := context.status.get("broker")):
        if found := context.findings(FAILURE, lambda kind: kind == "broker"):
            yield from found
        elif state["connected"]:
            yield Finding(OK, f"connected to {state['url']}")
        else:
            cure = "check that the broker runs, and its address, password and ACL"
            yield Finding(FAILURE, f"{state['url']}: connecting", cure)


def _when(peer: PeerReport) -> str:
    age = "now" if peer["connected"] else f"{format_duration(peer['last_heard_s'])} ago"
    return f"{peer['name']} {age}"


def _usable(context: CheckContext) -> dict[str, LocalAddress]:
    """One address of each interface, IPv4 if it has any."""
    found = local_addresses(context.settings.interfaces, metered.marked())
    ranked = sorted(found, key=lambda each: (each.ifindex, -each.interface.version))
    return {
        socket.if_indextoname(each.ifindex): each
        for each in ranked
        if each.ifindex and not each.interface.ip.is_loopback
    }


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
