"""What the status page and its API show. docs/monitoring.md lists the keys."""

import heapq
from collections.abc import Iterator
from typing import Any

from agent.base.report_types import ItemReport
from agent.daemon.metrics import in_and_out
from agent.engine import reports
from agent.engine.node import Node
from agent.inbox import events, listing, receipts
from agent.model.neighbourhood import GATEWAYS
from agent.storage.index.deliveries import Search
from agent.storage.item import Item

Row = dict[str, Any]

_ITEMS = 100
_DELIVERIES = _ENDED = 50
_ORPHAN = (
    "its sender's key is revoked, so only what is already on its way can come; "
    "`packmule cancel {}` gives it up"
)
_LINKS_OF_NODE = 6  # only a node's most frequent links are drawn; more would blacken the drawing


def overview(node: Node) -> Row:
    (under_way, going_out), members = in_and_out(node), nodes(node)
    totals = receipts.totals(node.index)
    return {
        "node": node.name,
        "fleet": node.identity.fleet_id,
        "edge": node.identity.is_edge,
        "time": events.timestamp(node.local),
        "stored_bytes": node.store.held_bytes.total(),
        "delivered": {key: totals[key] for key in ("on_time", "late", "bytes")},
        "timing": receipts.timings(node.index),
        "problems": [problem.report() for problem in node.problems.values()],
        "under_way": sum(item.files for item in under_way),
        "late_under_way": sum(i.files for i in under_way if reports.state(node.local, i) == "late"),
        "items": _soonest(node, under_way),
        "going_out": len(going_out),
        "outgoing": _soonest(node, going_out),
        "ended": _ended(node),
        "deliveries": listing.deliveries(node.local, Search(limit=_DELIVERIES)),
        "nodes": members,
        "links": list({(*sorted((k["a"], k["b"])),): k for k in _links(node, members)}.values()),
    }


def _soonest(node: Node, items: list[Item]) -> list[ItemReport]:
    most_urgent = heapq.nsmallest(_ITEMS, items, key=lambda item: item.deadline)
    orphans = {item.id.hex() for item in most_urgent if node.trust.is_orphan(item)}
    return [
        row | {"problem": _ORPHAN.format(row["id"][:8])} if row["id"] in orphans else row
        for row in reports.several(node.local, most_urgent)
    ]


def _ended(node: Node) -> list[ItemReport]:
    """Return the items for devices that ended last. One stays in the store for a day after that."""
    kept = [item for item in node.store.unusual() if item.ended and item.at_source]
    latest = reports.several(node.local, heapq.nlargest(_ENDED, kept, key=lambda i: i.ended_at))
    past = map(reports.plain, node.index.history.sent_down(_ENDED))
    return heapq.nlargest(_ENDED, [*latest, *past], key=lambda report: report.get("ended", ""))


def nodes(node: Node) -> list[Row]:
    """Every member that this gateway knows of, met or not."""
    around, now = node.statistics.neighbourhood, node.clock.now()
    rows: dict[str, Row] = {}
    invited = node.recipients.members()

    def note(name: str, via: str | None = None, heard_at: float = 0, live: bool = False) -> None:
        known = around.peers.get(name) or invited.get(name)
        age_s = 0.0 if live else round(max(now - heard_at, 0), 1)
        old = rows.get(name)
        if old is None or (via and (old["via"] is None or age_s < old["last_contact_s"])):
            rows[name] = {
                "name": name,
                "gateway": name == node.name or bool(known and known.is_gateway),
                "connected": live,
                "last_contact_s": age_s if via else None,
                "via": via,
                "revoked": name in node.trust.revoked
                or (name in invited and node.trust.shuts_out(invited[name])),
            }

    note(node.name, node.name, live=True)
    for name, peer in around.peers.items():
        if name != GATEWAYS:
            note(name, node.name, peer.history.heard_at, around.in_contact(name))
    for name, (edge, heard_at, connected) in node.statistics.sightings.items():
        note(name, edge, heard_at, connected and around.in_contact(edge))
    reported = (
        other for name, r in node.statistics.graph.reports.items() for other in (name, *r.hops)
    )
    for name in dict.fromkeys((*node.trust.names, *reported, *node.store.counts, *invited)):
        note(name)
    return [rows[key] for key in sorted(rows, key=str.lower)]


def _links(node: Node, members: list[Row]) -> Iterator[Row]:
    """Yield the links to draw. A device's gateway contacts all count for the one it met last."""
    graph = node.statistics.graph.reports
    known = {row["name"] for row in members if not row["revoked"]}
    for name, report in graph.items():
        hops = [(hop.rate_per_s, other) for other, hop in report.hops.items() if other in known]
        for rate_per_s, other in heapq.nlargest(_LINKS_OF_NODE, hops) if name in known else ():
            yield {"a": name, "b": other, "rate_per_s": rate_per_s, "connected": False}
    for row in members:
        if row["name"] in known and row["via"] in known and row["via"] != row["name"]:
            uplink = graph[row["name"]].uplink.hop if row["name"] in graph else None
            rate = uplink.rate_per_s if uplink else None
            ends = {"a": row["name"], "b": row["via"]}
            yield ends | {"rate_per_s": rate, "connected": row["connected"]}
