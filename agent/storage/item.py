"""What a node remembers about an item."""

import functools
from dataclasses import dataclass, field

from agent import schema
from agent.protocol.documents import Manifest, Signed
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import MAX_GIVERS, Load, Plan


@dataclass
class Item:
    """Times are on the node's own clock."""

    id: bytes
    signed: Signed
    source: str
    deadline: float
    held: PieceSet = NO_PIECES  # on this node's disk
    handed: PieceSet = NO_PIECES  # at the source: held, and given to a relay as well
    arrived: PieceSet = NO_PIECES  # reported to be at the gateway
    plan: Plan = ()
    givers: dict[str, int] = field(default_factory=dict)  # bytes received, by peer
    takers: dict[str, int] = field(default_factory=dict)  # bytes handed over, by peer

    # Known only at the source and at the gateway.
    name: str = ""
    size_bytes: int = 0
    sha256: bytes = b""
    drop_late: bool = False
    ended: str = ""  # why the item has stopped short of delivery
    ended_at: float = 0.0
    problem: str = ""

    @functools.cached_property
    def manifest(self) -> Manifest:
        return schema.unpack(Manifest, self.signed.body)

    @property
    def layout(self) -> Layout:
        return self.manifest.layout

    @property
    def label(self) -> str:
        return f"{self.id.hex()[:8]} ({self.name or f'from {self.source}'})"

    @property
    def held_bytes(self) -> int:
        return self.layout.bytes_in(self.held)

    @property
    def custody(self) -> PieceSet:
        """The pieces that no other node is known to have."""
        return self.held - self.handed - self.arrived

    @property
    def load(self) -> Load:
        size_bytes = 0 if self.ended else self.layout.bytes_in(self.custody)
        return Load(size_bytes, self.plan, tuple(self.givers))

    def renew(self, signed: Signed, deadline: float) -> None:
        """Begin a new attempt, which owes nothing to what was tried before."""
        self.signed, self.deadline = signed, deadline
        vars(self).pop("manifest", None)
        self.handed = self.arrived = NO_PIECES
        self.plan, self.takers, self.ended = (), {}, ""


def credit(ledger: dict[str, int], name: str, size_bytes: int) -> None:
    """Count bytes for a peer. A full ledger forgets its oldest entry."""
    ledger[name] = ledger.get(name, 0) + size_bytes
    if len(ledger) > MAX_GIVERS:
        del ledger[next(iter(ledger))]
