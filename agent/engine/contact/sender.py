"""The giving side of a contact: sending what `Offers` decides, with its timers and its reading."""

import logging
from collections.abc import Callable

from agent.base.units import format_size
from agent.engine import lifecycle
from agent.engine.contact.repairs import Repairs
from agent.engine.contact.retries import Retries
from agent.engine.healing import Healing
from agent.engine.local_items import LocalItems
from agent.protocol.acceptance import Acceptance
from agent.protocol.flow import MAX_OPEN_OFFERS
from agent.protocol.holder import collects
from agent.protocol.messages import Ack, Answer, Done, Offer, Piece, Refusal
from agent.protocol.offers import Offered, Offers
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.protocol.session import Session
from agent.protocol.turns import Turn
from agent.routing.base import NodeView
from agent.security.certificates import Member
from agent.storage.item import Item
from agent.storage.payload import DamagedError

_CHECKED_AT_ONCE = 64  # how many pieces are checked after a read has failed
_STALLED_S = 5.0  # with no answer for this long, what is not yet sent goes to a peer that waits

log = logging.getLogger(__name__)


class Sender:
    """Offers items to one peer, and reads and sends the pieces that the peer wants.

    `Offers` decides what goes; this class adds the disk, the session and the timers. It sends a
    piece only while the session's window has room, and a piece counts as handed over only once the
    peer says that it has it. Only the engine's thread may touch it.
    """

    def __init__(
        self,
        local: LocalItems,
        healing: Healing,
        session: Session,
        peer: Member,
        peer_view: Callable[[], NodeView],
        taking: Acceptance[Item],
    ) -> None:
        self._local = local
        self._healing = healing
        self._session = session
        self._flow = session.outgoing
        self._peer = peer
        self.offers = Offers(local, peer, peer_view, taking)
        self._repairs = Repairs(local.identity)
        self._retries = Retries()
        self._answered_at_s = local.clock.running_s()
        self._patience_s = _STALLED_S
        self.sent_bytes = 0
        self.met_full = False

    def forget(self, item_id: bytes) -> None:
        self._retries.forget(item_id, self._local.clock.running_s())
        self.offers.forget(item_id)

    def on_answer(self, answer: Answer) -> None:
        item = self._local.items.get(answer.item)
        if item and collects(self._peer, item):
            self._heed_gateway(item, answer)
        if item and item.at_source and answer.refusal == Refusal.SETTLED:
            lifecycle.outbid_cancellation(self._local, item)
        self.met_full |= answer.refusal == Refusal.FULL
        self.offers.on_answer(answer)
        self._count(answer.item, NO_PIECES)

    def on_ack(self, ack: Ack) -> None:
        offered = self.offers.open[ack.item]
        self.offers.record(offered, ack.stored, ack.arrived, ack.refusal)
        self._count(ack.item, ack.stored)
        item = self._local.items.get(ack.item)
        if item and ack.refusal == Refusal.BAD_SIGNATURE:
            # The peer's claim is not enough, so this node checks the pieces itself.
            self._healing.check(item, ack.rejected)
        elif ack.rejected:
            offered.stopped = True

    def advance(self) -> float | None:
        """Do what can be done now. Returns the real seconds until there is more, if known."""
        offers, now_s = self.offers, self._local.clock.running_s()
        for item_id in self._retries.take_due(now_s):
            offers.consider(item_id)
        if not offers.open:
            self._answered_at_s = now_s
        elif now_s - self._answered_at_s > self._patience_s:
            self._give_way()
        offers.unblock()
        for offered in sorted(offers.open.values(), key=lambda offered: offered.urgency):
            if self._flow.transfers[offered.id].answered:
                self._stream(offered)
        if self._may_offer() and offers.queue.undecided:
            offers.queue.decide()
        while self._may_offer() and not offers.queue.undecided:
            if opened := offers.open_next():
                self._offer(opened)
        if self._may_offer():
            return 0.0
        return self._retries.wait_s(now_s)

    @property
    def left_bytes(self) -> int:
        return self._flow.pending_bytes + self.offers.queue.queued_bytes()

    @property
    def busy(self) -> bool:
        return bool(self.offers.open or self.offers.queue.peek() or self.offers.waits_for_others)

    def stop(self) -> None:
        for offered in list(self.offers.open.values()):
            self._close(offered)
        self.offers.end()
        self._local.save_pace()

    def _heed_gateway(self, item: Item, answer: Answer) -> None:
        local = self._local
        local.hear_from_gateway(item, self._peer, answer.arrived)
        lasting = "" if answer.refusal in Refusal.PASSING else answer.refusal
        if local.is_edge and lasting != item.declined:
            item.declined = lasting
            local.note(item)
        if local.is_edge or item.at_source:
            declined = answer.refusal not in ("", Refusal.SETTLED)
            problem = f"the gateway declined it: {answer.refusal}" if declined else ""
            if problem != item.problem:
                item.problem = problem
                local.note(item)
        if item.own.key_to_files and lasting:  # the gateway may still take its files one by one
            item.own.is_refused = True
            local.store.save(item)

    def _count(self, item_id: bytes, taken: PieceSet) -> None:
        size_bytes = self._flow.transfers[item_id].layout.bytes_in(taken)
        self._answered_at_s = self._local.clock.running_s()
        self.sent_bytes += size_bytes
        self._local.tallies.totals["sent_bytes"] += size_bytes

    def _give_way(self) -> None:
        contested = self._local.contested & self.offers.open.keys()
        for item_id in contested:
            self.offers.give_way(self.offers.open[item_id], self._flow.transfers[item_id].in_flight)
        if contested:
            self._patience_s *= 2  # or two slow peers could take an item from each other for ever

    def _may_offer(self) -> bool:
        if self.offers.queue.peek() is None or len(self.offers.open) >= MAX_OPEN_OFFERS:
            return False
        return self.offers.is_due(self._flow.pending_bytes >= 2 * self._session.window_bytes)

    def _offer(self, offered: Offered) -> None:
        item = self._local.items[offered.id]
        left_s, decision = item.deadline - self._local.now(), offered.decision
        self._session.send(
            Offer(
                item.id,
                item.signed,
                left_s if offered.hands_in else item.manifest.for_relay(left_s),
                offered.pieces,
                decision.peer_plan,
                item.progress,
                item.routing.givers if self._local.is_edge and offered.hands_in else {},
                decision.grant,
                left_s,
                offered.urgency.turn == Turn.OWED,
                item.pieces.next_piece,
                self._local.is_timed(item),
            )
        )

    def _stream(self, offered: Offered) -> None:
        transfer, item = self._flow.transfers[offered.id], self._local.items.get(offered.id)
        left = NO_PIECES
        if item and item.layout == transfer.layout:
            left = self.offers.left(item, transfer.unsent)
            if left and self._has_window(item):
                left = self._send_pieces(item, offered, left)
        if not left and not transfer.in_flight:
            self._close(offered)
            self._session.send(Done(offered.id))

    def _has_window(self, item: Item) -> bool:
        rationed_bytes = self._local.ration.ahead_bytes(item, self._peer)
        return self._flow.in_flight_bytes <= min(self._session.window_bytes, rationed_bytes)

    def _send_pieces(self, item: Item, offered: Offered, left: PieceSet) -> PieceSet:
        first = left
        try:
            with self._local.open_pieces(item) as file:
                while left and offered.left_bytes > 0 and self._has_window(item):
                    first = self.offers.foremost(item, left)
                    if (number := first.lowest()) in item.pieces.held:
                        signature, data = file.read(item.layout, number)
                    else:
                        number, signature, data = self._repairs.take(item, file, first)
                    self.offers.sending(item, one := PieceSet(1 << number))
                    stripe, index = item.layout.address(number)
                    splits = item.pieces.splits_of(number)
                    self._session.send(Piece(item.id, stripe, index, signature, data, splits))
                    left -= one
        except DamagedError as error:
            self._healing.doubt(item, error.pieces)
            offered.again = True
        except OSError as error:
            suspects = first.first(_CHECKED_AT_ONCE)
            offered.again |= self._healing.note_unreadable(item, suspects, error)
            offered.refusal = Refusal.BUSY
        else:
            return left
        offered.stopped = True
        return NO_PIECES

    def _close(self, offered: Offered) -> None:
        self._repairs.forget(offered.id)
        item, peer = self._local.items.get(offered.id), self._peer.name
        if item and (sent_bytes := offered.moved_bytes - offered.kept_bytes):
            # A relay that passes data straight through closes an offer every few pieces.
            level = logging.DEBUG if offered.again or self._local.is_edge else logging.INFO
            log.log(level, "%s: gave %s to %s", item.label, format_size(sent_bytes), peer)
        elif item and offered.refusal and not offered.again and item.id not in self._retries:
            log.info("%s: %s declined it (%s)", item.label, peer, offered.refusal)
        if self.offers.close(offered):
            now_s, all_in = self._local.clock.running_s(), bool(item and not item.lacking_bytes)
            self._retries.add(offered.id, now_s, bool(offered.moved_bytes), awaits_receipt=all_in)
