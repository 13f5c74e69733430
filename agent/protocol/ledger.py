"""One node's pieces of one item, and the rules by which they change hands.

The daemon and the simulator both keep their books with this.
"""

import abc
import itertools
from dataclasses import KW_ONLY, dataclass, field

from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import (
    MAX_GIVERS,
    MAX_SPLITS,
    NO_LOAD,
    Decision,
    Handover,
    ItemView,
    Load,
    Plan,
    Reason,
    Why,
)
from agent.routing.terms import Terms

_MAX_HANDOVERS = 64
_MAX_PASSED_OVER = 8

Splits = tuple[PieceSet, ...]  # at place n: the pieces that were split more than n times


@dataclass
class PieceLedger(abc.ABC):
    """Times are on the node's own clock."""

    id: bytes
    source: str
    deadline: float
    _: KW_ONLY
    active_at: float = 0.0  # when it was taken on, or a piece last came; at the source, went
    ended: str = ""  # why the item has stopped short of delivery
    declined: str = ""  # at an edge: why the collector will not take it, if not for want of room
    held: PieceSet = NO_PIECES  # on this node's disk
    handed: PieceSet = NO_PIECES  # given to a relay, and kept as well or easy to make again
    arrived: PieceSet = NO_PIECES  # reported to be at the gateway
    splits: Splits = ()
    plan: Plan = ()
    givers: dict[str, int] = field(default_factory=dict)  # bytes received, by peer
    takers: dict[str, int] = field(default_factory=dict)  # bytes handed over, by peer
    handovers: tuple[Handover, ...] = ()  # the latest, oldest first
    passed_over: dict[str, Handover] = field(default_factory=dict)  # the latest peers given nothing
    at_source: bool = False
    paid: int = 0  # symbols, out of the source's budget

    def __post_init__(self) -> None:
        self._lacking: tuple[PieceSet | None, int] = None, 0  # and the `arrived` that it is of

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
    def is_hollow(self) -> bool:
        """Whether it was only ever offered."""
        return not (self.held or self.givers or self.at_source)

    @property
    def held_bytes(self) -> int:
        return self.layout.bytes_in(self.held)

    @property
    def is_whole(self) -> bool:
        """Whether the pieces held rebuild the item."""
        return stripes.rebuild(self.layout, self.held)

    @property
    def supply(self) -> PieceSet:
        """What this node can send: a source with its whole copy can make any symbol."""
        return self.layout.symbols if self.at_source and self.is_whole else self.held

    @property
    def lacking_bytes(self) -> int:
        """What the gateway still needs, as far as this node has heard."""
        if self._lacking[0] != self.arrived:
            worth_bytes = stripes.worth_bytes(self.layout, self.arrived)
            self._lacking = self.arrived, self.layout.size_bytes - worth_bytes
        return self._lacking[1]

    @property
    def budget(self) -> int:
        """How many symbols the source may still hand to relays."""
        return int(self.terms.redundancy * self.layout.pieces + 1e-9) - self.paid

    @property
    def not_passed_on(self) -> PieceSet:
        """The pieces that this node has not passed on."""
        return self.held - self.handed - self.arrived

    @property
    def copies(self) -> PieceSet:
        """The pieces that this node holds as copies, so that their giver kept them too."""
        return self.held & self.spent(1)

    @property
    def spares(self) -> PieceSet:
        """The copies that it kept of what it passed on."""
        return self.held & self.handed

    @property
    def load(self) -> Load:
        unpassed_bytes = self.layout.bytes_in(self.not_passed_on)
        return Load(unpassed_bytes, self.plan, tuple(self.givers), self.held_bytes)

    def view(self, now: float, theirs: Load = NO_LOAD) -> ItemView:
        layout, load = self.layout, self.load
        more = [load.held_bytes, *(layout.bytes_in(level & self.held) for level in self.splits)]
        more += [0] * (MAX_SPLITS + 2 - len(more))
        return ItemView(
            self.id,
            self.source,
            self.deadline - now,
            load,
            theirs,
            layout.bytes_in(self.spares - self.arrived),
            self.takers,
            layout.size_bytes,
            self.lacking_bytes,
            self.terms,
            [more[count] - more[count + 1] for count in range(MAX_SPLITS + 1)],
            -(-self.budget * layout.size_bytes // layout.pieces),
            self.handovers,
        )

    def note_handover(
        self, peer: str, pieces: PieceSet, decision: Decision, remaining_s: float
    ) -> None:
        """The peer has made these durable. A run of like handovers is one entry."""
        size_bytes, why = self.layout.bytes_in(pieces), decision.why
        credit(self.takers, peer, size_bytes)
        self.passed_over.pop(peer, None)
        if why.reason == Reason.GAIN:
            self.paid += len(pieces)
        entries = list(self.handovers)
        for place, entry in enumerate(entries):
            if (entry.peer, entry.why) == (peer, why):
                entries[place] = entry._replace(size_bytes=entry.size_bytes + size_bytes)
                break
        else:
            entries.append(Handover(peer, size_bytes, remaining_s, why))
        self.handovers = tuple(entries[-_MAX_HANDOVERS:])

    def pass_over(self, peer: str, now: float, why: Why) -> None:
        self.passed_over.pop(peer, None)
        self.passed_over[peer] = Handover(peer, 0, self.deadline - now, why)
        if len(self.passed_over) > _MAX_PASSED_OVER:
            del self.passed_over[next(iter(self.passed_over))]

    def spent(self, max_splits: int) -> PieceSet:
        """The pieces that may be copied no further."""
        return self.splits[max_splits - 1] if 0 < max_splits <= len(self.splits) else NO_PIECES

    def rarest(self, pieces: PieceSet) -> PieceSet:
        """Those of the pieces to send first: the others may yet arrive some other way."""
        pieces = pieces - self.handed or pieces
        return next((rare for level in self.splits if (rare := pieces - level)), pieces)

    def split(self, pieces: PieceSet) -> None:
        """Count one more copy of each of these."""
        pairs = zip((*self.splits, NO_PIECES), (pieces, *self.splits), strict=True)
        self.splits = tuple(level | (below & pieces) for level, below in pairs)[:MAX_SPLITS]
        if not self.splits[-1]:
            self.splits = self.splits[:-1]

    def splits_of(self, number: int) -> int:
        return sum(number in level for level in self.splits)

    def adopt_splits(self, pieces: PieceSet, theirs: Splits) -> None:
        pairs = itertools.zip_longest(self.splits, theirs, fillvalue=NO_PIECES)
        levels = ((level - pieces) | (other & pieces) for level, other in pairs)
        self.splits = tuple(filter(None, levels))


def credit(tally: dict[str, int], name: str, size_bytes: int) -> None:
    """Count bytes for a peer. A full tally forgets its oldest entry."""
    tally[name] = tally.get(name, 0) + size_bytes
    if len(tally) > MAX_GIVERS:
        del tally[next(iter(tally))]
