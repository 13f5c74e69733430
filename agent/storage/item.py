"""What a node remembers about an item."""

import functools
from dataclasses import dataclass, field

from agent import schema
from agent.protocol.documents import Manifest, Signed
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.protocol.stock import Stock
from agent.routing.base import Cargo, Handover, Load, Why
from agent.routing.terms import Terms

_MAX_PASSED_OVER = 8
_MAX_TOLD_PIECES = 1 << 16


@dataclass
class Item(Stock):
    """Times are on the node's own clock."""

    id: bytes
    signed: Signed
    source: str
    deadline: float
    active_at: float = 0.0  # when a piece of it was last offered or received

    # Known only at the source and at the gateway.
    name: str = ""
    size_bytes: int = 0
    sha256: bytes = b""
    drop_late: bool = False
    ended: str = ""  # why the item has stopped short of delivery
    ended_at: float = 0.0
    problem: str = ""
    declined: str = ""  # at an edge: why the collector will not take it, if not for want of room
    edges: dict[str, dict[str, int]] = field(default_factory=dict)  # each one's `givers`

    passed_over: dict[str, Handover] = field(default_factory=dict)  # the latest peers given nothing

    @functools.cached_property
    def manifest(self) -> Manifest:
        return schema.unpack(Manifest, self.signed.body)

    @property
    def layout(self) -> Layout:
        return self.manifest.layout

    @functools.cached_property
    def terms(self) -> Terms:
        return Terms(self.manifest.lifetime_s, self.manifest.priority, self.manifest.redundancy)

    @property
    def label(self) -> str:
        return f"{self.id.hex()[:8]} ({self.name or f'from {self.source}'})"

    @property
    def progress(self) -> PieceSet:
        """What to tell peers has arrived. The bitmaps of the largest items would burst a frame."""
        return self.arrived if self.layout.pieces <= _MAX_TOLD_PIECES else NO_PIECES

    def as_cargo(self, now: float, theirs: Load = Load()) -> Cargo:  # noqa: B008 (immutable)
        return self.cargo(self.id, self.source, self.deadline - now, theirs)

    def pass_over(self, peer: str, now: float, why: Why) -> None:
        self.passed_over.pop(peer, None)
        self.passed_over[peer] = Handover(peer, 0, self.deadline - now, why)
        if len(self.passed_over) > _MAX_PASSED_OVER:
            del self.passed_over[next(iter(self.passed_over))]

    def renew(self, signed: Signed, deadline: float) -> None:
        """Begin a new attempt, which owes nothing to what was tried before."""
        self.signed, self.deadline = signed, deadline
        for cached in ("manifest", "terms"):
            vars(self).pop(cached, None)
        self.handed = self.arrived = NO_PIECES
        self.plan, self.splits, self.takers, self.ended = (), (), {}, ""
        self.handovers, self.passed_over, self.paid = (), {}, 0
