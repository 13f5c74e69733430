"""What a node remembers about an item."""

import functools
from dataclasses import dataclass

from agent import schema
from agent.protocol.documents import Manifest, Signed
from agent.protocol.pieces import NO_PIECES, Layout
from agent.protocol.stock import Stock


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

    @functools.cached_property
    def manifest(self) -> Manifest:
        return schema.unpack(Manifest, self.signed.body)

    @property
    def layout(self) -> Layout:
        return self.manifest.layout

    @property
    def label(self) -> str:
        return f"{self.id.hex()[:8]} ({self.name or f'from {self.source}'})"

    def renew(self, signed: Signed, deadline: float) -> None:
        """Begin a new attempt, which owes nothing to what was tried before."""
        self.signed, self.deadline = signed, deadline
        vars(self).pop("manifest", None)
        self.handed = self.arrived = NO_PIECES
        self.plan, self.splits, self.takers, self.ended = (), (), {}, ""
