"""The giving side of a contact: making offers and streaming pieces."""

import logging
from dataclasses import dataclass

from agent.engine import answers, healing, lifecycle
from agent.engine.node import Node
from agent.engine.offer_queue import OfferQueue, Urgency, urgency
from agent.engine.repairs import DamagedError, Repairs
from agent.errors import reason
from agent.protocol import selection
from agent.protocol.flow import MAX_OPEN_OFFERS
from agent.protocol.messages import Ack, Answer, Done, Offer, Piece, Refusal
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.protocol.session import Session
from agent.routing.base import Decision, Load
from agent.security.certificates import Member
from agent.storage.item import Item
from agent.storage.payload import PieceFile
from agent.units import format_size

_FIRST_RETRY_S = 0.25
_LAST_RETRY_S = 60.0
_CHECKED_AT_ONCE = 64  # pieces, after a read has failed
_WORTH_ANOTHER_TRY = (Refusal.FULL, Refusal.BUSY, Refusal.BAD_SIGNATURE)
_STALLED_S = 5.0  # with no answer for this long, what is not yet sent goes to a peer that waits

log = logging.getLogger(__name__)


@dataclass
class _Offered:
    urgency: Urgency
    attempt: int
    decision: Decision
    lent: PieceSet
    left_bytes: float  # of the amount decided, where more than that was offered
    last: PieceSet  # said to be at another gateway, and so sent only after the rest
    skipped: PieceSet = NO_PIECES
    moved_bytes: int = 0
    refusal: str = ""
    stopped: bool = False
    again: bool = False  # something changed meanwhile, so the item is due another decision


class Sender:
    def __init__(self, node: Node, session: Session, peer: Member) -> None:
        self._node = node
        self._session = session
        self._flow = session.outgoing
        self._peer = peer
        self.queue = OfferQueue(node, peer)
        self._repairs = Repairs(node.identity)
        self._open: dict[bytes, _Offered] = {}
        self._served: set[bytes] = set()  # have had their share of this contact
        self._blocked: dict[bytes, PieceSet] = {}  # wait for pieces on offer to another peer
        self._retry_at_s: dict[bytes, float] = {}
        self._retry_after_s: dict[bytes, float] = {}
        self._answered_at_s = node.clock.running_s()
        self._patience_s = _STALLED_S
        self.sent_bytes = 0

    def consider(self, item_id: bytes) -> None:
        """The item is new, or has changed."""
        if item_id in self._open:
            self._open[item_id].again = True
        elif item := self._node.store.items.get(item_id):
            self.queue.add(item)

    def forget(self, item_id: bytes) -> None:
        """The item has gone, and a session may outlast any number of them."""
        self._served.discard(item_id)
        for each in (self._blocked, self._retry_at_s, self._retry_after_s):
            each.pop(item_id, None)
        self.queue.forget(item_id)

    def review(self, afresh: bool = False) -> None:
        """Decide again on items that have had no share; `afresh`, on all, whatever is under way."""
        if afresh:
            self._served.clear()
            for offered in self._open.values():
                offered.stopped = offered.again = True
        for item in self._node.store.items.values():
            if item.id not in self._served and item.id not in self._open:
                self.queue.add(item)

    def on_answer(self, answer: Answer) -> None:
        item = self._node.store.items.get(answer.item)
        if item and self._peer.is_gateway:
            answers.heed_gateway(self._node, item, self._peer, answer)
        if item and item.at_source and answer.refusal == Refusal.SETTLED:
            lifecycle.outbid_cancellation(self._node, item)
        # What the peer has already is a handover only if this node still answered for it.
        kept = NO_PIECES
        if item:
            offered = self._open[answer.item]
            own = item.supply - item.handed if offered.decision.max_splits else item.not_passed_on
            kept = answer.kept & own & offered.lent
        self._record(answer.item, kept - answer.arrived, answer.arrived, answer.refusal)

    def on_ack(self, ack: Ack) -> None:
        self._record(ack.item, ack.stored, ack.arrived, ack.refusal)
        item = self._node.store.items.get(ack.item)
        if item and ack.refusal == Refusal.BAD_SIGNATURE:
            healing.check(self._node, item, ack.rejected)  # the peer's word is not enough
        elif ack.rejected:
            self._open[ack.item].stopped = True

    def advance(self) -> float | None:
        """Do what can be done now. Returns the real seconds until there is more, if known."""
        now_s = self._node.clock.running_s()
        for item_id in [item_id for item_id, at_s in self._retry_at_s.items() if at_s <= now_s]:
            del self._retry_at_s[item_id]
            self.consider(item_id)
        if not self._open:
            self._answered_at_s = now_s
        elif now_s - self._answered_at_s > self._patience_s:
            self._give_way()
        for item_id, pieces in list(self._blocked.items()):
            if not pieces <= self._node.lent_of(item_id):
                del self._blocked[item_id]
                self.consider(item_id)
        for item_id in sorted(self._open, key=lambda item_id: self._open[item_id].urgency):
            if self._flow.transfers[item_id].answered:
                self._stream(item_id)
        if self._may_offer() and self.queue.undecided:
            self.queue.decide()
        while self._may_offer() and not self.queue.undecided:
            self._offer(self.queue.pop())
        if self._may_offer():
            return 0.0
        return min(self._retry_at_s.values()) - now_s if self._retry_at_s else None

    def stop(self) -> None:
        for item_id in list(self._open):
            self._close(item_id)
        if self._peer.is_gateway:  # a receipt can be overdue only from now on
            for item in filter(None, map(self._node.store.items.get, self._served)):
                if item.at_source:
                    item.active_at = self._node.clock.now()

    def _give_way(self) -> None:
        contested = self._node.contested & self._open.keys()
        for item_id in contested:
            offered = self._open[item_id]
            self._take_back(
                item_id, offered, offered.lent - self._flow.transfers[item_id].in_flight
            )
            offered.stopped = offered.again = True
        self._node.contested -= contested
        if contested:
            self._patience_s *= 2  # or two slow peers could take an item from each other for ever

    def _take_back(self, item_id: bytes, offered: _Offered, pieces: PieceSet) -> None:
        offered.lent -= pieces
        if left := self._node.lent.pop(item_id, NO_PIECES) - pieces:
            self._node.lent[item_id] = left
        else:
            self._node.contested.discard(item_id)

    def _may_offer(self) -> bool:
        """Offers run just ahead of the pieces, except that an urgent item may jump the queue."""
        upcoming = self.queue.peek()
        if upcoming is None or len(self._open) >= MAX_OPEN_OFFERS:
            return False
        return self._flow.pending_bytes < 2 * self._session.window_bytes or all(
            upcoming < offered.urgency for offered in self._open.values()
        )

    def _offer(self, decision: Decision) -> None:
        node, now = self._node, self._node.clock.now()
        item = node.store.items.get(decision.item_id)
        if item is None or not self._may_move(item):
            return
        elsewhere, codes = node.lent_of(item.id), node.policy.codes
        if self._peer.is_gateway:
            pieces, lent, most_bytes = selection.for_gateway(item, elsewhere, codes)
        else:
            pieces, lent, most_bytes = selection.for_relay(
                item, decision, elsewhere, codes, node.neighbourhood.at_gateway
            )
            if elsewhere and item.layout.bytes_in(pieces) < decision.size_bytes:
                self._blocked[item.id] = elsewhere
                node.contested.add(item.id)
            if lent:
                node.lent[item.id] = elsewhere | lent
        if pieces:
            self._open[item.id] = _Offered(
                urgency(node, item), item.manifest.attempt, decision, lent, most_bytes, item.arrived
            )
            remaining_s, plan = item.deadline - now, decision.peer_plan
            carriers = item.givers if node.identity.is_edge else {}
            self._session.send(
                Offer(item.id, item.signed, remaining_s, pieces, plan, item.progress, carriers)
            )

    def _may_move(self, item: Item) -> bool:
        return not item.ended and (self._peer.is_gateway or item.deadline > self._node.clock.now())

    def _stream(self, item_id: bytes) -> None:
        offered, transfer = self._open[item_id], self._flow.transfers[item_id]
        item = self._node.store.items.get(item_id)
        left = NO_PIECES
        if item and item.layout == transfer.layout and self._may_move(item) and not offered.stopped:
            left = (transfer.unsent & item.supply) - offered.skipped
            left -= item.spent(offered.decision.max_splits)
            if left and self._has_window():
                left = self._send_pieces(item, left)
            if offered.left_bytes <= 0:
                left = NO_PIECES
        if not left and not transfer.in_flight:
            self._close(item_id)
            self._session.send(Done(item_id))

    def _has_window(self) -> bool:
        return self._flow.in_flight_bytes <= self._session.window_bytes

    def _send_pieces(self, item: Item, left: PieceSet) -> PieceSet:
        offered, first = self._open[item.id], left
        try:
            with self._node.open_pieces(item) as file:
                while left and offered.left_bytes > 0 and self._has_window():
                    first = item.rarest(left - offered.last or left)
                    number, signature, data = self._next_piece(item, file, first)
                    offered.left_bytes -= len(data)
                    if offered.decision.max_splits:
                        item.split(PieceSet(1 << number))
                    stripe, index = item.layout.address(number)
                    splits = item.splits_of(number)
                    self._session.send(Piece(item.id, stripe, index, signature, data, splits))
                    left -= PieceSet(1 << number)
        except DamagedError as error:
            healing.doubt(self._node, item, error.pieces)
            offered.again = True
        except OSError as error:
            log.warning("%s: cannot read its pieces: %s", item.label, reason(error))
            offered.again |= healing.check(self._node, item, first.first(_CHECKED_AT_ONCE))
            offered.refusal = Refusal.BUSY
        else:
            return left
        offered.stopped = True
        return NO_PIECES

    def _next_piece(
        self, item: Item, file: PieceFile, pieces: PieceSet
    ) -> tuple[int, bytes, bytes]:
        if (number := pieces.lowest()) in item.held:
            return number, *file.read(item.layout, number)
        return self._repairs.take(item, file, pieces)

    def _record(self, item_id: bytes, taken: PieceSet, arrived: PieceSet, refusal: str) -> None:
        """The peer has made `taken` durable, and says that `arrived` is at the gateway."""
        node, offered = self._node, self._open[item_id]
        transfer, item = self._flow.transfers[item_id], node.store.items.get(item_id)
        # A relay's word counts only for what it was offered.
        arrived &= transfer.layout.symbols if self._peer.is_gateway else transfer.offered
        self._answered_at_s = node.clock.running_s()
        offered.skipped |= arrived
        offered.refusal = refusal or offered.refusal
        offered.moved_bytes += transfer.layout.bytes_in(taken)
        self.sent_bytes += transfer.layout.bytes_in(taken)
        node.totals["sent_bytes"] += transfer.layout.bytes_in(taken)
        if item is None:
            return
        current = offered.attempt == item.manifest.attempt
        answers.hand_over(node, item, self._peer, offered.decision, taken, arrived, current)
        if offered.decision.max_splits:
            self._take_back(item_id, offered, taken & offered.lent)  # they now count as paid

    def _close(self, item_id: bytes) -> None:
        node, offered = self._node, self._open.pop(item_id)
        self._repairs.forget(item_id)
        self._take_back(item_id, offered, offered.lent)
        item = node.store.items.get(item_id)
        if item is None:
            return
        if offered.moved_bytes:
            self._note_handover(item, offered)
        elif offered.refusal and not offered.again and item_id not in self._retry_after_s:
            log.info("%s: %s declined it (%s)", item.label, self._peer.name, offered.refusal)
        self._served.add(item_id)
        if offered.refusal == Refusal.FULL and not offered.moved_bytes:
            self._blocked.pop(item_id, None)  # or full peers would wake each other without a pause
            offered.again = False
        if offered.again:
            self.queue.add(item)
        elif self._peer.is_gateway or offered.refusal in _WORTH_ANOTHER_TRY:
            # Room may appear, a read may go better, and a gateway that has sent no receipt may
            # have lost a piece.
            waited_s = 0.0 if offered.moved_bytes else self._retry_after_s.get(item_id, 0.0)
            self._retry_after_s[item_id] = min(max(2 * waited_s, _FIRST_RETRY_S), _LAST_RETRY_S)
            self._retry_at_s[item_id] = node.clock.running_s() + self._retry_after_s[item_id]

    def _note_handover(self, item: Item, offered: _Offered) -> None:
        before = self.queue.peer_loads.get(item.id, Load())
        self.queue.peer_loads[item.id] = Load(
            before.size_bytes + offered.moved_bytes,
            offered.decision.peer_plan,
            tuple({*before.givers, self._node.name}),
            before.held_bytes + offered.moved_bytes,
        )
        # A relay that passes data straight through closes an offer every few pieces.
        level = logging.DEBUG if offered.again or self._node.identity.is_edge else logging.INFO
        size = format_size(offered.moved_bytes)
        log.log(level, "%s: gave %s to %s", item.label, size, self._peer.name)
