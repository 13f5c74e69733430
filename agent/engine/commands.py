"""What a user can ask a node to do with its items. Each gives the item's report."""

from agent.engine import lifecycle, reports
from agent.engine.node import Node
from agent.errors import PackmuleError
from agent.protocol.documents import Cancellation, Headline
from agent.report_types import ItemReport
from agent.security import signatures
from agent.storage.item import Item


def accept(node: Node, item: Item) -> ItemReport:
    lifecycle.accept(node.holdings, item)
    return reports.item(node, item)


def cancel(node: Node, prefix: str) -> ItemReport:
    item = _own_item(node, prefix, "cancel")
    if item.ended != "cancelled":
        lifecycle.end(node.holdings, item, "cancelled")
        cancellation = Cancellation(item.manifest.nonce, item.attempt)
        notice = signatures.sign_notice(node.identity, cancellation)
        node.settlement.settle(Headline(item.id, item.attempt), notice)
    return reports.item(node, item)


def retry(node: Node, prefix: str, **changes: float) -> ItemReport:
    """`changes` are to the item's terms."""
    item = _own_item(node, prefix, "retry")
    terms = item.terms._replace(**changes)
    lifecycle.renew(node.holdings, item, terms, node.clock.now() + terms.lifetime_s)
    return reports.item(node, item)


def _own_item(node: Node, prefix: str, verb: str) -> Item:
    report = reports.find(node, prefix)
    item = node.store.items.get(bytes.fromhex(report["id"]))
    if report["state"] == "delivered":
        raise PackmuleError(f"cannot {verb} {report['name']}: it has been delivered")
    if item is None:
        raise PackmuleError(
            f"cannot {verb} {report['name']}: it is {report['state']} and its copy is gone; "
            "send the file again"
        )
    if not item.at_source:
        raise PackmuleError(f"cannot {verb} {item.name} here: only {item.source} can")
    return item
