"""The state of the transfers that run in one direction of a session.

Each item goes Offer → Answer → (Piece → Ack)* → Done. Both ends apply the same messages to the
same rules, one as it sends them and the other as it receives them.
"""

from dataclasses import dataclass

from agent.base import schema
from agent.protocol.documents import Manifest
from agent.protocol.framing import ProtocolError
from agent.protocol.messages import Ack, Answer, Done, Offer, Piece, TransferMessage
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet

MAX_OPEN_OFFERS = 64


@dataclass
class Transfer:
    layout: Layout
    offered: PieceSet
    answered: bool = False
    unsent: PieceSet = NO_PIECES  # wanted, and not yet on its way
    in_flight: PieceSet = NO_PIECES  # sent, and not yet acknowledged


class Flow:
    """The open transfers in one direction of a session, and the check on their messages.

    `apply` raises ProtocolError for a message that is out of turn, or names a piece that it may
    not. At most `MAX_OPEN_OFFERS` transfers are open. It belongs to a `Session`, and is for that
    session's thread.
    """

    def __init__(self, incoming: bool = False) -> None:
        self._incoming = incoming
        self.transfers: dict[bytes, Transfer] = {}
        self.in_flight_bytes = 0
        self.acknowledged_bytes = 0

    @property
    def active(self) -> bool:
        return any(transfer.unsent or transfer.in_flight for transfer in self.transfers.values())

    @property
    def pending_bytes(self) -> int:
        """The bytes that the open offers may still bring."""
        transfers = self.transfers.values()
        left = ((t.layout, t.unsent | t.in_flight if t.answered else t.offered) for t in transfers)
        return sum(layout.bytes_in(pieces) for layout, pieces in left)

    def apply(self, message: TransferMessage) -> None:
        if isinstance(message, Offer):
            self._offer(message)
            return
        transfer = self.transfers.get(message.item)
        if transfer is None or transfer.answered == isinstance(message, Answer):
            raise ProtocolError(f"{type(message).__name__} out of turn")
        match message:
            case Answer():
                _require(message.wanted | message.kept <= transfer.offered, "answer beyond offer")
                transfer.answered, transfer.unsent = True, message.wanted
                # Forget the offered set: a few bytes on the wire can be half a megabyte here.
                if self._incoming:
                    transfer.offered = NO_PIECES
            case Piece():
                self._piece(transfer, message)
            case Ack():
                settled = message.stored | message.rejected
                _require(settled <= transfer.in_flight, "acknowledgement of an unsent piece")
                transfer.in_flight -= settled
                self.in_flight_bytes -= transfer.layout.bytes_in(settled)
                self.acknowledged_bytes += transfer.layout.bytes_in(settled)
            case Done():
                _require(not transfer.in_flight, "done before the last acknowledgement")
                del self.transfers[message.item]

    def _offer(self, offer: Offer) -> None:
        _require(offer.item not in self.transfers, "second offer of one item")
        _require(len(self.transfers) < MAX_OPEN_OFFERS, "too many open offers")
        try:
            layout = schema.unpack(Manifest, offer.manifest.body).layout
        except schema.FormatError as error:
            raise ProtocolError(f"malformed manifest: {error}") from None
        self.transfers[offer.item] = Transfer(layout, offer.pieces)

    def _piece(self, transfer: Transfer, piece: Piece) -> None:
        layout = transfer.layout
        number = layout.number(piece.stripe, piece.index)
        _require(piece.stripe < layout.stripes and number in transfer.unsent, "unwanted piece")
        _require(len(piece.data) == layout.length(number), "piece of the wrong length")
        one = PieceSet(1 << number)
        transfer.unsent -= one
        transfer.in_flight |= one
        self.in_flight_bytes += len(piece.data)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ProtocolError(fault)
