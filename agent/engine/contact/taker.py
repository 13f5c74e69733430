"""Taking items from one giver, which may be a peer on a link or a pack on a stick."""

import logging
import math
from collections.abc import Callable
from typing import Protocol

from agent.base.errors import reason
from agent.base.units import format_size
from agent.engine import lifecycle, limits
from agent.engine.gossip.notices import Settlement
from agent.protocol.acceptance import Acceptance, Bid
from agent.protocol.documents import Manifest
from agent.protocol.holder import collects, uses_relays
from agent.protocol.messages import Answer, Offer, Piece, Refusal
from agent.protocol.pieces import PieceSet
from agent.security.certificates import Member, NotAuthenticError
from agent.security.cipher import TAG_BYTES
from agent.security.signatures import piece_is_authentic
from agent.storage import room
from agent.storage.item import Item
from agent.storage.label import Label

STORED = ""
_CLEARING_S = 60.0  # looking for leftovers takes a look at every item, so it is done this rarely

log = logging.getLogger(__name__)


class RefusedError(Exception):
    """An offer is declined. The message goes to the peer."""


class Intake(Protocol):
    """What a node does with the items whose destination it is."""

    def admit(self, item: Item) -> None:
        """Raise unless the offered item is to be taken. A new item gets its name and checksum."""

    def gained(self, item: Item) -> bool:
        """Note that the item has more pieces in the store, and say whether the inbox has work."""

    def is_delivering(self, item: Item) -> bool:
        """Say whether the item's receipt is only moments away."""

    def within_inbox(self, path: str) -> str:
        """Return a delivered file's path, relative to the current inbox if it lies there."""


class ItemTaker:
    """Decides on a giver's offers, and checks and stores the pieces that follow them.

    It sends nothing, so a link and a stick are held to the same rules. Every offer that it has
    answered must be closed. Only the engine's thread may touch it.
    """

    def __init__(
        self,
        settlement: Settlement,
        intake: Intake | None,
        giver: Member,
        correct: Callable[[bytes], object] = lambda _: None,
    ) -> None:
        """`correct` is given each item that has notices which the giver seems to lack."""
        self.settlement, self._trust = settlement, settlement.trust
        self._local = settlement.local
        self._intake, self._peer, self._correct = intake, giver, correct
        self.acceptance = Acceptance(self._local, giver.name)
        self._gained: dict[bytes, int] = {}  # the bytes gained, for each item with an open offer
        self._said: set[str] = set()
        self._completed: list[bytes] = []
        self._cleared_at_s: dict[str, float] = {}  # by source
        self.received_bytes = 0
        self.was_full = False

    def answer(self, offer: Offer, promised_bytes: int = 0) -> Answer:
        """Open an offer and answer it. `promised_bytes` of room are held for the giver's others."""
        self._gained[offer.item] = 0
        self._local.offers[offer.item] += 1
        try:
            answer = self._answer(offer, self._item_for(offer), promised_bytes)
        except NotAuthenticError as error:
            self._warn_once(f"rejected an item from {self._peer.name}: {error}")
            self._local.tallies.count_dropped("forged manifest")
            answer = Answer(offer.item, refusal=str(error)[:200])
        except RefusedError as refusal:
            answer = Answer(offer.item, refusal=str(refusal))
        if answer.refusal == Refusal.FULL:
            self.was_full = True
            self._warn_once(f"no room for all that {self._peer.name} offers: the store is full")
        elif answer.refusal and self._local.is_collector and answer.refusal != Refusal.SETTLED:
            self._warn_once(f"declined an item from {self._peer.name}: {answer.refusal}")
        return answer

    def stop(self) -> None:
        for item_id in list(self._gained):
            self.close(item_id)

    @property
    def owes_receipt(self) -> bool:
        """Whether a receipt is about to be signed for an item that this peer has completed.

        Such a receipt is worth the peer's waiting for.
        """
        while self._completed and self._intake:
            item = self._local.items.get(self._completed[-1])
            if item and self._intake.is_delivering(item):
                return True
            self._completed.pop()
        return False

    def close(self, item_id: bytes) -> None:
        local = self._local
        self.acceptance.close(item_id)
        size_bytes, item = self._gained.pop(item_id), local.items.get(item_id)
        local.offers[item_id] -= 1
        if not local.offers[item_id]:
            del local.offers[item_id]
            if item and item.is_hollow:
                local.remove(item)
        if item and size_bytes:
            local.news.ready.add(item_id)
            if self._intake and local.is_destination(item):
                self._completed.append(item_id)
            level = logging.DEBUG if local.is_gateway else logging.INFO
            size, giver = format_size(size_bytes), self._peer.name
            log.log(level, "%s: took %s from %s", item.label, size, giver)

    def _item_for(self, offer: Offer) -> Item:
        local, now = self._local, self._local.now()
        manifest, source = self._trust.verifier.manifest(offer.item, offer.manifest)
        if self.settlement.is_over(offer.item, manifest.attempt, manifest.to):
            self._correct(offer.item)
            raise RefusedError(Refusal.SETTLED)
        if self._trust.discards(source):
            raise RefusedError("its source is revoked")
        if local.index.card.refusal:
            raise RefusedError(Refusal.BUSY)
        if source.name == local.name:
            raise RefusedError("this node is the source")
        told_s = offer.remaining_s if offer.left_s is None else offer.left_s
        deadline = now + manifest.remaining_s(told_s)
        item = local.items.get(offer.item)
        offered = Item(offer.item, source.name, deadline, offer.manifest, active_at=now)
        offered.timed_at = now if offer.timed else None
        offered.manifest = manifest  # this saves decoding it again
        if item is None and offered.recipients and self.settlement.recall(offered):
            self._correct(offer.item)
        if not collects(local, offered):
            offered.drop_late, offered.routing.favoured = manifest.drop_late, offer.owed
            if not offered.travels(now):
                raise RefusedError(Refusal.EXPIRED)
            if not uses_relays(offered.terms, offered.recipients):
                raise RefusedError("it is not for relays")
        if item is None:
            return self._admit(offered)
        if not _same_content(item.manifest, manifest):
            raise NotAuthenticError("its source has signed two different items under one id")
        renewed = manifest.attempt > item.attempt
        if item.declined or (item.ended and not renewed):
            raise RefusedError((item.declined or item.problem or item.ended)[:200])
        if renewed:
            if not limits.bulk_fits(offered, local.items.values()):
                raise RefusedError(Refusal.FULL)
            item.renew(offer.manifest, deadline)
            item.timed_at = offered.timed_at
            local.news.renewed.add(item.id)
            local.store.save(item)
        elif manifest.attempt == item.attempt:
            self._hear_time_left(item, offered)
        if self._intake and local.is_destination(item):
            self._intake.admit(item)
        return item

    def _hear_time_left(self, item: Item, offered: Item) -> None:
        """The source knows best. But a count that has a gap can only have too much time left."""
        is_from_source, is_timed = self._peer.name == item.source, offered.timed_at is not None
        if self._local.is_destination(item) and not (is_from_source and is_timed):
            item.deadline = min(item.deadline, offered.deadline)
            item.timed_at = offered.timed_at if is_timed else item.timed_at
        elif is_from_source:
            item.deadline, item.timed_at = offered.deadline, offered.timed_at

    def _admit(self, item: Item) -> Item:
        local = self._local
        if not self._has_place(item):
            now_s = local.clock.running_s()
            if now_s - self._cleared_at_s.get(item.source, -math.inf) < _CLEARING_S:
                raise RefusedError(Refusal.FULL)
            self._cleared_at_s[item.source] = now_s
            lifecycle.clear_leftovers(local, item.source)
            if not self._has_place(item):
                raise RefusedError(Refusal.FULL)
        if self._intake and local.is_destination(item):
            self._intake.admit(item)
        elif local.is_edge:
            item.file.size_bytes = max(item.layout.size_bytes - TAG_BYTES * item.layout.pieces, 0)
        if self.acceptance.has_no_room(item):
            raise RefusedError(Refusal.FULL)
        local.store.add(Label(item))
        return item

    def _has_place(self, item: Item) -> bool:
        local = self._local
        return (
            len(local.items) < room.MAX_ITEMS
            and local.store.counts[item.source] < limits.MAX_ITEMS_OF_PEER
            and limits.bulk_fits(item, local.items.values())
        )

    def _answer(self, offer: Offer, item: Item, promised_bytes: int) -> Answer:
        local, layout = self._local, item.layout
        if item.id in local.collected:
            item.pieces.arrived |= local.collected[item.id] & layout.symbols
        self._take_advice(offer, item)
        pieces = offer.pieces & layout.symbols
        bid = Bid(pieces, offer.arrived, offer.grant, offer.owed, offer.next_piece)
        bid = bid if offer.manifest == item.signed else bid.outdated()
        return self.acceptance.answer(item, bid, promised_bytes)

    def _take_advice(self, offer: Offer, item: Item) -> None:
        """Keep the plan that comes with an offer, and an edge's account of who brought the item."""
        plan, edges = offer.plan or item.routing.plan, item.inbound.edges
        if self._peer.is_edge and offer.carriers != edges.get(self._peer.name, {}):
            edges = edges | {self._peer.name: offer.carriers}
        if (plan, edges) != (item.routing.plan, item.inbound.edges):
            if not self._local.names.claim(item.id, limits.names_in(plan, *edges.values())):
                plan = item.routing.plan
                edges = {name: item.inbound.edges.get(name, {}) for name in edges}
            item.routing.plan, item.inbound.edges = plan, edges
            self._local.store.save(item)

    def keep(self, item: Item, number: int, piece: Piece) -> str:
        """Store a piece of an open offer. Returns why it was not stored, if it was not."""
        local = self._local
        source = self._trust.verifier.member(item.signed.certificate)
        if not piece_is_authentic(source, item.id, number, piece.data, piece.signature):
            self._warn_once(f"{item.label}: rejected a piece from {self._peer.name}: bad signature")
            local.tallies.count_dropped(Refusal.BAD_SIGNATURE)
            return Refusal.BAD_SIGNATURE
        if item.declined:
            return item.declined
        if number in local.lent_of(item.id):
            return Refusal.BUSY
        one = PieceSet(1 << number)
        if number in item.pieces.held or self.acceptance.arrived(item, one):
            return STORED
        if not self.acceptance.make_room(item, len(piece.data)):
            return Refusal.FULL
        try:
            local.store.write_piece(item, number, piece.signature, piece.data)
        except OSError as error:
            self._warn_once(f"cannot store pieces: {reason(error)}")
            return Refusal.FULL
        item.inbound.longest_gap_s = max(item.inbound.longest_gap_s, local.now() - item.active_at)
        local.news.arriving.add(item.id)
        self.acceptance.took(item, one, (one,) * piece.splits)
        self._gained[item.id] += len(piece.data)
        self.received_bytes += len(piece.data)
        local.tallies.totals["received_bytes"] += len(piece.data)
        return STORED

    def _warn_once(self, message: str) -> None:
        if message not in self._said and len(self._said) < 32:
            self._said.add(message)
            log.warning("%s", message)


def _same_content(one: Manifest, other: Manifest) -> bool:
    return (one.layout, one.envelope) == (other.layout, other.envelope)
