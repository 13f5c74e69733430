"""One node's account of one item, and the rules by which its pieces change hands.

The daemon and the simulator both keep their books with these classes. Times are on the node's own
clock. In the daemon, only the engine's thread may touch them.
"""

import abc
import itertools
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing import base
from agent.routing.base import (
    Decision,
    Grant,
    Handover,
    Load,
    Ordering,
    Plan,
    Reason,
    Why,
)
from agent.routing.terms import Terms

_MAX_HANDOVERS = 64
_MAX_PASSED_OVER = 8
_EVER_S = 1e10

Splits = tuple[PieceSet, ...]  # place n has the pieces that were copied more than n times


@dataclass(slots=True)
class PieceRecord:
    """Which pieces of an item this node has, and where it knows the others to be.

    No piece is both held and doubted. In the daemon, only the engine's thread may touch it.
    """

    held: PieceSet = NO_PIECES  # these are on this node's disk, and can be offered
    # These are on its disk but could not be read, so they are not held.
    doubted: PieceSet = NO_PIECES
    handed: PieceSet = NO_PIECES  # these went to a relay, and are still held or easy to make again
    packed: PieceSet = NO_PIECES  # these went on a stick or in a pack, which may yet be lost
    packed_rounds: int = 0  # how often all went that way before `packed` was last emptied
    arrived: PieceSet = NO_PIECES  # these are said to be at the gateway
    splits: Splits = ()
    # The piece after the last that a relay took. A relay with little room starts here.
    next_piece: int = 0

    @property
    def not_passed_on(self) -> PieceSet:
        return self.held - self.handed - self.arrived

    @property
    def copies(self) -> PieceSet:
        """The pieces that this node holds as copies, which means that their giver kept them too."""
        return self.held & self.spent(1)

    @property
    def kept_after_handover(self) -> PieceSet:
        return self.held & self.handed

    def spent(self, max_splits: int) -> PieceSet:
        """Return the pieces that may be copied no further."""
        return self.splits[max_splits - 1] if 0 < max_splits <= len(self.splits) else NO_PIECES

    def rarest(self, pieces: PieceSet) -> PieceSet:
        """Return those of the pieces to send first: the others may yet arrive some other way."""
        pieces = pieces - self.handed or pieces
        return next((rare for level in self.splits if (rare := pieces - level)), pieces)

    def split(self, pieces: PieceSet) -> None:
        """Count one more copy of each of these."""
        pairs = zip((*self.splits, NO_PIECES), (pieces, *self.splits), strict=True)
        self.splits = tuple(level | (below & pieces) for level, below in pairs)[: base.MAX_SPLITS]
        if not self.splits[-1]:
            self.splits = self.splits[:-1]

    def splits_of(self, number: int) -> int:
        return sum(number in level for level in self.splits)

    def adopt_splits(self, pieces: PieceSet, theirs: Splits) -> None:
        pairs = itertools.zip_longest(self.splits, theirs, fillvalue=NO_PIECES)
        levels = ((level - pieces) | (other & pieces) for level, other in pairs)
        self.splits = tuple(filter(None, levels))


@dataclass(slots=True)
class RoutingRecord:
    """Who gave and took an item, and what the policy has spent on it.

    No data depends on this record. In the daemon, only the engine's thread may touch it.
    """

    stored_as: ClassVar = {"oldest_valid_attempt": "believes_from"}

    plan: Plan = ()
    givers: dict[str, int] = field(default_factory=dict)  # bytes received, by peer
    takers: dict[str, int] = field(default_factory=dict)  # bytes handed over, by peer
    handovers: tuple[Handover, ...] = ()  # the latest handovers, oldest first
    passed_over: dict[str, Handover] = field(default_factory=dict)  # the latest peers given nothing
    paid: int = 0  # how many pieces have been charged to the source's budget
    spare: bool = False  # the item came only as a spare copy, so it gives way to any other
    favoured: bool = False  # it is late but was owed its turn, so it does not give way for that
    out_bytes: int = 0  # how much the source is known to have handed out
    cover: float = 0.0  # this has the same meaning as in `Load`
    granted: bool = False  # a relay has had a grant; without one it begins as a source does
    tokens_bytes: float = 0.0  # what grants have brought, less what has been passed on
    lead_bytes: int = 0  # how much of the leading copy grants have brought, less what has gone on
    first_out_at: float | None = None  # when the source first gave a relay any of it
    rests_until: float = 0.0  # among late items, it counts as waiting only from this time
    oldest_valid_attempt: int | None = None  # news of arrivals from an earlier attempt is ignored
    renewals: int = 0  # how often the source has found its receipt overdue

    def hear_of_copies(self, said: Load | Grant) -> None:
        """Take in another node's count of the copies.

        Nobody knows which copies another has counted, so the higher count stands.
        """
        self.out_bytes = max(self.out_bytes, said.out_bytes)
        self.cover = max(self.cover, said.cover)

    def count_copy(self, size_bytes: int, whole: Layout, grant: Grant, from_source: bool) -> None:
        """Count bytes that have crossed as copies. Both the giver and the taker call this."""
        self.out_bytes = min(self.out_bytes + (size_bytes if from_source else 0), 2**62)
        self.cover = min(self.cover + grant.chance * size_bytes / whole.size_bytes, 1e6)

    def note_handover(self, handover: Handover, decision: Decision, count: int) -> None:
        """Record that a peer has made `count` pieces durable. Like handovers share one entry."""
        peer, size_bytes, _, why = handover
        credit(self.takers, peer, size_bytes)
        self.passed_over.pop(peer, None)
        if why.reason in (Reason.GAIN, Reason.LEAD):
            self.paid += count
        if why.reason != Reason.CARRIER:  # the budget covers only radio traffic
            self.tokens_bytes -= size_bytes * (1 + decision.grant.tokens)
        entries = list(self.handovers)
        for place, entry in enumerate(entries):
            if (entry.peer, entry.why) == (peer, why):
                entries[place] = entry._replace(size_bytes=entry.size_bytes + size_bytes)
                break
        else:
            entries.append(handover)
        self.handovers = tuple(entries[-_MAX_HANDOVERS:])

    def pass_over(self, peer: str, remaining_s: float, why: Why) -> None:
        self.passed_over.pop(peer, None)
        self.passed_over[peer] = Handover(peer, 0, remaining_s, why)
        if len(self.passed_over) > _MAX_PASSED_OVER:
            del self.passed_over[next(iter(self.passed_over))]

    def begin_afresh(self, attempt: int) -> None:
        self.oldest_valid_attempt = attempt
        self.plan, self.takers, self.handovers, self.passed_over = (), {}, (), {}
        self.paid = self.out_bytes = self.lead_bytes = 0
        self.tokens_bytes = self.cover = 0.0


@dataclass
class RoutedItem(abc.ABC):
    """An item as the routing rules see it: its fixed description, its pieces and its route.

    The daemon reads the description from the item's manifest, and the simulator from its workload.
    In the daemon, only the engine's thread may touch an item that is in the store.
    """

    id: bytes
    source: str
    deadline: float
    _: KW_ONLY
    at_source: bool = False
    drop_late: bool = False
    # When the item was taken on or last gained a piece, or at its source last gave one.
    active_at: float = 0.0
    ended: str = ""  # why the item has stopped short of delivery
    declined: str = ""  # at an edge: why the collector will not take it, if not for want of room
    confirmed: dict[str, bool] = field(default_factory=dict)  # whether each recipient had it late
    pieces: PieceRecord = field(default_factory=PieceRecord)
    routing: RoutingRecord = field(default_factory=RoutingRecord)

    def __post_init__(self) -> None:
        # This caches `lacking_bytes`, with the arrived pieces for which it holds.
        self._lacking: tuple[PieceSet | None, int] = None, 0
        self.offers_made = 0

    @property
    @abc.abstractmethod
    def layout(self) -> Layout: ...

    @property
    @abc.abstractmethod
    def terms(self) -> Terms: ...

    @property
    @abc.abstractmethod
    def attempt(self) -> int: ...

    @property
    @abc.abstractmethod
    def recipients(self) -> Collection[str]:
        """The devices that the item goes down to. With none, it goes up to the gateway."""

    @property
    def files(self) -> int:
        """How many of the user's files it carries."""
        return 1

    @property
    def follows_others(self) -> bool:
        """Whether it is known to be of no use before earlier items have arrived."""
        return False

    def place_in(self, order: str) -> float:
        """Return what decides between items of equal rank, of which the lowest goes first."""
        if order != Ordering.NEWEST:
            return self.deadline
        return self.sent_at - _EVER_S if self.follows_others else -self.sent_at

    def believes(self, attempt: int) -> bool:
        """Whether news of arrivals that is about this attempt still holds."""
        return (self.routing.oldest_valid_attempt or self.attempt) <= attempt <= self.attempt

    def awaits(self, device: str) -> bool:
        return device in self.recipients and device not in self.confirmed

    @property
    def sent_at(self) -> float:
        return self.deadline - self.terms.lifetime_s

    @property
    def is_hollow(self) -> bool:
        """Whether the item was only ever offered to this node, and none of it came."""
        pieces = self.pieces
        return not (pieces.held or pieces.doubted or self.routing.givers or self.at_source)

    @property
    def held_bytes(self) -> int:
        return self.layout.bytes_in(self.pieces.held)

    @property
    def is_whole(self) -> bool:
        """Whether the pieces held rebuild the item."""
        return stripes.rebuild(self.layout, self.pieces.held)

    @property
    def supply(self) -> PieceSet:
        """What this node can send: a source with its whole copy can make any symbol."""
        return self.layout.symbols if self.at_source and self.is_whole else self.pieces.held

    @property
    def lacking_bytes(self) -> int:
        """What the gateway still needs, as far as this node has heard."""
        if self._lacking[0] != (arrived := self.pieces.arrived):
            worth_bytes = stripes.worth_bytes(self.layout, arrived)
            self._lacking = arrived, self.layout.size_bytes - worth_bytes
        return self._lacking[1]

    @property
    def lacking_each_bytes(self) -> int:
        return self.lacking_bytes // self.files

    @property
    def worth(self) -> float:
        """What each of its bytes is worth, given that a file counts once whatever its size."""
        return self.terms.priority / max(self.lacking_each_bytes, 1)

    @property
    def budget(self) -> int:
        """How many symbols the source may still hand to relays."""
        return int(self.terms.most_copies * self.layout.pieces + 1e-9) - self.routing.paid

    @property
    def load(self) -> Load:
        routing, unpassed_bytes = self.routing, self.layout.bytes_in(self.pieces.not_passed_on)
        givers, copies = tuple(routing.givers), (routing.out_bytes, routing.cover)
        return Load(unpassed_bytes, routing.plan, givers, self.held_bytes, *copies)

    def travels(self, now: float) -> bool:
        """Whether relays take it and keep it. A deadline ends only one that is to be dropped."""
        return not self.drop_late or self.deadline > now

    def begin_afresh(self) -> None:
        """Forget where the pieces went, since a new attempt owes nothing to earlier ones."""
        pieces = self.pieces
        # Until all has been on a carrier, the rest still goes first.
        if pieces.held - pieces.arrived <= pieces.packed:
            pieces.packed = NO_PIECES
        pieces.packed_rounds = 0
        pieces.handed, pieces.arrived, pieces.splits, self.ended = NO_PIECES, NO_PIECES, (), ""
        self.routing.begin_afresh(self.attempt)


def credit(tally: dict[str, int], name: str, size_bytes: int) -> None:
    """Count bytes for a peer. A full tally forgets its oldest entry."""
    tally[name] = tally.get(name, 0) + size_bytes
    if len(tally) > base.MAX_GIVERS:
        del tally[next(iter(tally))]
