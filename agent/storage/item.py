"""What a node remembers about an item."""

import copy
import datetime
import functools
from collections.abc import Collection
from dataclasses import dataclass, field

from agent.base import schema
from agent.protocol.documents import Manifest, Signed
from agent.protocol.ledger import PieceLedger
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.terms import Terms
from agent.storage import crate_format
from agent.storage.catalog import Crated
from agent.storage.index.sent import Origin

_MAX_TOLD_PIECES = 1 << 16


@dataclass
class Item(PieceLedger):
    signed: Signed

    # Known only at the source and at the destination.
    name: str = ""
    size_bytes: int = 0
    sha256: bytes = b""
    modified_ns: int | None = None
    stream: bytes = b""  # at the source, of a part of a file that grows
    ended_at: float = 0.0
    problem: str = ""
    edges: dict[str, dict[str, int]] = field(default_factory=dict)  # each one's `givers`
    longest_gap_s: float = 0.0  # at the collector: between one piece and the next
    origin: Origin | None = None  # at the source, if it came by the outbox

    doubted: PieceSet = NO_PIECES  # in the payload file, but not held: they could not be read
    labelled: bool = False  # its payload file is; none was in format 2

    # Of a crate, at its source. Its `size_bytes` are those of the files that are still in it.
    crate_key: bytes = b""
    crated: int = 0  # how many those are
    listed: tuple[Crated, ...] = ()  # only on its label, and until the index has them
    apart: bool = False  # the collector took no crate of this, so it goes file by file
    crate_format: bytes = b""  # of the result of `as_file`

    @functools.cached_property
    def manifest(self) -> Manifest:
        return schema.unpack(Manifest, self.signed.body)

    @property
    def layout(self) -> Layout:
        return self.manifest.layout

    @property
    def attempt(self) -> int:
        return self.manifest.attempt

    @property
    def recipients(self) -> Collection[str]:
        return self.manifest.to

    @functools.cached_property
    def terms(self) -> Terms:
        return self.manifest.terms

    @property
    def files(self) -> int:
        return self.crated or self.manifest.crated or 1

    @property
    def is_loose(self) -> bool:
        """Whether it is one of this node's own that could be in a crate."""
        if not self.at_source or self.ended or self.crate_key or self.stream or self.drop_late:
            return False
        special = self.recipients or self.in_place or (self.origin and self.origin.snapshot)
        return not special and self.layout.size_bytes <= crate_format.SMALL_BYTES

    @property
    def has_left(self) -> bool:
        return bool(self.takers or self.handed or self.arrived or self.packed)

    def as_file(self, file: Crated) -> "Item":
        """One of this crate's files, for reports: what has become of the crate, under its name."""
        view, share = copy.copy(self), file.size_bytes / max(self.size_bytes, 1)
        view.id, view.name, view.size_bytes, view.sha256, view.modified_ns = file[:5]
        view.deadline, view.origin, view.crate = self.deadline + file.later_s, file.origin, self.id
        view.takers = {name: round(share * size) for name, size in self.takers.items()}
        return view

    @property
    def label(self) -> str:
        return f"{self.id.hex()[:8]} ({self.name or f'from {self.source}'})"

    @property
    def modified(self) -> str | None:
        if self.modified_ns is None:
            return None
        moment = datetime.datetime.fromtimestamp(self.modified_ns // 10**9, datetime.UTC)
        return moment.isoformat().replace("+00:00", "Z")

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
        return super().is_hollow and not self.doubted

    @property
    def progress(self) -> PieceSet:
        """What to tell peers has arrived. The bitmaps of the largest items would burst a frame."""
        return self.arrived if self.layout.pieces <= _MAX_TOLD_PIECES else NO_PIECES

    def renew(self, signed: Signed, deadline: float) -> None:
        self.signed, self.deadline = signed, deadline
        for cached in ("manifest", "terms"):
            vars(self).pop(cached, None)
        self.begin_afresh()
