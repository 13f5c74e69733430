"""What a node remembers about an item. Only the engine's thread may touch an item in the store."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import ClassVar

from agent.base import schema
from agent.base.units import format_date
from agent.protocol import stripes
from agent.protocol.documents import Manifest, Signed
from agent.protocol.ledger import RoutedItem
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.terms import Terms
from agent.storage.index.sent import Origin

_MAX_TOLD_PIECES = 1 << 16


@dataclass(slots=True)
class FileDetails:
    """The user's file. This is sealed, so only the item's source and its destination know it."""

    name: str = ""
    size_bytes: int = 0  # in a crate at its source, this counts the files that are still in it
    sha256: bytes = b""
    modified_ns: int | None = None

    @property
    def modified(self) -> str | None:
        return None if self.modified_ns is None else format_date(self.modified_ns // 10**9)


@dataclass(slots=True)
class SourceRecord:
    """What only the item's source knows."""

    stored_as: ClassVar = {
        "key_to_files": "crate_key",
        "files_left": "crated",
        "is_refused": "apart",
        "packed_in": "crate",
    }

    origin: Origin | None = None  # the file in the outbox that it was made of
    stream: bytes = b""  # the followed log of which it is a part
    cursor: str = ""  # the key of the fact that says how far its source of bytes has been read
    key_to_files: bytes = b""  # a crate's key is kept, so that its files can be taken out again
    files_left: int = 0  # how many files are still in the crate
    is_refused: bool = False  # the collector would not take it in a crate, so its files go singly
    packed_in: bytes = b""  # the id of its crate, if this is only a view of one file in a crate
    discarded_s: float | None = None  # if its file was discarded, when that had been made


@dataclass(slots=True)
class GatewayRecord:
    """What only a destination, or an edge on the way there, knows of how the item came."""

    # The bytes that each giver brought to each edge.
    edges: dict[str, dict[str, int]] = field(default_factory=dict)
    longest_gap_s: float = 0.0  # the longest wait between one piece and the next


@dataclass
class Item(RoutedItem):
    """One file, or one crate of small files, on its way, as this node knows it.

    Its signed manifest is its fixed description: a new attempt changes the terms and the
    recipients, but never the content. On disk the parts below are one flat record. Once it is in
    the store, only the engine's thread may change it.
    """

    inlined: ClassVar = "pieces", "routing", "file", "own", "inbound"

    signed: Signed
    file: FileDetails = field(default_factory=FileDetails)
    own: SourceRecord = field(default_factory=SourceRecord)
    inbound: GatewayRecord = field(default_factory=GatewayRecord)
    ended_at: float = 0.0
    problem: str = ""
    # When another node last told its time left, with no stretch of its journey left out.
    timed_at: float | None = None
    labelled: bool = False  # its payload file ends with a label, which none did in format 2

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
        return self.own.files_left or self.manifest.files or 1

    @property
    def follows_others(self) -> bool:
        return bool(self.own.stream)

    @property
    def has_left(self) -> bool:
        pieces = self.pieces
        return bool(self.routing.takers or pieces.handed or pieces.arrived or pieces.packed)

    @property
    def has_left_whole(self) -> bool:
        """Whether relays, carriers and the gateway have together had enough to rebuild it."""
        pieces = self.pieces
        out = pieces.handed | pieces.packed | pieces.arrived
        return bool(pieces.packed_rounds) or stripes.rebuild(self.layout, out)

    @property
    def is_replaceable(self) -> bool:
        """Whether it could go in place, as long as its file is still in the outbox."""
        origin = self.own.origin
        return bool(origin and origin.is_replaceable and origin.locked_key and not self.ended)

    @property
    def label(self) -> str:
        return f"{self.id.hex()[:8]} ({self.file.name or f'from {self.source}'})"

    @property
    def in_place(self) -> bool:
        """Whether the item has no payload file, so its pieces are sealed from the outbox."""
        return self.own.origin is not None and bool(self.own.origin.key)

    @property
    def on_disk(self) -> PieceSet:
        """The pieces in its payload file."""
        return NO_PIECES if self.in_place else self.pieces.held | self.pieces.doubted

    @property
    def stored_bytes(self) -> int:
        return 0 if self.in_place else self.held_bytes

    @property
    def progress(self) -> PieceSet:
        """The pieces that peers are told have arrived.

        It is empty for the largest items, whose bitmaps would burst a frame.
        """
        return self.pieces.arrived if self.layout.pieces <= _MAX_TOLD_PIECES else NO_PIECES

    def renew(self, signed: Signed, deadline: float) -> None:
        self.signed, self.deadline = signed, deadline
        for cached in ("manifest", "terms"):
            vars(self).pop(cached, None)
        self.begin_afresh()
