"""What a node shows of itself. This reads the engine's state, and decides nothing."""

import dataclasses
import itertools
from collections import Counter
from typing import cast

from agent.base.report_types import Aboard, Explanation, ItemReport, PeerReport, State
from agent.base.units import format_date
from agent.engine.local_items import LocalItems
from agent.engine.reports import explanation, problems
from agent.engine.reports.finding import Finder, Found, is_listed
from agent.model.neighbourhood import GATEWAYS
from agent.protocol import stripes
from agent.protocol.documents import Receipt
from agent.protocol.ledger import credit
from agent.protocol.pieces import PieceSet
from agent.storage.item import Item
from agent.storage.room import MAX_ITEMS

_OF_A_BACKLOG = 1000


def item(local: LocalItems, item: Item) -> ItemReport:
    return several(local, [item])[0]


def of_new(local: LocalItems, sent: list[Item]) -> list[ItemReport]:
    """Report on items that were just sent, and may since have been packed or even delivered."""
    return several(local, [local.store.catalog.find(each.id) or each for each in sent])


def last(local: LocalItems, item: Item) -> ItemReport:
    """The report to keep once the item is gone."""
    return _report(local, item, None) | {"account": explanation.account(local, item)}


def record_end(local: LocalItems, over: Item | bytes, receipt: Receipt | None) -> None:
    """Put an item's end in the history.

    `over` is the item, or the id of one that is gone: relays may deliver what was given up.
    """
    history, item_id = local.index.history, over.id if isinstance(over, Item) else over
    files = local.store.catalog.files_in(over) if isinstance(over, Item) and over.at_source else ()
    # A receipt that is here before the deadline shows the item to have been on time.
    back_in_time = {file.id.hex() for file in files if local.timing(file) == "on_time"}
    for report in [last(local, file) for file in files] or history.find(item_id.hex()):
        if report["state"] != "delivered":
            # One receipt for several files is late if the most urgent was. A file that is still
            # on time now was on time then.
            in_time = bool(receipt and receipt.files) and not report["late"]
            report.update({"remaining_s": None, "problem": None})
            if receipt:
                late = receipt.late and not in_time
                on_time = receipt.on_time or report["id"] in back_in_time
                report = delivered(report, dataclasses.replace(receipt, late=late, on_time=on_time))
                report["ended"] = format_date(local.clock.date_s())
            history.add(report)


def several(local: LocalItems, items: list[Item]) -> list[ItemReport]:
    """Report on these items.

    One of this node's that holds several files gives a report for each.
    """
    now, chances = local.now(), dict[bytes, float | None]()

    def chance(item: Item) -> float | None:
        if not item.at_source or item.ended or item.pieces.doubted or item.deadline <= now:
            return None
        if problems.of_item(local, item):  # such as a gateway that declines it
            return None
        if (key := item.own.packed_in or item.id) not in chances:
            chances[key] = local.forecast(item)
        return chances[key]

    files = (file for item in items for file in local.store.catalog.files_in(item))
    return [_report(local, file, chance(file)) for file in files]


def state(local: LocalItems, item: Item) -> State:
    if item.ended:
        return cast(State, item.ended)
    if item.deadline <= local.now():
        return "expired" if item.drop_late else "late"
    pieces, is_carried_here = item.pieces, item.pieces.held and not item.at_source
    moved = pieces.handed or pieces.packed or local.at_gateway(item) or is_carried_here
    return "carried" if moved else "queued"


def _report(local: LocalItems, item: Item, chance: float | None) -> ItemReport:
    remaining_s = item.deadline - local.now()
    arrived, problem = local.at_gateway(item), problems.of_item(local, item)

    def plain_bytes(pieces: PieceSet) -> int:
        sealed_bytes = stripes.worth_bytes(item.layout, pieces)
        return item.file.size_bytes * sealed_bytes // item.layout.size_bytes

    arrived_bytes = plain_bytes(item.pieces.held if item.awaits(local.name) else arrived)
    report: ItemReport = {
        "id": item.id.hex(),
        "name": item.file.name,
        "size": item.file.size_bytes,
        "state": state(local, item),
        "sender": item.source,
        "sha256": item.file.sha256.hex(),
        "modified": item.file.modified,
        "remaining_s": round(remaining_s, 1),
        "handed_bytes": max(plain_bytes(item.pieces.handed | arrived) - arrived_bytes, 0),
        "arrived_bytes": arrived_bytes,
        "handed_to": dict(item.routing.takers),
        "carriers": carriers(item),
        "late": remaining_s <= 0,
        "problem": str(problem) if problem else None,
        "chance": None if chance is None else round(chance, 3),
        "priority": item.terms.priority,
        "redundancy": item.terms.most_copies,
        "renewals": item.routing.renewals,
        "budgeted": item.terms.redundancy is not None,
    }
    if item.ended and item.at_source:
        report["ended"] = format_date(max(local.clock.date_at(item.ended_at), 0))
    if item.recipients and item.at_source:
        report["to"], report["delivered_to"] = list(item.recipients), list(item.confirmed)
    return report


def carriers(item: Item) -> dict[str, int]:
    """Return how many bytes of the content each node brought, without the overhead of sealing."""
    if not item.routing.givers:
        return {}
    sealed_bytes = max(item.layout.size_bytes, item.held_bytes)
    shares: dict[str, int] = {}
    for giver, given_bytes in item.routing.givers.items():
        # An edge's bytes count for the devices that brought the item to it.
        brought = item.inbound.edges.get(giver, {})
        brought = brought if any(brought.values()) else {giver: 1}
        scale = item.file.size_bytes * given_bytes / sealed_bytes / sum(brought.values())
        for name, size_bytes in brought.items():
            if given_bytes and size_bytes:
                credit(shares, name, round(size_bytes * scale))
    return shares


def gateways(local: LocalItems, item: Item) -> list[str]:
    """Return the gateways at which the item's pieces came in."""
    givers = (name for name, size_bytes in item.routing.givers.items() if size_bytes)
    return list({name if name in item.inbound.edges else local.name: None for name in givers})


def delivered(report: ItemReport, receipt: Receipt) -> ItemReport:
    share = report["size"] / max(sum(receipt.carriers.values()), 1) if receipt.files else 1
    return report | {
        "state": "delivered",
        "remaining_s": None,
        "handed_bytes": 0,
        "arrived_bytes": report["size"],
        "carriers": {name: round(share * size) for name, size in receipt.carriers.items()},
        "late": receipt.late,
        "timing": "late" if receipt.late else "on_time" if receipt.on_time else "unknown",
        "problem": None,
    }


def under_way(local: LocalItems) -> list[Item]:
    """The unfinished items that this node sent, or that it receives."""
    return [i for i in local.items.values() if is_listed(local, i)]


def items(local: LocalItems) -> list[ItemReport]:
    """Report on this node's items, the finished ones first."""
    finished = map(plain, local.index.history.find())
    return [*finished, *several(local, listed(under_way(local)))]


def listed(found: list[Item]) -> list[Item]:
    """Return the items to list: all of them, or only the beginning of a very long backlog.

    A backlog is cut only if it is more than the first release could hold.
    """
    if sum(max(item.own.files_left, 1) for item in found) <= MAX_ITEMS:
        return found
    counts = itertools.accumulate(max(item.own.files_left, 1) for item in found)
    return [item for item, count in zip(found, counts, strict=True) if count <= _OF_A_BACKLOG]


def find(local: LocalItems, text: str) -> ItemReport:
    """Report on the one item whose id begins with these digits."""
    return shown(local, Finder(local).by_id(text))


def shown(local: LocalItems, found: Found) -> ItemReport:
    return item(local, found) if isinstance(found, Item) else plain(found)


def explain(local: LocalItems, text: str) -> Explanation:
    """Explain the item with this id or name, even one that this node carries for another."""
    found = Finder(local, carried=True).by_id_or_name(text)
    if isinstance(found, Item):
        return {**item(local, found), **explanation.account(local, found)}
    return {**plain(found), **found["account"]}


def plain(report: ItemReport) -> ItemReport:
    """Return a report from the history in the form in which it is shown."""
    copy = report.copy()
    copy.pop("account", None)
    if report["state"] == "delivered":  # an older version had no evidence for "on time"
        copy.setdefault("timing", "late" if report["late"] else "unknown")
    if cause := report["problem"]:
        copy["problem"] = str(problems.of_hook(cause))
    return copy


def aboard(local: LocalItems) -> list[Aboard]:
    """Sum up what this node holds of other nodes' items, by sender, the largest first."""
    counts: Counter[str] = Counter()
    for item in local.items.values():
        if item.pieces.held and not item.at_source:
            counts[item.source] += item.files
    by_size = sorted(counts, key=lambda name: -local.store.held_bytes[name])
    return [{"sender": n, "items": counts[n], "bytes": local.store.held_bytes[n]} for n in by_size]


def peers(local: LocalItems) -> dict[str, list[PeerReport]]:
    neighbourhood, now = local.statistics.neighbourhood, local.now()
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


def contacts(local: LocalItems) -> dict[str, list[dict[str, str | float]]]:
    rows = local.index.contacts.rows()
    return {"contacts": [{"a": local.name, "b": b, "start": s, "end": e} for b, s, e in rows]}
