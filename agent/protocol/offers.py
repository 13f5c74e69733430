"""The giving side's rules: which offers to open, which pieces go, and what the answers mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from agent.protocol import selection
from agent.protocol.holder import Holder, Ledger, Peer
from agent.protocol.messages import Answer, Refusal
from agent.protocol.offer_queue import OfferQueue, Urgency
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.routing.base import Decision, NodeView

_WORTH_ANOTHER_TRY = (Refusal.FULL, Refusal.BUSY, Refusal.BAD_SIGNATURE)


@dataclass(eq=False)
class Offered:
    id: bytes
    urgency: Urgency
    attempt: int
    decision: Decision
    pieces: PieceSet
    lent: PieceSet
    left_bytes: float  # of the amount decided, where more than that was offered
    last: PieceSet  # said to be at another gateway, and so sent only after the rest
    skipped: PieceSet = NO_PIECES
    moved_bytes: int = 0
    refusal: str = ""
    stopped: bool = False
    again: bool = False  # something changed meanwhile, so the item is due another decision


class Offers(Generic[Ledger]):
    """One direction of one contact."""

    def __init__(self, holder: Holder[Ledger], peer: Peer, view: Callable[[], NodeView]) -> None:
        self._holder = holder
        self._peer = peer
        self.queue = OfferQueue(holder, peer, view)
        self.open: dict[bytes, Offered] = {}
        self.blocked: dict[bytes, PieceSet] = {}  # wait for pieces on offer to another peer
        self._served: set[bytes] = set()  # have had their share of this contact

    def consider(self, item_id: bytes) -> None:
        """The item is new, or has changed."""
        if item_id in self.open:
            self.open[item_id].again = True
        elif item := self._holder.items.get(item_id):
            self.queue.add(item)

    def passes_on_at_once(self, peer_at_gateway: bool) -> bool:
        """Towards a gateway pieces go on as they come in; others wait until a handover is over."""
        return self._peer.is_gateway or peer_at_gateway

    def forget(self, item_id: bytes) -> None:
        """The item has gone, and a session may outlast any number of them."""
        self._served.discard(item_id)
        self.blocked.pop(item_id, None)
        self.queue.forget(item_id)

    def review(self, afresh: bool = False) -> None:
        """Decide again on items that have had no share; `afresh`, on all, whatever is under way."""
        if afresh:
            self._served.clear()
            for offered in self.open.values():
                offered.stopped = offered.again = True
        for item in self._holder.items.values():
            if item.id not in self._served and item.id not in self.open:
                self.queue.add(item)

    def unblock(self) -> None:
        for item_id, pieces in list(self.blocked.items()):
            if not pieces <= self._holder.lent_of(item_id):
                del self.blocked[item_id]
                self.consider(item_id)

    def is_due(self, backlogged: bool) -> bool:
        """Offers run just ahead of the pieces, except that an urgent item may jump the queue."""
        upcoming = self.queue.peek()
        return upcoming is not None and (
            not backlogged or all(upcoming < offered.urgency for offered in self.open.values())
        )

    def open_next(self) -> Offered | None:
        """For the first in the queue, which must have been decided. None if nothing of it goes."""
        holder, decision = self._holder, self.queue.pop()
        item = holder.items.get(decision.item_id)
        if item is None or not self._may_move(item):
            return None
        elsewhere, codes = holder.lent_of(item.id), holder.policy.codes
        if self._peer.is_gateway:
            chosen = selection.for_gateway(item, elsewhere, codes)
        else:
            chosen = selection.for_relay(item, decision, elsewhere, codes, holder.view().at_gateway)
            if elsewhere and item.layout.bytes_in(chosen.pieces) < decision.size_bytes:
                self.blocked[item.id] = elsewhere
                holder.contested.add(item.id)
            if chosen.lent:
                holder.lent[item.id] = elsewhere | chosen.lent
        if chosen.pieces:
            urgency = self.queue.urgency(item)
            self.open[item.id] = Offered(
                item.id, urgency, item.attempt, decision, *chosen, item.arrived
            )
        return self.open.get(item.id)

    def on_answer(self, answer: Answer) -> PieceSet:
        """Returns what the peer had already, of the pieces that this node still answered for."""
        offered, kept = self.open[answer.item], NO_PIECES
        if answer.kept and (item := self._holder.items.get(answer.item)):
            own = item.supply - item.handed if offered.decision.max_splits else item.not_passed_on
            kept = (answer.kept & own & offered.lent) - answer.arrived
        self.record(offered, kept, answer.arrived, answer.refusal)
        return kept

    def left(self, item: Ledger, unsent: PieceSet) -> PieceSet:
        """Those of the wanted pieces that are still to go."""
        offered = self.open[item.id]
        if offered.stopped or offered.left_bytes <= 0 or not self._may_move(item):
            return NO_PIECES
        return (unsent & item.supply) - offered.skipped - item.spent(offered.decision.max_splits)

    def foremost(self, item: Ledger, left: PieceSet) -> PieceSet:
        return item.rarest(left - self.open[item.id].last or left)

    def sending(self, item: Ledger, pieces: PieceSet) -> None:
        """A copy counts as it leaves, so that this node's other contacts take other pieces."""
        offered = self.open[item.id]
        offered.left_bytes -= item.layout.bytes_in(pieces)
        if offered.decision.max_splits:
            item.split(pieces)

    def record(self, offered: Offered, taken: PieceSet, arrived: PieceSet, refusal: str) -> None:
        """The peer has made `taken` durable, and says that `arrived` is at the gateway."""
        holder, at_gateway = self._holder, self._peer.is_gateway
        # A relay's word counts only for what it was offered.
        arrived = arrived | taken if at_gateway else arrived & offered.pieces
        offered.skipped |= arrived
        offered.refusal = refusal or offered.refusal
        if (item := holder.items.get(offered.id)) is None:
            return
        holder.hear_of_arrival(item, arrived)
        if taken:
            offered.moved_bytes += item.layout.bytes_in(taken)
            holder.hand_over(item, self._peer.name, offered.decision, taken)
            if offered.attempt == item.attempt and not at_gateway:
                item.handed |= taken & item.supply
            if offered.decision.max_splits:
                self.take_back(offered, taken & offered.lent)  # they now count as paid

    def take_back(self, offered: Offered, pieces: PieceSet) -> None:
        offered.lent -= pieces
        if left := self._holder.lent.pop(offered.id, NO_PIECES) - pieces:
            self._holder.lent[offered.id] = left
        else:
            self._holder.contested.discard(offered.id)

    def close(self, offered: Offered) -> bool:
        """Says whether to consider the item again in a while."""
        del self.open[offered.id]
        self.take_back(offered, offered.lent)
        if (item := self._holder.items.get(offered.id)) is None:
            return False
        self._served.add(item.id)
        if offered.moved_bytes:
            self.queue.gave(offered.decision, offered.moved_bytes)
        elif offered.refusal == Refusal.FULL:
            self.blocked.pop(item.id, None)  # or full peers would wake each other without a pause
            offered.again = False
        if offered.again:
            self.queue.add(item)
            return False
        # Room may appear, a read may go better, and a gateway that has sent no receipt may have
        # lost a piece.
        return self._peer.is_gateway or offered.refusal in _WORTH_ANOTHER_TRY

    def end(self) -> None:
        """The contact is over. If it was with a gateway, a receipt can be overdue only from now."""
        for item in filter(None, map(self._holder.items.get, self._served)):
            if self._peer.is_gateway and item.at_source:
                item.active_at = self._holder.now()

    def _may_move(self, item: Ledger) -> bool:
        return not item.ended and (self._peer.is_gateway or item.deadline > self._holder.now())
