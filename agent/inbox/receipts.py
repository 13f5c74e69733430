"""Saying that an item is in the inbox: its report, its events and its signed receipt."""

import logging

from agent.base.report_types import ItemReport
from agent.base.units import format_size
from agent.engine import reports
from agent.engine.node import Node
from agent.inbox import events
from agent.protocol.documents import RECEIPT_RANK, Confirmation, Headline, Receipt, confirmation_id
from agent.security import signatures
from agent.storage.item import Item

log = logging.getLogger(__name__)


def describe(node: Node, item: Item, path: str) -> ItemReport:
    report = reports.last(node.holdings, item)
    delay_s = max(item.terms.lifetime_s - (report["remaining_s"] or 0.0), 0.0)
    return report | {
        "path": path,
        "delay_s": round(delay_s, 1),
        "time": events.timestamp(node),
        "gateways": reports.gateways(node.holdings, item),
    }


def sign(node: Node, item: Item, report: ItemReport, spread: bool = True) -> ItemReport | None:
    """Gives its last report, unless its source is revoked. Nothing is to act on such a file."""
    receipt = Receipt(item.id, report["late"], report["carriers"], expands=True)
    node.index.history.add(report := reports.delivered(report, receipt))
    trusted = not node.trust.shuts_out(node.verifier.member(item.signed.certificate))
    if trusted:
        events.delivered(node, report)
    _count(node, report)
    if item.recipients:
        notice = signatures.sign_notice(node.identity, Confirmation(item.id, receipt.late))
        node.settlement.settle(Headline(confirmation_id(item.id, node.name), RECEIPT_RANK), notice)
        if item.id in node.store.items and node.room.quota_left_bytes(for_others=True) < 0:
            node.holdings.remove(item)  # others await it, but it may not be kept for them
    else:
        _settle(node, receipt, spread)
    log.info(
        "delivered %s (%s, %s), brought by %s",
        report["path"],
        format_size(item.file.size_bytes),
        "late" if receipt.late else "on time",
        ", ".join(receipt.carriers),
    )
    return report if trusted else None


def sign_for_crate(node: Node, crate: Item) -> None:
    """Once each of its files has its own."""
    late, carriers = crate.deadline <= node.clock.now(), reports.carriers(crate)
    _settle(node, Receipt(crate.id, late, carriers, expands=True, files=crate.files))


def totals(node: Node) -> dict[str, int]:
    """Of all deliveries ever."""
    return node.index.facts.get("deliveries", dict[str, int]) or {
        "on_time": 0,
        "late": 0,
        "bytes": 0,
    }


def _settle(node: Node, receipt: Receipt, spread: bool = True) -> None:
    notice = signatures.sign_notice(node.identity, receipt)
    node.settlement.settle(Headline(receipt.item, RECEIPT_RANK), notice, spread)


def _count(node: Node, report: ItemReport) -> None:
    counts = totals(node)
    counts["late" if report["late"] else "on_time"] += 1
    counts["bytes"] += report["size"]
    node.index.facts.set("deliveries", counts)
