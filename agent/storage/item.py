"""What a node remembers about an item."""

import functools
from dataclasses import dataclass, field

from agent import schema
from agent.protocol.documents import Manifest, Signed
from agent.protocol.ledger import PieceLedger
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import Handover, ItemView, Load, Why
from agent.routing.terms import Terms
from agent.storage.sent import Origin

_MAX_PASSED_OVER = 8
_MAX_TOLD_PIECES = 1 << 16


@dataclass
class Item(PieceLedger):
    """Times are on the node's own clock."""

    id: bytes
    signed: Signed
    source: str
    deadline: float
    active_at: float = 0.0  # when it was taken on, or a piece last came; at the source, went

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
    longest_gap_s: float = 0.0  # at the collector: between one piece and the next
    origin: Origin | None = None  # at the source, if it came by the outbox

    doubted: PieceSet = NO_PIECES  # in the payload file, but not held: they could not be read
    labelled: bool = False  # its payload file is; none was in format 2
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
    def in_place(self) -> bool:
        """Whether it has no payload file, and its pieces are sealed from the outbox as they go."""
        return self.origin is not None and bool(self.origin.key)

    @property
    def on_disk(self) -> PieceSet:
        """The pieces in its payload file."""
        return NO_PIECES if self.in_place else self.held | self.doubted

    @property
    def stored_bytes(self) -> int:
        return 0 if self.in_place else self.held_bytes

    @property
    def is_hollow(self) -> bool:
        """Whether it was only ever offered."""
        return not (self.held or self.givers or self.at_source or self.doubted)

    @property
    def progress(self) -> PieceSet:
        """What to tell peers has arrived. The bitmaps of the largest items would burst a frame."""
        return self.arrived if self.layout.pieces <= _MAX_TOLD_PIECES else NO_PIECES

    def view(self, now: float, theirs: Load = Load()) -> ItemView:  # noqa: B008 (immutable)
        return self.view_with(self.id, self.source, self.deadline - now, theirs)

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
