"""The taking side of a contact: the messages by which offers are answered and pieces confirmed."""

from collections import defaultdict

from agent.engine.contact.taker import STORED, ItemTaker
from agent.engine.local_items import LocalItems
from agent.protocol.messages import Ack, Offer, Piece, Refusal
from agent.protocol.pieces import PieceSet
from agent.protocol.session import Session


class Receiver:
    """Puts what an `ItemTaker` decides into a session's messages, on the engine's thread."""

    def __init__(self, local: LocalItems, taker: ItemTaker, session: Session) -> None:
        self._local, self._taker, self._session = local, taker, session
        self._unacknowledged: dict[tuple[bytes, str], list[int]] = defaultdict(list)

    def on_offer(self, offer: Offer) -> None:
        flow = self._session.incoming
        offered_bytes = flow.transfers[offer.item].layout.bytes_in(offer.pieces)
        self._session.send(self._taker.answer(offer, flow.pending_bytes - offered_bytes))

    def on_piece(self, piece: Piece) -> None:
        layout = self._session.incoming.transfers[piece.item].layout
        number = layout.number(piece.stripe, piece.index)
        item = self._local.items.get(piece.item)
        outcome = Refusal.SETTLED
        if item is not None and item.layout == layout:
            outcome = self._taker.keep(item, number, piece)
        self._unacknowledged[piece.item, outcome].append(number)

    def acknowledge(self) -> None:
        """Answer the pieces of this step. The engine commits them before this leaves."""
        local = self._local
        for (item_id, outcome), numbers in self._unacknowledged.items():
            pieces, item = PieceSet.of(numbers), local.items.get(item_id)
            if outcome != STORED or item is None:
                refusal = outcome or Refusal.SETTLED
                self._session.send(Ack(item_id, rejected=pieces, refusal=refusal))
                continue
            unsent = self._session.incoming.transfers[item_id].unsent
            arrived = self._taker.acceptance.arrived(item, unsent)
            self._session.send(Ack(item_id, pieces, arrived=arrived))
        self._unacknowledged.clear()
