"""Sealing a source's bytes into the draft of an item. Nothing here touches the node's state."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from agent.base.errors import PackmuleError
from agent.base.text import MAX_NAME_BYTES
from agent.base.units import format_size
from agent.host import disk
from agent.host.workers import Overlapped
from agent.protocol.documents import Manifest
from agent.protocol.pieces import MAX_PIECES, Layout
from agent.security import addressing, signatures
from agent.security.cipher import TAG_BYTES
from agent.security.envelope import File
from agent.security.identity import Identity
from agent.security.sealing import Sealer
from agent.sending.source import Chunk, Order, Source
from agent.storage import compression, names
from agent.storage.index import records
from agent.storage.index.sent import Origin
from agent.storage.item import FileDetails, Item, SourceRecord
from agent.storage.label import Label
from agent.storage.original import KEPT_TAG_BYTES
from agent.storage.payload import UNFINISHED, PayloadFile

_BYTES_FOR_A_CORE = 1 << 20  # fewer bytes are sealed sooner than a thread is started

Numbered = Sequence[tuple[int, Chunk]]
Seal = Callable[[int, Chunk], bytes]


class TagsOnly:
    """Keeps only the pieces' tags, for an item that goes in place and is sealed as it leaves."""

    def __init__(self) -> None:
        self.tags = bytearray()

    def put(self, pieces: Numbered, seal: Seal) -> None:
        self.tags += b"".join(seal(*piece)[-KEPT_TAG_BYTES:] for piece in pieces)


class InMemory:
    """Keeps a small item's pieces end to end, until they are packed with others."""

    def __init__(self) -> None:
        self.sealed = b""

    def put(self, pieces: Numbered, seal: Seal) -> None:
        self.sealed += b"".join(itertools.starmap(seal, pieces))


@dataclasses.dataclass
class OnDisk:
    """Keeps signed pieces in a payload file, which gets its lasting name once it is durable."""

    path: Path
    item_id: bytes
    piece_bytes: int
    identity: Identity
    overlapped: Overlapped
    _unflushed_bytes: int = 0

    @property
    def unfinished(self) -> Path:
        return self.path.with_suffix(UNFINISHED)

    def put(self, pieces: Numbered, seal: Seal) -> None:
        def store(piece: tuple[int, Chunk]) -> None:
            number, data = piece[0], seal(*piece)
            signature = signatures.sign_piece(self.identity, self.item_id, number, data)
            file.write(number, signature, data)

        size_bytes = sum(len(plain) for _, plain in pieces)
        with PayloadFile(self.unfinished, self.piece_bytes, create=True) as file:
            cores = min(size_bytes // _BYTES_FOR_A_CORE, os.cpu_count() or 1)
            self.overlapped(store, pieces, cores)
            self._unflushed_bytes += size_bytes
            if self._unflushed_bytes >= disk.FLUSH_BYTES:
                self._unflushed_bytes = 0
                file.start_sync()

    def sync(self, label: Label) -> None:
        with PayloadFile(self.unfinished, self.piece_bytes) as file:
            file.write_label(label.item.layout, label.item.layout.everything, label.encode())
            file.sync()


Keeper = TagsOnly | InMemory | OnDisk


class Draft(NamedTuple):
    """An item that is sealed, but not yet in the store."""

    label: Label
    keeper: Keeper


def copy_sealed(item: Item, sealed: bytes, keeper: Keeper) -> Draft:
    """Make the draft of an item whose pieces were sealed earlier, and lie end to end in memory."""
    keeper.put(list(item.layout.cut(sealed)), lambda _, piece: bytes(piece))
    return Draft(Label(item), keeper)


def make_durable(drafts: Sequence[Draft]) -> None:
    """Label and sync the drafts' files, and give them their lasting names.

    The files share the wait for the disk.
    """
    if copies := [(keeper, label) for label, keeper in drafts if isinstance(keeper, OnDisk)]:
        first = copies[0][0]
        first.overlapped(lambda copy: copy[0].sync(copy[1]), copies)
        for keeper, _ in copies:
            keeper.unfinished.replace(keeper.path)
        disk.sync_path(first.path.parent)


def count_pieces(size_bytes: int, piece_bytes: int) -> int:
    return max(1, -(-size_bytes // (piece_bytes - TAG_BYTES)))


class Sealing:
    """Compresses one source if that pays, cuts it into pieces, and seals those for their keeper.

    Call `run` once, and then ask for the results. It touches none of the node's state, so it runs
    on the thread that is sending.
    """

    def __init__(
        self, source: Source, sealer: Sealer, piece_bytes: int, keeper: Keeper, may_compress: bool
    ) -> None:
        self.source, self.sealer = source, sealer
        self.piece_bytes, self.keeper = piece_bytes, keeper
        self._may_compress = may_compress
        self._compressor: compression.Compressor | None = None

    def run(self, before_chunk: Callable[[int], object]) -> None:
        """Read and seal the whole source.

        `before_chunk` is told the size that the source has reached, and may raise.
        """
        sealer, plain_bytes, pending = self.sealer, self.piece_bytes - TAG_BYTES, b""
        for chunk in self._content(before_chunk):
            rest, parts = memoryview(chunk), list[Chunk]()
            while len(rest) >= (lacking_bytes := plain_bytes - len(pending)):
                part, rest = rest[:lacking_bytes], rest[lacking_bytes:]
                parts.append(pending + part if pending else part)
                pending = b""
            pending += rest
            self._put(parts)
        self._put([pending] if pending or not sealer.pieces else [])

    @property
    def file(self) -> File:
        """The name, size and checksum of what was read, which is what the inbox is to get."""
        read = self._compressor.taken if self._compressor else self.sealer.checksum
        return File(self.source.name, read.size_bytes, read.digest())

    @property
    def origin(self) -> Origin | None:
        """The source's origin, with what it takes to seal the same bytes again."""
        if not (origin := self.source.origin):
            return None
        key = self.sealer.key if isinstance(self.keeper, TagsOnly) else b""
        locked_key, compressed = self.sealer.locked_key(), bool(self._compressor)
        origin = dataclasses.replace(origin, locked_key=locked_key, key=key, compressed=compressed)
        return origin if key else dataclasses.replace(origin, held_at=b"")

    def draft(self, identity: Identity, nonce: bytes, order: Order, now: float) -> Draft:
        """Describe the sealed pieces as a new item."""
        source, sealer, file = self.source, self.sealer, self.file
        part = source.origin.part if source.origin else None
        key, to = identity.sealing_key, {}
        if order.to:
            key = addressing.item_key(identity, sealer.item).public_key()
            to = addressing.address(identity, sealer.item, order.to)
        # A gateway of the first release lands the bytes as sealed, so the name says what they are.
        ending = f".{part.stream.hex()[:8]}-{part.offset:012}" if part else ""
        ending += ".zst" if self._compressor else ""
        # A wrong clock can give more than 64 bits.
        modified_ns = source.modified_ns if abs(source.modified_ns or 0) < 2**63 else None
        envelope = sealer.envelope(
            names.shortened(file.name, MAX_NAME_BYTES - len(ending)) + ending,
            key,
            modified_ns=modified_ns,
            meant=file if ending else None,
            compressed=bool(self._compressor),
            part=part,
            version=source.origin.version if source.origin else None,
        )
        layout = Layout(sealer.checksum.size_bytes + TAG_BYTES * sealer.pieces, self.piece_bytes)
        manifest = Manifest.of(nonce, 1, layout, envelope, *order[:2], to, len(source.listed))
        own = SourceRecord(self.origin, part.stream if part else b"", source.cursor_key)
        own.key_to_files = sealer.key if source.listed else b""
        deadline = now + order.terms.lifetime_s if source.deadline is None else source.deadline
        item = own_item(identity, manifest, deadline, FileDetails(*file, modified_ns), own)
        cursor = source.cursor(item.id)
        label = Label(item, source.listed, records.pack(cursor) if cursor else b"")
        return Draft(label, self.keeper)

    def _content(self, before_chunk: Callable[[int], object]) -> Iterator[Chunk]:
        size_bytes = 0
        for chunk in self.source.chunks():
            if self._may_compress and not size_bytes and compression.pays(chunk):
                self._compressor = compression.Compressor(self.source.size_bytes)
            before_chunk(size_bytes := size_bytes + len(chunk))
            yield self._compressor.compress(chunk) if self._compressor else chunk
        yield from self._compressor.finish() if self._compressor else ()

    def _put(self, parts: list[Chunk]) -> None:
        if self.sealer.pieces + len(parts) > MAX_PIECES:
            limit = format_size(MAX_PIECES * (self.piece_bytes - TAG_BYTES))
            raise PackmuleError(f"a stream can be {limit} at most: send it as a file")
        if parts:
            numbered = list(enumerate(parts, self.sealer.take(parts)))
            self.keeper.put(numbered, self.sealer.cipher.seal)


def own_item(
    identity: Identity, manifest: Manifest, deadline: float, file: FileDetails, own: SourceRecord
) -> Item:
    """Make a whole item of this node's, and sign its manifest."""
    item_id = signatures.item_id(identity.member, manifest.nonce)
    signed = signatures.sign(identity, manifest)
    item = Item(item_id, identity.name, deadline, signed, file, own, labelled=True, at_source=True)
    # This saves decoding the manifest again.
    item.manifest, item.drop_late = manifest, manifest.drop_late
    item.pieces.held = manifest.layout.everything
    return item
