"""The giving side's rules: which offers to open, which pieces go, and what the answers mean."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from agent.protocol import selection
from agent.protocol.acceptance import Acceptance, lead_at_once
from agent.protocol.holder import Holder, Ledger, Peer, collects
from agent.protocol.messages import Answer, Refusal
from agent.protocol.offer_queue import OfferQueue
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.protocol.turns import IN_TIME, Turn, Urgency
from agent.routing.base import Decision, NodeView, Reason, Why

_REPEAT = 4
_WORTH_ANOTHER_TRY = (Refusal.FULL, Refusal.BUSY, Refusal.BAD_SIGNATURE)


@dataclass(eq=False)
class Offered:
    id: bytes
    urgency: Urgency
    attempt: int
    decision: Decision
    pieces: PieceSet
    lent: PieceSet
    left_bytes: float  # what is left of the amount decided, where more than that was offered
    last: PieceSet  # pieces said to be at another gateway, and so sent only after the rest
    hands_in: bool  # the offer is to a gateway, where the item's way ends
    next_piece: int  # the item's `next_piece` when the offer was opened
    skipped: PieceSet = NO_PIECES
    # These count acknowledged or not, since a short contact may end before any is.
    sent_bytes: int = 0
    moved_bytes: int = 0
    kept_bytes: int = 0  # the part of `moved_bytes` that the peer had already
    lead_bytes: int = 0  # how much of the lead has gone
    refusal: str = ""
    stopped: bool = False
    again: bool = False  # something changed meanwhile, so the item is due another decision


class Offers(Generic[Ledger]):
    """The giving side of one contact: it opens offers to one peer, and records what they move.

    An item has at most one open offer here. Pieces that are lent to an offer are kept from other
    relays until it closes or gives way. It does no I/O. In the daemon, only the engine's thread may
    touch it.
    """

    def __init__(
        self,
        holder: Holder[Ledger],
        peer: Peer,
        view: Callable[[], NodeView],
        taking: Acceptance[Ledger],
    ) -> None:
        """`view` returns the view of the peer, and `taking` is the contact's other direction."""
        self._taking = taking
        self._holder = holder
        self._peer = peer
        self.queue = OfferQueue(holder, peer, view)
        self.open: dict[bytes, Offered] = {}
        # Items that wait for pieces on offer to another peer.
        self._blocked: dict[bytes, PieceSet] = {}
        self._served: set[bytes] = set()  # items that have had their share of this contact

    def consider(self, item_id: bytes) -> None:
        """Have an item decided on, because it is new or has changed."""
        if item_id in self.open:
            self.open[item_id].again = True
        elif item := self._holder.items.get(item_id):
            self.queue.add(item)

    def passes_on_at_once(self, peer_at_gateway: bool) -> bool:
        """Say whether pieces go on to this peer as they come in.

        They do so towards a gateway. For any other peer they wait until a handover is over.
        """
        return self._peer.is_gateway or peer_at_gateway

    def forget(self, item_id: bytes) -> None:
        """Forget an item that has gone, since a session may outlast any number of them."""
        self._served.discard(item_id)
        self._blocked.pop(item_id, None)
        self.queue.forget(item_id)

    def review(self, afresh: bool = False) -> None:
        """Decide again on items that have had no share; `afresh`, on all, whatever is under way."""
        if afresh:
            self._served.clear()
            for offered in self.open.values():
                offered.stopped = offered.again = True
        leading = self._holder.policy.codes  # the lead can come with no piece, and so unannounced
        for item in self._holder.items.values():
            due = item.id not in self._served or (leading and item.routing.lead_bytes > 0)
            if due and item.id not in self.open:
                self.queue.add(item)

    @property
    def waits_for_others(self) -> bool:
        return bool(self._blocked or self.queue.deferred)

    def unblock(self) -> None:
        for item_id in [i for i in self.queue.deferred if i not in self._holder.promises]:
            self.queue.deferred.remove(item_id)
            self.consider(item_id)
        for item_id, pieces in list(self._blocked.items()):
            if not pieces <= self._holder.lent_of(item_id):
                del self._blocked[item_id]
                self.consider(item_id)

    def is_due(self, backlogged: bool) -> bool:
        """Say whether to open the next offer now.

        Offers run just ahead of the pieces, except that an urgent item may jump the queue.
        """
        if (taken_bytes := self._taking.count_on_time()) and self.queue.has_late:
            self._holder.owe(taken_bytes)
        upcoming = self.queue.peek()
        if upcoming is None or self._must_wait(upcoming):
            return False
        return not backlogged or all(upcoming < offered.urgency for offered in self.open.values())

    def open_next(self) -> Offered | None:
        """Open an offer for the first item in the queue, which must have been decided.

        Returns None if nothing of it goes.
        """
        if not (popped := self.queue.pop()) or not self._holder.may_go(popped[0], self._peer):
            return None
        holder, (item, urgency, decision) = self._holder, popped
        elsewhere, codes = holder.lent_of(item.id), holder.policy.codes
        if collects(self._peer, item):
            chosen = selection.for_gateway(item, elsewhere, codes)
        else:
            chosen = selection.for_relay(item, decision, elsewhere, codes, holder.view().at_gateway)
            if elsewhere and item.layout.bytes_in(chosen.pieces) < decision.size_bytes:
                self._blocked[item.id] = elsewhere
                holder.contested.add(item.id)
            if chosen.lent:
                holder.lent[item.id] = elsewhere | chosen.lent
        if chosen.pieces:
            item.offers_made += 1
            self._promise(item.id, decision, decision.size_bytes)
            as_it_is = item.pieces.arrived, collects(self._peer, item), item.pieces.next_piece
            offered = Offered(item.id, urgency, item.attempt, decision, *chosen, *as_it_is)
            self.open[item.id] = offered
        return self.open.get(item.id)

    def on_answer(self, answer: Answer) -> None:
        """Record the peer's answer.

        What the peer had already counts as a handover only if this node still answered for it.
        """
        offered, kept = self.open[answer.item], NO_PIECES
        if item := self._holder.items.get(answer.item):
            pieces, copies = item.pieces, offered.decision.max_splits
            own = item.supply - pieces.handed if copies else pieces.not_passed_on
            kept = (answer.kept & own & offered.lent) - answer.arrived
            lead_bytes = lead_at_once(offered.decision.lead_bytes, answer, item.layout)
            self._pass_lead(item, offered, lead_bytes)
        self.record(offered, kept, answer.arrived, answer.refusal)
        offered.kept_bytes = offered.moved_bytes

    def left(self, item: Ledger, unsent: PieceSet) -> PieceSet:
        """Return those of the wanted pieces that are still to go."""
        offered = self.open[item.id]
        turn, late = offered.urgency.turn, item.deadline <= self._holder.now()
        if (late and turn in IN_TIME) or self._must_wait(offered.urgency):
            offered.stopped = offered.again = True
        if offered.stopped or offered.left_bytes <= 0 or not self._holder.may_go(item, self._peer):
            return NO_PIECES
        spent = item.pieces.spent(offered.decision.max_splits)
        return (unsent & item.supply) - offered.skipped - spent

    def foremost(self, item: Ledger, left: PieceSet) -> PieceSet:
        return item.pieces.rarest(left - self.open[item.id].last or left)

    def sending(self, item: Ledger, pieces: PieceSet) -> None:
        """Count pieces as they leave.

        A copy counts at once, so that this node's other contacts take other pieces.
        """
        offered = self.open[item.id]
        offered.sent_bytes += (size_bytes := item.layout.bytes_in(pieces))
        offered.left_bytes -= size_bytes
        if offered.decision.max_splits:
            item.pieces.split(pieces)

    def record(self, offered: Offered, taken: PieceSet, arrived: PieceSet, refusal: str) -> None:
        """Record that the peer has made `taken` durable, and says `arrived` is at the gateway."""
        holder, at_gateway = self._holder, offered.hands_in
        # A relay is believed only about the pieces that it was offered.
        arrived = arrived | taken if at_gateway else arrived & offered.pieces
        offered.skipped |= arrived
        offered.refusal = refusal or offered.refusal
        if (item := holder.items.get(offered.id)) is None:
            return
        holder.hear_of_arrival(item, arrived)
        if taken:
            offered.moved_bytes += (size_bytes := item.layout.bytes_in(taken))
            self.queue.count_turn(item, offered.urgency.turn, size_bytes)
            self._pass_lead(item, offered, size_bytes)
            left_bytes = offered.decision.size_bytes - offered.moved_bytes
            self._promise(item.id, offered.decision, left_bytes)
            holder.hand_over(item, self._peer.name, offered.decision, taken)
            if offered.attempt == item.attempt and not at_gateway:
                item.pieces.handed |= taken & item.supply
                item.pieces.next_piece = taken.bits.bit_length()
            if offered.decision.max_splits:
                self._take_back(offered, taken & offered.lent)  # they now count as paid

    def give_way(self, offered: Offered, in_flight: PieceSet) -> None:
        """Stop an offer whose peer has stalled, and free its unsent pieces for those that wait."""
        self._take_back(offered, offered.lent - in_flight)
        self._promise(offered.id, offered.decision, 0)
        self._holder.contested.discard(offered.id)
        offered.stopped = offered.again = True

    def _take_back(self, offered: Offered, pieces: PieceSet) -> None:
        offered.lent -= pieces
        if left := self._holder.lent.pop(offered.id, NO_PIECES) - pieces:
            self._holder.lent[offered.id] = left
        elif offered.id not in self._holder.promises:
            self._holder.contested.discard(offered.id)

    def close(self, offered: Offered) -> bool:
        """Close an offer, and say whether to consider the item again in a while."""
        del self.open[offered.id]
        self._promise(offered.id, offered.decision, 0)
        self._take_back(offered, offered.lent)
        if (item := self._holder.items.get(offered.id)) is None:
            return False
        self._served.add(item.id)
        # Now and then the same part goes again, or two devices that are visited in turn could each
        # get their own half for ever.
        now = self._holder.now()
        if len(item.recipients) > 1 and zlib.crc32(repr(now).encode()) % _REPEAT == 0:
            item.pieces.next_piece = offered.next_piece
        if offered.sent_bytes and not offered.hands_in:
            self._holder.defer_next_turn(item, offered.sent_bytes)
        if offered.refusal == Refusal.FULL and not offered.hands_in:
            self._turned_away(item, offered)
        if offered.moved_bytes:
            self.queue.gave(offered.decision, offered.moved_bytes)
        elif offered.refusal == Refusal.FULL:
            self.queue.deferred.discard(item.id)
            # Do not retry at once, or full peers would wake each other without a pause.
            self._blocked.pop(item.id, None)
            offered.again = False
        if offered.again:
            self.queue.add(item)
            return False
        # Room may appear, a read may go better, and a gateway that has sent no receipt may have
        # lost a piece.
        return offered.hands_in or offered.refusal in _WORTH_ANOTHER_TRY

    def end(self) -> None:
        """Note that the contact is over. If it was with a gateway, the wait for receipts begins."""
        for item in filter(None, map(self._holder.items.get, self._served)):
            if collects(self._peer, item) and item.at_source:
                item.active_at = self._holder.now()

    def _turned_away(self, item: Ledger, offered: Offered) -> None:
        if not offered.moved_bytes:
            left_s = item.deadline - self._holder.now()
            item.routing.pass_over(self._peer.name, left_s, Why(Reason.FULL))
        if offered.urgency.turn == Turn.LATE:  # the relay's load counts only once in a contact
            self._holder.turned_away(self.queue.came_with_bytes)
            self.queue.came_with_bytes = 0

    def _must_wait(self, urgency: Urgency) -> bool:
        """Say whether an item of this urgency must wait for a better use of the link.

        Transfers in either direction count, since the two share one radio.
        """
        if urgency.turn <= Turn.ON_TIME or not self._holder.shares_links:
            return False
        going = (o.urgency[:2] for o in self.open.values() if o.urgency.turn != Turn.OWED)
        return any(other < urgency[:2] for other in (*going, *self._taking.coming.values()))

    def _promise(self, item_id: bytes, decision: Decision, size_bytes: int) -> None:
        promises = self._holder.promises.pop(item_id, {})
        promises.pop(self._peer.name, None)
        if size_bytes > 0 and self._holder.policy.codes:
            promises[self._peer.name] = decision._replace(size_bytes=size_bytes)
        if promises:
            self._holder.promises[item_id] = promises

    def _pass_lead(self, item: Ledger, offered: Offered, size_bytes: int) -> None:
        left_bytes = offered.decision.lead_bytes - offered.lead_bytes
        offered.lead_bytes += (size_bytes := min(size_bytes, left_bytes))
        item.routing.lead_bytes = max(item.routing.lead_bytes - size_bytes, -item.layout.size_bytes)
