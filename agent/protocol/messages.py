"""The messages of wire protocol 1. docs/protocol.md gives the outline.

A message goes by its class's name in lower case. A dataclass is a map on the wire, and a NamedTuple
an array. Unknown messages, fields and extra array elements are ignored. A set of pieces is `[first
number, bitmap]`, least significant bit first.

Each side begins with `hello`, `status`, `inventory`, `postings`, `digests` and `headlines`, without
waiting for the other. About a second's worth of pieces may be unacknowledged, from 64 KiB to 4 MiB.
Under a `rate_limit` the messages of transfers keep their order, and others may overtake them.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

from agent.base.schema import ByteCount, Limit, NodeName
from agent.model.graph import MAX_NODES, NodeReport
from agent.model.summary import Summary
from agent.protocol.bulletins import BUCKETS, Key, Posting, Serial, Subject
from agent.protocol.documents import Attempt, Count, Headline, ItemId, Notice, Signature, Signed
from agent.protocol.pieces import MAX_PIECE_BYTES, MAX_PIECES, NO_PIECES, PieceSet
from agent.routing.base import MAX_GIVERS, MAX_SPLITS, Grant, Load, NodeView, Plan

VERSION = 1
MAX_HOLDINGS = 64
MAX_HEADLINES = 1024
MAX_NOTICES = 64
MAX_REPORTS = 16
MAX_REVOKED = 2048
MAX_LISTED = 256
MAX_POSTINGS = 16

Word = Annotated[str, Limit(0, 200)]


@dataclass(frozen=True)
class Hello:
    versions: Annotated[tuple[Count, ...], Limit(1, 64)] = (VERSION,)


@dataclass(frozen=True)
class Status:
    """A node's state, as its peers need it for routing.

    It is sent again each minute, and when `at_gateway` changes or a passing way comes or goes.

    `revoked` is the first 16 bytes of the SHA-256 of the revoked names, sorted and joined by
    spaces; empty for none. Only a peer that says `takes_down` is offered items for devices.
    """

    policy: Word
    at_gateway: bool
    summary: Summary
    revoked: Annotated[bytes, Limit(0, 32)] = b""  # a digest of the revoked names
    takes_down: bool = False  # the node takes items that come from the collector
    expands: bool = False  # this means the same as in a receipt, as far as this node knows
    unsure: bool = False  # it has not heard whether the collector expands, so False is no denial

    @property
    def collector_expands(self) -> bool | None:
        return None if self.unsure else self.expands

    def view(self, name: str) -> NodeView:
        view = NodeView.of(name, self.policy, self.summary, self.at_gateway)
        return replace(view, takes_down=self.takes_down)


class Holding(NamedTuple):
    """An item that the node holds or has carried, and has no receipt for.

    `confirmed` is the CRC-32 of the names, sorted and joined by spaces. A peer that knows otherwise
    announces its confirmations.
    """

    item: ItemId
    attempt: Attempt
    load: Load
    arrived: PieceSet = NO_PIECES
    # For an item that goes to devices, a digest of those known to have it.
    confirmed: Annotated[int, Limit(0, 2**32 - 1)] | None = None


class Progress(NamedTuple):
    item: ItemId
    pieces: PieceSet


class Seen(NamedTuple):
    age_s: Annotated[float, Limit(0, 1e12)]
    connected: bool


@dataclass(frozen=True)
class Inventory:
    """A part of the list of the sender's items.

    Offers wait for the first part without `more`, by which time the 128 most urgent items are told.
    """

    holdings: Annotated[tuple[Holding, ...], Limit(0, MAX_HOLDINGS)]
    more: bool = False


@dataclass(frozen=True)
class Headlines:
    """Announces the notices that the sender has.

    They are the newest 256 receipts (4,096 for an edge) and a quarter as many cancellations, any
    for the peer's holdings, and new ones as they come.
    """

    headlines: Annotated[tuple[Headline, ...], Limit(0, MAX_HEADLINES)]


@dataclass(frozen=True)
class Ask:
    """Asks for these items' notices. A gateway is also asked for those that recent peers lacked."""

    items: Annotated[tuple[ItemId, ...], Limit(0, MAX_HEADLINES)]


@dataclass(frozen=True)
class Notices:
    notices: Annotated[tuple[Notice, ...], Limit(0, MAX_NOTICES)]


@dataclass(frozen=True)
class Revocations:
    """All the sender's revocations, if the peer's `revoked` differs; then new ones as they come."""

    signatures: Annotated[dict[NodeName, Signature], Limit(0, MAX_REVOKED)]


@dataclass(frozen=True)
class AskGraph:
    """Asks for the nodes' reports, and says which versions the sender has.

    A node that plans on the global graph sends it to a gateway, and gateways send it to each other.
    """

    versions: Annotated[dict[NodeName, Count], Limit(0, MAX_NODES)]


@dataclass(frozen=True)
class Graph:
    """The nodes' last reports, where their versions differ from those asked with."""

    reports: Annotated[dict[NodeName, NodeReport], Limit(0, MAX_REPORTS)]

    @classmethod
    def parts(cls, reports: list[tuple[str, NodeReport]]) -> list["Graph"]:
        starts = range(0, len(reports), MAX_REPORTS)
        return [cls(dict(reports[start : start + MAX_REPORTS])) for start in starts]


@dataclass(frozen=True)
class Collected:
    """The collector tells an edge all the pieces that it has on disk of each of these items."""

    items: Annotated[tuple[Progress, ...], Limit(0, MAX_HOLDINGS)]
    afresh: bool = False  # what the collector said in earlier sessions no longer counts


@dataclass(frozen=True)
class Sightings:
    """An edge tells the collector when it last heard these devices."""

    devices: Annotated[dict[NodeName, Seen], Limit(0, MAX_NODES)]


@dataclass(frozen=True)
class Digests:
    """A digest of the sender's bulletins for each bucket."""

    buckets: Annotated[tuple[Annotated[int, Limit(0, 2**64 - 1)], ...], Limit(BUCKETS, BUCKETS)]


@dataclass(frozen=True)
class Serials:
    """The serials of some of the sender's bulletins, by topic and device.

    It lists those in the buckets that differ, and then new ones as they come.
    """

    topics: Annotated[
        dict[Key, Annotated[dict[NodeName, Serial], Limit(0, MAX_LISTED)]], Limit(0, 8)
    ]


@dataclass(frozen=True)
class AskPostings:
    """Asks for these bulletins. One request is outstanding at a time."""

    subjects: Annotated[tuple[Subject, ...], Limit(1, MAX_POSTINGS)]


@dataclass(frozen=True)
class Postings:
    """Bulletins that answer an `AskPostings`; or, unasked, the sender's own health."""

    postings: Annotated[tuple[Posting, ...], Limit(0, MAX_POSTINGS)]
    asked: bool = True


@dataclass(frozen=True)
class Remaining:
    """What the sender has yet to do in this contact, for the person who waits for it."""

    size_bytes: ByteCount
    busy: bool


@dataclass(frozen=True)
class Offer:
    """Opens a transfer. The sender need not send all that is then wanted."""

    item: ItemId
    manifest: Signed
    remaining_s: float  # `Manifest.remaining_s` bounds this, and `left_s`
    pieces: PieceSet
    plan: Plan = ()
    arrived: PieceSet = NO_PIECES  # known to be at the gateway
    # From an edge: the bytes of the item that each device has brought to it.
    carriers: Annotated[dict[NodeName, ByteCount], Limit(0, MAX_GIVERS)] = field(
        default_factory=dict
    )
    grant: Grant = Grant()  # noqa: RUF009 (immutable; what an older peer gives leads)
    # The true time left, since `remaining_s` is adjusted for older relays.
    left_s: float | None = None
    owed: bool = False  # the item is late, and has been owed its turn
    # The piece from which to take, if not all fit.
    next_piece: Annotated[int, Limit(0, 4 * MAX_PIECES)] = 0
    timed: bool = False  # `left_s` leaves out no stretch of the item's journey


@dataclass(frozen=True)
class Answer:
    """Which pieces to send. After `full`, `busy` or `bad signature`, the sender tries again."""

    item: ItemId
    wanted: PieceSet = NO_PIECES
    kept: PieceSet = NO_PIECES  # already on the receiver's disk
    arrived: PieceSet = NO_PIECES  # known to be at the gateway
    refusal: Word = ""  # why some offered pieces are in none of the sets


@dataclass(frozen=True)
class Piece:
    """One wanted piece. `splits` is how often it has been copied on its way."""

    item: ItemId
    stripe: Annotated[int, Limit(0, 2**16)]
    index: Annotated[int, Limit(0, 255)]
    signature: Signature
    data: Annotated[bytes, Limit(1, MAX_PIECE_BYTES)]
    splits: Annotated[int, Limit(0, MAX_SPLITS)] = 0


@dataclass(frozen=True)
class Ack:
    """Says which pieces were stored and which were rejected. What is `stored` is durable."""

    item: ItemId
    stored: PieceSet = NO_PIECES
    rejected: PieceSet = NO_PIECES
    arrived: PieceSet = NO_PIECES
    refusal: Word = ""


@dataclass(frozen=True)
class Done:
    """Closes the transfer, once every piece sent is acknowledged."""

    item: ItemId


TransferMessage = Offer | Answer | Piece | Ack | Done
_Greeting = Hello | Status | Inventory | Remaining
_OfNotices = Headlines | Ask | Notices | Revocations
_OfGateways = AskGraph | Graph | Collected | Sightings
_OfBulletins = Digests | Serials | AskPostings | Postings
Message = _Greeting | _OfNotices | _OfGateways | _OfBulletins | TransferMessage


class Refusal:
    """The reasons for a refusal that senders act on.

    Any other text is for people, and means that trying again is no use.
    """

    FULL = "full"
    BUSY = "busy"
    SETTLED = "settled"
    EXPIRED = "expired"
    BAD_SIGNATURE = "bad signature"
    PASSING = (FULL, BUSY, SETTLED)
