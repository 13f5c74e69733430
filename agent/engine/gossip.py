"""Receipts and cancellations: spreading them, and acting on them."""

import dataclasses
import logging
from collections.abc import Iterable

from agent import schema
from agent.engine import limits, reports
from agent.engine.node import Node
from agent.protocol.documents import RECEIPT_RANK, Headline, Notice, Receipt
from agent.protocol.messages import MAX_HEADLINES, MAX_NOTICES, Ask, Headlines, Notices
from agent.protocol.session import Session
from agent.security.certificates import NotAuthenticError
from agent.storage.notices import KEPT_ON_DEVICES
from agent.storage.sent import Fate
from agent.units import format_size

_RECENT = 256  # announced to every peer; older ones only to peers that list the item
_RECENT_FOR_EDGES = 4096  # which may have been cut off for long, and must answer for the collector
_MAX_AWAITED = 4096

log = logging.getLogger(__name__)


def settle(node: Node, headline: Headline, notice: Notice) -> None:
    """Record an authentic notice, and let go of the item that it ends."""
    store = node.store
    if headline.rank <= store.notices.rank(headline.item):
        return
    if headline.rank < RECEIPT_RANK:
        _cancel(node, headline, notice)
        return
    store.notices.add_receipt(headline, notice)
    _spread(node, headline)
    item = store.items.get(headline.item)

    # An item that was given up may still have been delivered by relays.
    own = [reports.last(node, item)] if item and node.owns(item) else []
    for report in own or store.history.find(headline.item.hex()):
        receipt = schema.unpack(Receipt, notice.document.body)
        store.history.add(reports.delivered(report, receipt))
        if own:
            log.info("%s (%s): delivered", report["id"][:8], report["name"])
    if item and item.origin:  # the receipt itself may be shed before the outbox looks
        sent = store.sent.get(item.origin.name)
        if sent and sent.item == item.id:
            store.sent.put({item.origin.name: dataclasses.replace(sent, fate=Fate.DELIVERED)})
    if item:
        if not own and not node.identity.is_gateway:
            log.info("%s: has its receipt; freed %s", item.label, format_size(item.held_bytes))
        node.remove(item)


def _cancel(node: Node, headline: Headline, notice: Notice) -> None:
    signer = node.verifier.member(notice.document.certificate).name
    if signer in node.revoked or len(notice.document.body) > limits.MAX_CANCELLATION_BYTES:
        node.count_dropped("refused cancellation", 1)
        return
    own, item = signer == node.name, node.store.items.get(headline.item)
    kept = KEPT_ON_DEVICES if own else limits.MAX_CANCELLATIONS_OF_PEER
    crowded = node.store.notices.add_cancellation(headline, notice, signer, kept)
    if item or not crowded:  # or a flood could go round and round, new to each node every time
        _spread(node, headline)
    if item and not own and item.manifest.attempt <= headline.rank:
        node.discard(item, "cancelled")


def _spread(node: Node, headline: Headline) -> None:
    node.news.headlines.append(headline)
    node.awaited.pop(headline.item, None)
    node.collected.pop(headline.item, None)


class Gossip:
    """One contact's exchange of notices: Headlines → Ask → Notices."""

    def __init__(self, node: Node, session: Session, peer: str) -> None:
        self._node = node
        self._notices = node.store.notices
        self._session = session
        self._peer = peer
        self._noted = 0

    def announce(self, headlines: list[Headline]) -> None:
        for start in range(0, len(headlines), MAX_HEADLINES):
            self._session.send(Headlines(tuple(headlines[start : start + MAX_HEADLINES])))

    def announce_recent(self, to_edge: bool) -> None:
        """An edge gets the oldest first, so that its own newest are the collector's."""
        newest = self._notices.newest
        self.announce(newest(_RECENT_FOR_EDGES)[::-1] if to_edge else newest(_RECENT))

    def announce_ended(self, attempts: Iterable[tuple[bytes, int]]) -> None:
        """Tell the peer which of its items are over, and note the rest, to ask the gateway."""
        node, ended = self._node, []
        for item, attempt in attempts:
            if (rank := self._notices.rank(item)) >= attempt:
                ended.append(Headline(item, rank))
            elif self._noted < _MAX_AWAITED // 2 and not node.identity.is_collector:
                self._noted += 1
                node.awaited.pop(item, None)
                node.awaited[item] = None
                node.news.awaited.append(item)
        while len(node.awaited) > _MAX_AWAITED:
            del node.awaited[next(iter(node.awaited))]
        self.announce(ended)

    def ask(self, items: list[bytes]) -> None:
        for start in range(0, len(items), MAX_HEADLINES):
            self._session.send(Ask(tuple(items[start : start + MAX_HEADLINES])))

    def on_headlines(self, message: Headlines) -> None:
        self.ask([item for item, rank in message.headlines if rank > self._notices.rank(item)])

    def tell(self, items: Iterable[bytes]) -> None:
        found = [notice for item in items if (notice := self._notices.get(item))]
        for start in range(0, len(found), MAX_NOTICES):
            self._session.send(Notices(tuple(found[start : start + MAX_NOTICES])))

    def on_notices(self, message: Notices) -> None:
        for notice in message.notices:
            try:
                headline = self._node.verifier.notice(notice)
            except NotAuthenticError as error:
                log.warning("rejected a %s from %s: %s", notice.kind, self._peer, error)
                self._node.count_dropped("forged notice", 1)
                return  # one warning for the message is enough
            if headline is not None:
                settle(self._node, headline, notice)
