"""What `status` and `peers` show. docs/commands.md lists the keys."""

import re

from agent.daemon.node import Node
from agent.errors import PackmuleError
from agent.model.neighbourhood import GATEWAYS
from agent.protocol.documents import Receipt
from agent.storage.history import Report
from agent.storage.item import Item


def item(node: Node, item: Item) -> Report:
    remaining_s = item.deadline - node.clock.now()
    own = node.owns(item)
    arrived = item.arrived if own else item.held
    if item.ended:
        state = item.ended
    elif remaining_s <= 0:
        state = "expired" if item.drop_late else "late"
    else:
        state = "carried" if item.handed or arrived else "queued"

    def plain_bytes(sealed_bytes: int) -> int:
        return item.size_bytes * sealed_bytes // item.layout.size_bytes

    return {
        "id": item.id.hex(),
        "name": item.name,
        "size": item.size_bytes,
        "state": state,
        "sender": item.source,
        "sha256": item.sha256.hex(),
        "remaining_s": round(remaining_s, 1),
        "handed_bytes": plain_bytes(item.layout.bytes_in(item.handed - arrived)),
        "arrived_bytes": plain_bytes(item.layout.bytes_in(arrived)),
        "handed_to": dict(item.takers),
        "carriers": carriers(item),
        "late": remaining_s <= 0,
        "problem": item.problem or None,
    }


def carriers(item: Item) -> dict[str, int]:
    """Who brought how much of the content to the gateway, without the overhead of sealing."""
    sealed_bytes = item.layout.size_bytes
    return {
        name: round(item.size_bytes * size_bytes / sealed_bytes)
        for name, size_bytes in item.givers.items()
        if size_bytes
    }


def delivered(report: Report, receipt: Receipt) -> Report:
    return report | {
        "state": "delivered",
        "remaining_s": None,
        "handed_bytes": 0,
        "arrived_bytes": report["size"],
        "carriers": receipt.carriers,
        "late": receipt.late,
        "problem": None,
    }


def items(node: Node, prefix: str = "") -> list[Report]:
    """The items that this node sent or, at a gateway, that it receives; finished ones first."""
    live = [
        item(node, each)
        for each in node.store.items.values()
        if (node.owns(each) or node.identity.is_gateway) and each.id.hex().startswith(prefix)
    ]
    return node.store.history.find(prefix) + live


def find(node: Node, text: str) -> Report:
    """The one item whose id begins with these digits."""
    prefix = text.strip().lower()
    is_hex = re.fullmatch("[0-9a-f]{1,32}", prefix)
    if is_hex and len(prefix) == 32:  # `send --wait` asks for many, and often
        whole = node.store.items.get(bytes.fromhex(prefix))
        if whole and node.owns(whole):
            return item(node, whole)
        if finished := node.store.history.find(prefix):
            return finished[0]
    found = items(node, prefix) if is_hex else []
    if not found:
        raise PackmuleError(f"no item has the id {text[:40]!r}: see `packmule status`")
    if len(found) > 1:
        raise PackmuleError(f"{len(found)} items have ids that begin {prefix}: give more digits")
    return found[0]


def status(node: Node, ids: list[str] | None) -> Report:
    """With `ids`, only those items."""
    is_gateway = node.identity.is_gateway
    quota_bytes = node.config.quotas(is_gateway)[0]
    return {
        "node": node.name,
        "role": "gateway" if is_gateway else "device",
        "fleet": node.identity.fleet_id,
        "policy": None if is_gateway else node.policy.name,
        "items": items(node) if ids is None else [find(node, each) for each in ids],
        "carried_bytes": node.carried_bytes,
        "stored_bytes": node.store.held_bytes.total(),
        "quota_bytes": None if is_gateway and node.config.quota_bytes is None else quota_bytes,
        "dropped": dict(node.dropped),
    }


def peers(node: Node) -> Report:
    neighbourhood, now = node.neighbourhood, node.clock.now()
    rows = []
    for name, peer in sorted(neighbourhood.peers.items()):
        if name == GATEWAYS or (hop := neighbourhood.hop(name, now)) is None:
            continue
        connected = neighbourhood.in_contact(name)
        uplink = peer.uplink and peer.uplink.hop
        rows.append(
            {
                "name": name,
                "connected": connected,
                "contacts": peer.history.contacts,
                "gateway": peer.is_gateway,
                "last_heard_s": 0.0 if connected else round(now - peer.history.heard_at, 1),
                "rate_per_s": hop.rate_per_s,
                "alpha": hop.alpha,
                "beta_bytes": round(hop.beta_bytes),
                "throughput_bits_per_s": round(hop.throughput_bytes_per_s * 8),
                "throughput_measured": peer.history.throughput_bytes_per_s is not None,
                "gateway_rate_per_s": uplink.rate_per_s if uplink else None,
            }
        )
    return {"peers": rows}


def contacts(node: Node) -> Report:
    rows = node.store.contacts.rows()
    return {
        "contacts": [{"a": node.name, "b": b, "start": start, "end": end} for b, start, end in rows]
    }
