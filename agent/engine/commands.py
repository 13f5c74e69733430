"""What a user can ask a node to do with its items. A `text` is an id, or a file's name."""

from collections.abc import Iterable

from agent.base.errors import PackmuleError
from agent.base.report_types import ItemReport, Refusal
from agent.engine import lifecycle, reports
from agent.engine.node import Node
from agent.engine.reports.finding import Finder
from agent.protocol.documents import Cancellation, Headline
from agent.security import signatures
from agent.storage.item import Item


def accept(node: Node, item: Item) -> ItemReport:
    lifecycle.accept(node.holdings, item)
    return reports.item(node, item)


def cancel(node: Node, text: str) -> ItemReport:
    found = _own_item(Finder(node), text, "cancel")
    crate = node.store.items.get(found.crate)
    item = node.crates.take_out(found)
    if crate and crate.has_left:  # the other files go again, without it
        _recall(node, crate)
    if item is None:
        lifecycle.forget_crated(node.holdings, found)
        return reports.find(node, found.id.hex())
    if item.ended != "cancelled":
        node.holdings.give_up(item, "cancelled")
        _recall(node, item)
    return reports.item(node, item)


def _recall(node: Node, item: Item) -> None:
    notice = signatures.sign_notice(node.identity, Cancellation(item.manifest.nonce, item.attempt))
    node.settlement.settle(Headline(item.id, item.attempt), notice)


def retry(node: Node, text: str, **changes: float) -> ItemReport:
    """`changes` are to the item's terms."""
    item = _own_item(Finder(node), text, "retry")
    if retried := retry_each(node, [item.id.hex()], **changes):
        return retried[0]
    raise PackmuleError(f"cannot retry {item.name}: its stored copy is damaged; send it again")


def retry_each(node: Node, ids: Iterable[str], **changes: float) -> list[ItemReport]:
    """Of ids from `late` or `to_retry`. An item that has gone since then is left out."""
    found = (node.store.find(bytes.fromhex(each)) for each in ids)
    items = list(filter(None, map(node.crates.take_out, filter(None, found))))
    return reports.several(node, [each for item in items for each in _retry(node, item, changes)])


def _retry(node: Node, item: Item, changes: dict[str, float]) -> list[Item]:
    terms = item.terms._replace(**changes)
    if item.crate_key and (made := node.crates.retry_late(item, terms)) is not None:
        return made
    item.renewals = 0
    lifecycle.renew(node.holdings, item, terms, node.clock.now() + terms.lifetime_s)
    return [item]


def late(node: Node) -> list[str]:
    """The ids of this node's own late items."""
    own = (item for item in node.store.items.values() if item.at_source)
    return [item.id.hex() for item in own if reports.state(node, item) == "late"]


def to_retry(node: Node, texts: Iterable[str]) -> tuple[list[str], list[Refusal]]:
    """The ids of the items that are meant, each once; and why the other texts will not do."""
    finder, ids = Finder(node), []
    refused: list[Refusal] = []
    for text in dict.fromkeys(texts):
        try:
            ids.append(_own_item(finder, text, "retry").id.hex())
        except PackmuleError as error:
            refused.append({"item": text, "error": str(error)})
    return list(dict.fromkeys(ids)), refused


def _own_item(finder: Finder, text: str, verb: str) -> Item:
    found = finder.by_id_or_name(text)
    if isinstance(found, Item):
        if found.crated and not found.crate:
            raise PackmuleError(f"that is a crate of {found.name}: {verb} each by its own id")
        if not found.at_source:
            raise PackmuleError(f"cannot {verb} {found.name} here: only {found.source} can")
        return found
    if found["state"] == "delivered":
        raise PackmuleError(f"cannot {verb} {found['name']}: it has been delivered")
    raise PackmuleError(
        f"cannot {verb} {found['name']}: it is {found['state']} and its copy is gone; "
        "send the file again"
    )
