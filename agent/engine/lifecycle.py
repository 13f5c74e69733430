"""The life of an item on a node, apart from contacts: sent, cancelled, retried or out of time."""

import dataclasses
import itertools
import logging

from agent.engine import gossip, reports
from agent.engine.node import Node
from agent.errors import PackmuleError
from agent.protocol.documents import Cancellation, Headline
from agent.report_types import ItemReport as Report
from agent.routing.terms import Terms
from agent.security import signatures
from agent.storage.item import Item
from agent.units import format_duration, format_size

KEEP_ENDED_S = 86400.0  # so that `retry` can undo a cancellation or an expiry
KEEP_PARTIAL_S = 30 * 86400.0  # at a gateway, past the deadline and idle: the source may still come
_LEAST_PATIENCE_S = 30.0
_RENEWED_AT_ONCE = 32

log = logging.getLogger(__name__)


def accept(node: Node, item: Item) -> Report:
    del node.uploading[item.id]
    item.deadline = node.clock.now() + item.manifest.lifetime_s
    node.store.add(item)
    node.news.ready.add(item.id)
    due = format_duration(item.manifest.lifetime_s)
    log.info("%s: queued %s, due in %s", item.label, format_size(item.size_bytes), due)
    return reports.item(node, item)


def cancel(node: Node, prefix: str) -> Report:
    item = _own_item(node, prefix, "cancel")
    if item.ended != "cancelled":
        end(node, item, "cancelled")
        manifest = item.manifest
        notice = signatures.sign_notice(
            node.identity, Cancellation(manifest.nonce, manifest.attempt)
        )
        gossip.settle(node, Headline(item.id, manifest.attempt), notice)
    return reports.item(node, item)


def retry(node: Node, prefix: str, **changes: float) -> Report:
    """`changes` are to the item's terms."""
    item = _own_item(node, prefix, "retry")
    terms = item.terms._replace(**changes)
    renew(node, item, terms, node.clock.now() + terms.lifetime_s)
    return reports.item(node, item)


def renew(node: Node, item: Item, terms: Terms, deadline: float) -> None:
    """Sign the next attempt at one of this node's items."""
    attempt = max(item.manifest.attempt, node.store.notices.rank(item.id)) + 1
    manifest = dataclasses.replace(item.manifest, attempt=attempt, **terms._asdict())
    if item.ended:
        item.problem = ""
    item.renew(signatures.sign(node.identity, manifest), deadline)
    node.store.save(item)
    node.store.relabel(item)
    node.news.ready.add(item.id)
    node.news.renewed.add(item.id)
    due = format_duration(deadline - node.clock.now())
    log.info("%s: queued again, due in %s", item.label, due)


def outbid_cancellation(node: Node, item: Item) -> None:
    """A cancellation that the source has forgotten may have been undone since. So it goes on."""
    if not item.ended and node.store.notices.rank(item.id) >= item.manifest.attempt:
        renew(node, item, item.terms, item.deadline)


def renew_overdue(node: Node) -> None:
    """Begin afresh where a gateway is said to have pieces, and yet no receipt comes.

    That gateway may be an edge that is lost, or it may have had to drop them. At a gateway there
    is no need: a source sends whatever that one asks for.
    """
    if not node.neighbourhood.at_gateway:
        overdue = (i for i in node.store.items.values() if i.at_source and _is_overdue(node, i))
        for item in list(itertools.islice(overdue, _RENEWED_AT_ONCE)):
            log.info("%s: its receipt is overdue", item.label)
            renew(node, item, item.terms, item.deadline)


def _is_overdue(node: Node, item: Item) -> bool:
    """Once later word has come from a gateway, or half of the time that was left has gone.

    For the first, it also waits as long as the item took to get this far. That doubles the wait
    each time round, so a collector that is away for long causes few attempts.
    """
    now = node.clock.now()
    if not item.arrived or item.ended or item.deadline <= now:
        return False
    patience_s = (item.deadline - item.active_at) / 2
    if node.neighbourhood.news_at > item.active_at:
        age_s = item.active_at - (item.deadline - item.manifest.lifetime_s)
        patience_s = min(max(age_s, _LEAST_PATIENCE_S), patience_s)
    if now - item.active_at <= patience_s:
        return False
    return not (
        item.lacking_bytes and (item.budget > 0 if node.policy.codes else item.not_passed_on)
    )


def expire(node: Node) -> None:
    now = node.clock.now()
    for item in [i for i in node.store.items.values() if i.is_hollow and i.id not in node.offers]:
        node.remove(item)  # a crash came before the offer closed
    for item in [i for i in node.store.items.values() if i.deadline <= now or i.ended]:
        if not node.owns(item):
            if not node.identity.is_gateway or _abandoned(node, item, now):
                node.discard(item, "deadline passed")
        elif item.ended:
            if item.ended_at + KEEP_ENDED_S <= now:
                purge(node, item)
        elif item.drop_late:
            end(node, item, "expired")


def _abandoned(node: Node, item: Item, now: float) -> bool:
    """An edge keeps pieces until the collector has either taken them or declined them for good."""
    idle_s = now - max(item.deadline, item.active_at)
    owed = item.held and not item.declined if node.identity.is_edge else item.is_whole
    return idle_s >= KEEP_PARTIAL_S and not owed


def end(node: Node, item: Item, state: str) -> None:
    item.ended, item.ended_at = state, node.clock.now()
    node.store.save(item)
    node.store.relabel(item)
    log.info("%s: %s", item.label, state)


def purge(node: Node, item: Item) -> None:
    node.store.history.add(reports.last(node, item) | {"remaining_s": None, "problem": None})
    node.discard(item, item.ended)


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
    if not node.owns(item):
        raise PackmuleError(f"cannot {verb} {item.name} here: only {item.source} can")
    return item
