"""Turning a user's bytes into signed, sealed pieces on disk."""

import dataclasses
import os
import secrets
from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

from agent.base.errors import PackmuleError
from agent.base.units import format_size
from agent.engine import lifecycle
from agent.engine.node import Node
from agent.host import disk
from agent.protocol.documents import Manifest
from agent.protocol.pieces import MAX_ITEM_BYTES, MAX_PIECES, Layout, choose_piece_bytes
from agent.routing.terms import Terms
from agent.security import addressing, signatures
from agent.security.certificates import Member
from agent.security.cipher import TAG_BYTES
from agent.security.envelope import MAX_NAME_BYTES, File, Part
from agent.security.sealing import Sealer
from agent.storage import compression, label, names
from agent.storage.index.sent import Origin
from agent.storage.item import Item
from agent.storage.original import KEPT_TAG_BYTES
from agent.storage.payload import UNFINISHED, PayloadFile

_BYTES_FOR_A_CORE = 1 << 20  # less is sealed sooner than a thread is started
BATCH_BYTES = 4 * _BYTES_FOR_A_CORE  # how much of a big file to `write` at once


class Sealing:
    """The pieces go to a file, or wait `for_crate`; or, `in_place`, only their tags are kept."""

    def __init__(
        self, node: Node, item_id: bytes, name: str, piece_bytes: int, key: bytes | None = None
    ) -> None:
        """Made on the engine's thread. After that it touches nothing shared."""
        self._identity = node.identity
        self.overlapped = node.overlapped
        self.id = item_id
        self.name = name
        self.path = node.store.payload_path(item_id).with_suffix(UNFINISHED)
        self.in_place = False
        self.for_crate: list[bytes] | None = None
        self._piece_bytes = piece_bytes
        self._plain_bytes = piece_bytes - TAG_BYTES
        self._sealer = Sealer(item_id, key)
        self._tags = bytearray()
        self._pending = b""
        self._flushed_bytes = 0

    def stored_size(self, size_bytes: int) -> int:
        return size_bytes + TAG_BYTES * self._pieces(size_bytes)

    def tags_size(self, size_bytes: int) -> int:
        return KEPT_TAG_BYTES * self._pieces(size_bytes)

    @property
    def tags(self) -> bytes | None:
        return bytes(self._tags) if self.in_place else None

    def sha256(self) -> bytes:
        return self._sealer.sha256()

    def origin(self, origin: Origin) -> Origin:
        """With the key, once all is written."""
        key = self._sealer.key if self.in_place else b""
        return dataclasses.replace(origin, locked_key=self._sealer.locked_key(), key=key)

    def write(self, data: bytes | memoryview) -> None:
        rest, parts = memoryview(data), []
        while len(rest) >= (lacking_bytes := self._plain_bytes - len(self._pending)):
            part, rest = rest[:lacking_bytes], rest[lacking_bytes:]
            parts.append(self._pending + part if self._pending else part)
            self._pending = b""
        self._pending += rest
        self._append(parts)

    def write_rest(self) -> None:
        if self._pending or not self._sealer.pieces:
            self._append([self._pending])
            self._pending = b""

    def sync(self, item: Item | None = None) -> None:
        """A new item goes on the label."""
        if not self.in_place:
            with PayloadFile(self.path, self._piece_bytes) as file:
                if item:
                    file.write_label(item.layout, item.held, label.of(item))
                file.sync()

    def _pieces(self, size_bytes: int) -> int:
        return max(1, -(-size_bytes // self._plain_bytes))

    def _append(self, parts: list[bytes | memoryview]) -> None:
        sealer = self._sealer
        if sealer.pieces + len(parts) > MAX_PIECES:
            limit = format_size(MAX_PIECES * self._plain_bytes)
            raise PackmuleError(f"a stream can be {limit} at most: send it as a file")
        if self.in_place:
            self._tags += b"".join(sealer.seal(plain)[-KEPT_TAG_BYTES:] for plain in parts)
        elif self.for_crate is not None:
            self.for_crate += map(sealer.seal, parts)
        elif parts:
            with PayloadFile(self.path, self._piece_bytes, create=True) as file:
                pieces = list(enumerate(parts, sealer.take(parts)))
                cores = min(sum(map(len, parts)) // _BYTES_FOR_A_CORE, os.cpu_count() or 1)
                self.overlapped(lambda piece: self._store(file, *piece), pieces, cores)
                if sealer.size_bytes - self._flushed_bytes >= disk.FLUSH_BYTES:
                    self._flushed_bytes = sealer.size_bytes
                    file.start_sync()

    def _store(self, file: PayloadFile, number: int, plain: bytes | memoryview) -> None:
        sealed = self._sealer.cipher.seal(number, plain)
        file.write(number, signatures.sign_piece(self._identity, self.id, number, sealed), sealed)


class Upload(Sealing):
    """The sealing of a new item."""

    def __init__(
        self, node: Node, name: str, size_bytes: int | None, to: Sequence[Member] = ()
    ) -> None:
        """The size to expect, if known, and the usual link's rate set the size of the pieces."""
        name = "".join(names.escape(c) if "\ud800" <= c <= "\udfff" else c for c in name)
        if not 0 < len(name.encode()) <= MAX_NAME_BYTES:
            raise PackmuleError(f"a name must have 1 to {MAX_NAME_BYTES} bytes: use --name")
        if (size_bytes or 0) > MAX_ITEM_BYTES:
            raise PackmuleError(f"an item can be {format_size(MAX_ITEM_BYTES)} at most: split it")
        self.may_compress = False
        self.modified_ns: int | None = None
        self.part: Part | None = None
        self._compressor: compression.Compressor | None = None
        self._expected_bytes = size_bytes
        self._to = to
        self._now = node.clock.now
        self._nonce = secrets.token_bytes(16)
        item_id = signatures.item_id(node.identity.member, self._nonce)
        bytes_per_s = node.statistics.neighbourhood.usual_bytes_per_s * node.clock.speed
        super().__init__(node, item_id, name, choose_piece_bytes(size_bytes, bytes_per_s))

    def write(self, data: bytes | memoryview) -> None:
        if self.may_compress and not self.in_place and compression.pays(data):
            self._compressor = compression.Compressor(self._expected_bytes)
        self.may_compress = False
        super().write(self._compressor.compress(data) if self._compressor else data)

    def finish(self, terms: Terms, drop_late: bool = False, origin: Origin | None = None) -> Item:
        """Describe the pieces, and make them durable."""
        make_durable([(self, item := self.describe(terms, drop_late, origin))])
        return item

    def describe(self, terms: Terms, drop_late: bool = False, origin: Origin | None = None) -> Item:
        for rest in self._compressor.finish() if self._compressor else ():
            super().write(rest)
        self.write_rest()
        identity, sealer = self._identity, self._sealer
        layout = Layout(self.stored_size(sealer.size_bytes), self._piece_bytes)
        key, to = identity.sealing_key, {}
        if self._to:
            key = addressing.item_key(identity, self.id).public_key()
            to = addressing.address(identity, self.id, self._to)
        envelope, file, modified_ns = self._envelope(key)
        # No key is kept for bytes that might come out otherwise a second time.
        if origin and not (self._compressor or origin.snapshot):
            origin = self.origin(origin)
        manifest = Manifest.of(self._nonce, 1, layout, envelope, terms, drop_late, to)
        item = Item(
            self.id,
            identity.name,
            self._now() + terms.lifetime_s,
            signatures.sign(identity, manifest),
            held=layout.everything,
            at_source=True,
            name=self.name,
            size_bytes=file.size_bytes,
            sha256=file.sha256,
            modified_ns=modified_ns,
            stream=self.part.stream if self.part else b"",
            drop_late=drop_late,
            origin=origin,
            labelled=True,
        )
        item.manifest = manifest  # rather than decode it again
        return item

    def _envelope(self, key: X25519PublicKey) -> tuple[bytes, File, int | None]:
        sealer, part, ending = self._sealer, self.part, ""
        file = File(self.name, sealer.size_bytes, sealer.sha256())
        if part:
            ending += f".{part.stream.hex()[:8]}-{part.offset:012}"
        if compressor := self._compressor:
            ending += ".zst"
            file = File(self.name, compressor.taken.size_bytes, compressor.taken.digest())
        name = names.shortened(self.name, MAX_NAME_BYTES - len(ending)) + ending
        # A wrong clock can give more than 64 bits.
        modified_ns = self.modified_ns if abs(self.modified_ns or 0) < 2**63 else None
        meant = file if ending else None
        envelope = sealer.envelope(
            name, key, modified_ns=modified_ns, meant=meant, compressed=bool(compressor), part=part
        )
        return envelope, file, modified_ns


def make_durable(sealed: Sequence[tuple[Upload, Item]]) -> None:
    """Their files get their lasting names, and share the wait for the disk."""
    copies = [
        (upload, item) for upload, item in sealed if not (upload.in_place or upload.for_crate)
    ]
    if not copies:
        return
    first = copies[0][0]
    first.overlapped(lambda copy: copy[0].sync(copy[1]), copies)
    for upload, _ in copies:
        upload.path.replace(upload.path.with_suffix(""))
    disk.sync_path(first.path.parent)


def accept_all(node: Node, sealed: Sequence[tuple[Upload, Item]]) -> None:
    """After `make_durable`. Those for crates reach the disk only now."""
    node.crates.accept([(item, b"".join(u.for_crate)) for u, item in sealed if u.for_crate])
    for upload, item in sealed:
        if not upload.for_crate:
            lifecycle.accept(node.holdings, item)
