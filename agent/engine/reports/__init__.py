"""What a node shows of itself. This reads the engine's state, and decides nothing."""

import itertools
from collections import Counter
from typing import cast

from agent.base.report_types import Aboard, Explanation, ItemReport, PeerReport, State, StatusReport
from agent.engine.limits import MAX_ITEMS
from agent.engine.node import Node
from agent.engine.reports import explanation, problems
from agent.engine.reports.finding import Finder, Found, is_listed
from agent.model.neighbourhood import GATEWAYS
from agent.protocol import stripes
from agent.protocol.documents import Receipt
from agent.protocol.ledger import credit
from agent.protocol.pieces import PieceSet
from agent.storage.item import Item

_OF_A_BACKLOG = 1000


def item(node: Node, item: Item) -> ItemReport:
    return several(node, [item])[0]


def last(node: Node, item: Item) -> ItemReport:
    """The report to keep once the item is gone."""
    return _report(node, item, None) | {"account": explanation.account(node, item)}


def record_end(node: Node, over: Item | bytes, receipt: Receipt | None) -> None:
    """Of an item, or of the id of one that is gone: relays may deliver what was given up."""
    history, item_id = node.store.history, over.id if isinstance(over, Item) else over
    files = node.store.files_in(over) if isinstance(over, Item) and over.at_source else ()
    for report in [last(node, file) for file in files] or history.find(item_id.hex()):
        if report["state"] != "delivered":
            # A crate's receipt is of its most urgent file. Any that is still on time here, was.
            in_time = bool(receipt and receipt.crated) and not report["late"]
            report.update({"remaining_s": None, "problem": None})
            if receipt:
                report = delivered(report, receipt) | {"late": receipt.late and not in_time}
            history.add(report)


def several(node: Node, items: list[Item]) -> list[ItemReport]:
    """A crate of this node's gives one for each of its files."""
    now, chances = node.clock.now(), dict[bytes, float | None]()

    def chance(item: Item) -> float | None:
        if not item.at_source or item.ended or item.doubted or item.deadline <= now:
            return None
        if (key := item.crate or item.id) not in chances:
            chances[key] = node.holdings.forecast(item)
        return chances[key]

    files = (file for item in items for file in node.store.files_in(item))
    return [_report(node, file, chance(file)) for file in files]


def state(node: Node, item: Item) -> State:
    if item.ended:
        return cast(State, item.ended)
    if item.deadline <= node.clock.now():
        return "expired" if item.drop_late else "late"
    moved = (
        item.handed
        or item.packed
        or node.holdings.at_gateway(item)
        or (item.held and not item.at_source)
    )
    return "carried" if moved else "queued"


def _report(node: Node, item: Item, chance: float | None) -> ItemReport:
    remaining_s = item.deadline - node.clock.now()
    arrived, problem = node.holdings.at_gateway(item), problems.of_item(node, item)

    def plain_bytes(pieces: PieceSet) -> int:
        return item.size_bytes * stripes.worth_bytes(item.layout, pieces) // item.layout.size_bytes

    arrived_bytes = plain_bytes(item.held if item.awaits(node.name) else arrived)
    report: ItemReport = {
        "id": item.id.hex(),
        "name": item.name,
        "size": item.size_bytes,
        "state": state(node, item),
        "sender": item.source,
        "sha256": item.sha256.hex(),
        "modified": item.modified,
        "remaining_s": round(remaining_s, 1),
        "handed_bytes": max(plain_bytes(item.handed | arrived) - arrived_bytes, 0),
        "arrived_bytes": arrived_bytes,
        "handed_to": dict(item.takers),
        "carriers": carriers(item),
        "late": remaining_s <= 0,
        "problem": str(problem) if problem else None,
        "chance": None if chance is None else round(chance, 3),
        "priority": item.terms.priority,
        "redundancy": item.terms.most_copies,
        "renewals": item.renewals,
        "budgeted": item.terms.redundancy is not None,
    }
    if item.recipients and item.at_source:
        report["to"], report["delivered_to"] = list(item.recipients), list(item.confirmed)
    return report


def carriers(item: Item) -> dict[str, int]:
    """Who brought how much of the content to the gateway, without the overhead of sealing."""
    if not item.givers:
        return {}
    sealed_bytes = max(item.layout.size_bytes, item.held_bytes)
    shares: dict[str, int] = {}
    for giver, given_bytes in item.givers.items():
        # An edge's bytes count for the devices that brought the item to it.
        brought = item.edges.get(giver, {})
        brought = brought if any(brought.values()) else {giver: 1}
        scale = item.size_bytes * given_bytes / sealed_bytes / sum(brought.values())
        for name, size_bytes in brought.items():
            if given_bytes and size_bytes:
                credit(shares, name, round(size_bytes * scale))
    return shares


def gateways(node: Node, item: Item) -> list[str]:
    """Where the item's pieces came in."""
    givers = (name for name, size_bytes in item.givers.items() if size_bytes)
    return list(dict.fromkeys(name if name in item.edges else node.name for name in givers))


def delivered(report: ItemReport, receipt: Receipt) -> ItemReport:
    share = report["size"] / max(sum(receipt.carriers.values()), 1) if receipt.crated else 1
    return report | {
        "state": "delivered",
        "remaining_s": None,
        "handed_bytes": 0,
        "arrived_bytes": report["size"],
        "carriers": {name: round(share * size) for name, size in receipt.carriers.items()},
        "late": receipt.late,
        "problem": None,
    }


def under_way(node: Node) -> list[Item]:
    """The unfinished items that this node sent, or that it receives."""
    return [i for i in node.store.items.values() if is_listed(node, i)]


def items(node: Node) -> list[ItemReport]:
    """Finished ones first."""
    return [*map(plain, node.store.history.find()), *several(node, _listed(under_way(node)))]


def _listed(found: list[Item]) -> list[Item]:
    """A backlog beyond all that the first release could hold is shown by its beginning."""
    if sum(item.crated or 1 for item in found) <= MAX_ITEMS:
        return found
    counts = itertools.accumulate(item.crated or 1 for item in found)
    return [item for item, count in zip(found, counts, strict=True) if count <= _OF_A_BACKLOG]


def find(node: Node, text: str) -> ItemReport:
    """The one item whose id begins with these digits."""
    return _shown(node, Finder(node).by_id(text))


def _shown(node: Node, found: Found) -> ItemReport:
    return item(node, found) if isinstance(found, Item) else plain(found)


def explain(node: Node, text: str) -> Explanation:
    """Also of an item that this node carries for another."""
    found = Finder(node, carried=True).by_id_or_name(text)
    if isinstance(found, Item):
        return {**item(node, found), **explanation.account(node, found)}
    return {**plain(found), **found["account"]}


def plain(report: ItemReport) -> ItemReport:
    """One from the history, as it is shown."""
    shown = report.copy()
    shown.pop("account", None)
    if cause := report["problem"]:
        shown["problem"] = str(problems.of_hook(cause))
    return shown


def status(node: Node, ids: list[str] | None) -> StatusReport:
    """With `ids`, or names, only those items."""
    is_gateway, find = node.identity.is_gateway, Finder(node).by_id_or_name
    quota_bytes = node.config.quotas(is_gateway)[0]
    report: StatusReport = {
        "node": node.name,
        "role": "gateway" if is_gateway else "device",
        "edge": node.identity.is_edge,
        "fleet": node.identity.fleet_id,
        "policy": None if is_gateway else node.policy.name,
        "items": items(node) if ids is None else [_shown(node, find(each)) for each in ids],
        "carried_bytes": node.holdings.carried_bytes,
        "stored_bytes": node.store.held_bytes.total(),
        "quota_bytes": None if is_gateway and node.config.quota_bytes is None else quota_bytes,
        "dropped": dict(node.holdings.dropped),
        "revoked": node.trust.names,
        "problems": [problem.report() for problem in problems.of_node(node)],
    }
    if ids is None:  # `send --wait` asks often, and must not pay for a look at every item
        report["all_problems"] = [problem.report() for problem in problems.current(node)]
        waiting = under_way(node)
        report["unlisted_items"] = sum(i.crated or 1 for i in waiting[len(_listed(waiting)) :])
        report["contacts"], report["aboard"] = node.contacts(), aboard(node)
    return report


def aboard(node: Node) -> list[Aboard]:
    """What this node holds of others' items, the most first."""
    counts: Counter[str] = Counter()
    for item in node.store.items.values():
        if item.held and not item.at_source:
            counts[item.source] += item.files
    by_size = sorted(counts, key=lambda name: -node.store.held_bytes[name])
    return [{"sender": n, "items": counts[n], "bytes": node.store.held_bytes[n]} for n in by_size]


def peers(node: Node) -> dict[str, list[PeerReport]]:
    neighbourhood, now = node.statistics.neighbourhood, node.clock.now()
    rows: list[PeerReport] = []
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
                "reaches_gateway": bool(peer.is_gateway or uplink or peer.reach),
            }
        )
    return {"peers": rows}


def contacts(node: Node) -> dict[str, list[dict[str, str | float]]]:
    rows = node.store.contacts.rows()
    return {
        "contacts": [{"a": node.name, "b": b, "start": start, "end": end} for b, start, end in rows]
    }
