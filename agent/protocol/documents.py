"""Signed statements, which keep their meaning whoever carries them.

The first release drops an item whose time has run out, and keeps none for longer than `lifetime_s`.
So a manifest has its true lifetime in `due_s`, and `lifetime_s` is 180 days more.

The collector signs the receipt for an item that goes to devices once it has the confirmations of
all its recipients.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, NamedTuple

from agent.base.schema import ByteCount, FormatError, Limit, NodeName
from agent.protocol.pieces import MAX_PIECES, Layout, PieceSet
from agent.routing.base import MAX_GIVERS
from agent.routing.terms import MAX_PRIORITY, MAX_REDUNDANCY, MIN_PRIORITY, Terms

MAX_LIFETIME_S = 3650 * 86400.0
_GRACE_S = 180 * 86400.0
# A carrier may come only once a year, and miss one round. No wait for it ends sooner than this.
LONGEST_WAIT_S = 2 * 366 * 86400.0
# This limits what is signed, but for the manifest of an item that goes to devices.
MAX_BODY_BYTES = 16384
MAX_RECIPIENTS = 2048
MAX_CRATED = 128
RECEIPT_RANK = 2**31  # above every attempt: a receipt settles them all

ItemId = Annotated[bytes, Limit(16, 16)]
Nonce = Annotated[bytes, Limit(16, 16)]
Signature = Annotated[bytes, Limit(64, 64)]
Recipients = Annotated[dict[NodeName, Annotated[bytes, Limit(80, 80)]], Limit(0, MAX_RECIPIENTS)]
Attempt = Annotated[int, Limit(1, RECEIPT_RANK - 1)]
Count = Annotated[int, Limit(0, 2**62)]


class Signed(NamedTuple):
    body: Annotated[bytes, Limit(1, MAX_BODY_BYTES + 160 * MAX_RECIPIENTS)]
    signature: Signature
    certificate: Annotated[bytes, Limit(1, 2048)]


@dataclass(frozen=True)
class Manifest:
    """The source's description of an item. `retry` issues it anew with the next attempt.

    It never changes once it is made, so any thread may use it.
    """

    kind: ClassVar[str] = "manifest"
    stored_as: ClassVar = {"files": "crated"}
    nonce: Nonce
    attempt: Attempt
    lifetime_s: Annotated[float, Limit(0, MAX_LIFETIME_S)]
    layout: Layout
    envelope: bytes
    priority: Annotated[float, Limit(MIN_PRIORITY, MAX_PRIORITY)] = 1.0
    redundancy: Annotated[float, Limit(0, MAX_REDUNDANCY)] = 3.0
    budgeted: bool = True
    # If given, this is the lifetime, and `lifetime_s` is the most that an older relay keeps it.
    due_s: Annotated[float, Limit(0, MAX_LIFETIME_S)] | None = None
    drop_late: bool = False
    # For an item from the collector, this has the devices that it is for, each with the key to the
    # envelope.
    to: Recipients = field(default_factory=dict)
    files: Annotated[int, Limit(0, MAX_CRATED)] = 0  # how many files it holds, if it is a crate

    def __post_init__(self) -> None:
        if self.layout.pieces > MAX_PIECES:
            raise FormatError(f"an item has at most {MAX_PIECES} pieces")

    @classmethod
    def of(
        cls,
        nonce: bytes,
        attempt: int,
        layout: Layout,
        envelope: bytes,
        terms: Terms,
        drop_late: bool,
        to: dict[str, bytes] | None = None,
        files: int = 0,
    ) -> "Manifest":
        lifetime_s, priority, redundancy = terms
        kept_s = lifetime_s if drop_late else min(lifetime_s + _GRACE_S, MAX_LIFETIME_S)
        budget = terms.most_copies, redundancy is not None
        wishes = priority, *budget, lifetime_s, drop_late
        return cls(nonce, attempt, kept_s, layout, envelope, *wishes, to or {}, files)

    @property
    def terms(self) -> Terms:
        lifetime_s = self.lifetime_s if self.due_s is None else self.due_s
        return Terms(lifetime_s, self.priority, self.redundancy if self.budgeted else None)

    def for_relay(self, remaining_s: float) -> float:
        """Return the time left as it is told to a relay.

        An older relay takes nothing that has no time left. So a late item's time counts down from
        `lifetime_s`, above that of any item that is on time.
        """
        if remaining_s > 0:
            return remaining_s
        return self.lifetime_s + max(remaining_s, (self.terms.lifetime_s - self.lifetime_s) / 2)

    def remaining_s(self, told_s: float) -> float:
        """Return the time left, from the unsigned figure that a peer or a pack gives.

        An absurd one is cut down and not refused, since an older relay passes on what it was told.
        """
        told_s = min(max(told_s, -MAX_LIFETIME_S), self.lifetime_s)
        late = told_s > self.terms.lifetime_s + 1  # the second is for rounding
        return told_s - self.lifetime_s if late else min(told_s, self.terms.lifetime_s)


@dataclass(frozen=True)
class Receipt:
    """The collector's statement that an item is in its inbox."""

    kind: ClassVar[str] = "receipt"
    stored_as: ClassVar = {"files": "crated"}
    item: ItemId
    late: bool
    carriers: Annotated[dict[NodeName, ByteCount], Limit(0, MAX_GIVERS)] = field(
        default_factory=dict
    )
    # The collector expands compressed files and opens crates, so sources may send both.
    expands: bool = False
    # For a crate, how many files it had. All of them are delivered.
    files: Annotated[int, Limit(0, MAX_CRATED)] = 0
    # For a file that came in a crate, that crate's id. Relays know the file by no other.
    packed_in: Annotated[bytes, Limit(0, 16)] = b""
    on_time: bool = False  # it is known to be, and not merely not known to be late


@dataclass(frozen=True)
class Cancellation:
    """The source's statement that nobody need carry this attempt, or an earlier one, further."""

    kind: ClassVar[str] = "cancellation"
    nonce: Nonce
    attempt: Attempt


@dataclass(frozen=True)
class Confirmation:
    """A device's statement that an item from the collector is in its inbox."""

    kind: ClassVar[str] = "confirmation"
    item: ItemId
    late: bool


@dataclass(frozen=True)
class Arrivals:
    """A gateway's statement of the pieces that the collector has, for packs to carry back."""

    kind: ClassVar[str] = "arrivals"
    item: ItemId
    attempt: Attempt
    pieces: PieceSet


CONFIRMED_PREFIX = 8


def confirmation_id(item: bytes, device: str) -> bytes:
    """Return the id that stands in a confirmation's headline in place of the item's.

    The ids for one item begin alike, so that they can be found at once.
    """
    return item[:CONFIRMED_PREFIX] + hashlib.sha256(device.encode()).digest()[CONFIRMED_PREFIX:16]


class Notice(NamedTuple):
    """A receipt, a cancellation or a confirmation, as it spreads by gossip."""

    kind: Annotated[str, Limit(1, 32)]
    document: Signed


class Headline(NamedTuple):
    """Which item a notice is about, and the last attempt that it ends."""

    item: ItemId
    rank: Annotated[int, Limit(1, RECEIPT_RANK)]
