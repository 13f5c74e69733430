"""One node's pieces of one item, and the rules by which they change hands.

The daemon and the simulator both keep their books with this.
"""

import abc
from dataclasses import dataclass, field

from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import MAX_GIVERS, MAX_SPLITS, Cargo, Decision, Load, Plan


@dataclass(kw_only=True)
class Stock(abc.ABC):
    held: PieceSet = NO_PIECES  # on this node's disk
    handed: PieceSet = NO_PIECES  # given to a relay, and kept as well
    arrived: PieceSet = NO_PIECES  # reported to be at the gateway
    splits: tuple[PieceSet, ...] = ()  # at place n: the pieces that were split more than n times
    plan: Plan = ()
    givers: dict[str, int] = field(default_factory=dict)  # bytes received, by peer
    takers: dict[str, int] = field(default_factory=dict)  # bytes handed over, by peer

    @property
    @abc.abstractmethod
    def layout(self) -> Layout: ...

    @property
    def held_bytes(self) -> int:
        return self.layout.bytes_in(self.held)

    @property
    def custody(self) -> PieceSet:
        """The pieces that this node has not passed on."""
        return self.held - self.handed - self.arrived

    @property
    def load(self) -> Load:
        return Load(self.layout.bytes_in(self.custody), self.plan, tuple(self.givers))

    def cargo(self, item_id: bytes, source: str, remaining_s: float, theirs: Load) -> Cargo:
        spare_bytes = self.layout.bytes_in((self.handed & self.held) - self.arrived)
        size_bytes = self.layout.size_bytes
        return Cargo(
            item_id, source, remaining_s, self.load, theirs, spare_bytes, self.takers, size_bytes
        )

    def choose(self, decision: Decision, lent: PieceSet) -> PieceSet:
        """The pieces to offer. Those that are `lent` are on their way to another relay."""
        free, layout = self.held - self.arrived - lent, self.layout
        if decision.max_splits:
            return layout.covering(free - self.spent(decision.max_splits), decision.size_bytes)
        beyond_custody_bytes = max(decision.size_bytes - layout.bytes_in(self.custody), 0)
        return layout.covering(free - self.handed, decision.size_bytes) | layout.covering(
            free & self.handed, beyond_custody_bytes
        )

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

    def set_splits(self, pieces: PieceSet, count: int) -> None:
        levels = (*self.splits, *(NO_PIECES,) * (count - len(self.splits)))
        self.splits = tuple(
            level | pieces if place < count else level - pieces
            for place, level in enumerate(levels)
        )


def credit(ledger: dict[str, int], name: str, size_bytes: int) -> None:
    """Count bytes for a peer. A full ledger forgets its oldest entry."""
    ledger[name] = ledger.get(name, 0) + size_bytes
    if len(ledger) > MAX_GIVERS:
        del ledger[next(iter(ledger))]
