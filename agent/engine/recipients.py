"""The devices to which the collector sends files and settings."""

from collections.abc import Collection

from agent.base.errors import PackmuleError
from agent.base.values import suggest
from agent.engine import lifecycle
from agent.engine.node import Node
from agent.protocol.documents import MAX_RECIPIENTS
from agent.security import addressing
from agent.security.certificates import Member


def named(node: Node, names: Collection[str]) -> list[Member]:
    """In any letter case, each once. They may be revoked, or gateways."""
    members = {name.lower(): member for name, member in node.members().items()}
    for name in names:
        if name.lower() not in members:
            hint = suggest(name.lower(), members) if members else "nobody has been invited"
            raise PackmuleError(f"this fleet has no device named {name[:80]}; {hint[:300]}")
    return [members[name] for name in dict.fromkeys(map(str.lower, names))]


def find(node: Node, names: Collection[str] | None) -> list[Member]:
    """With None, all devices."""
    if not node.identity.is_collector:
        raise PackmuleError("only the collector can address devices: pick it with --state")
    if names is None:
        members = sorted(node.members().values(), key=lambda member: member.name)
        devices = [m for m in members if not (m.is_gateway or node.trust.shuts_out(m))]
    else:
        devices = named(node, names)
    for device in devices:
        if device.is_gateway or node.trust.shuts_out(device):
            what = "an edge gateway" if device.is_gateway else "revoked"
            raise PackmuleError(f"{device.name} is {what}, so nothing can be sent to it")
    if not devices:
        raise PackmuleError("there is no device to send to: see `packmule invite`")
    if len(devices) > MAX_RECIPIENTS:
        raise PackmuleError(f"name {MAX_RECIPIENTS} devices at most at one time")
    return devices


def readdress(node: Node) -> None:
    """After a revocation: a successor gets what was on its way to the device that it replaces."""
    holdings, members = node.holdings, node.members()
    shut = {name for name, member in members.items() if node.trust.shuts_out(member)}
    for item in [item for item in holdings.items.values() if item.recipients]:
        if item.at_source and not item.ended:
            staying = [name for name in item.recipients if name not in shut]
            known = (members[name] for name in staying if name in members)
            to = {name: item.manifest.to[name] for name in staying}
            if to := to | addressing.address(node.identity, item.id, known):
                lifecycle.renew(holdings, item, item.terms, item.deadline, to)
            else:
                holdings.give_up(item, "cancelled")
        node.settlement.conclude(item)
