"""Turning a user's bytes into signed, sealed pieces on disk. Touches nothing shared."""

import secrets
from collections.abc import Callable
from pathlib import Path

from agent.errors import PackmuleError
from agent.protocol.documents import Manifest
from agent.protocol.pieces import MAX_ITEM_BYTES, MAX_PIECES, Layout, choose_piece_bytes
from agent.routing.terms import Terms
from agent.security import signatures
from agent.security.identity import Identity
from agent.security.sealing import MAX_NAME_BYTES, TAG_BYTES, Sealer
from agent.storage import disk
from agent.storage.item import Item
from agent.storage.payload import PayloadFile
from agent.units import format_size


class Upload:
    def __init__(
        self,
        identity: Identity,
        path_of: Callable[[bytes], Path],
        name: str,
        size_bytes: int | None,
        bytes_per_s: float,
    ) -> None:
        """The size to expect, if known, and the usual link's rate set the size of the pieces."""
        self.name = name.encode(errors="replace").decode()
        if not 0 < len(self.name.encode()) <= MAX_NAME_BYTES:
            raise PackmuleError(f"a name must have 1 to {MAX_NAME_BYTES} bytes: use --name")
        if (size_bytes or 0) > MAX_ITEM_BYTES:
            raise PackmuleError(f"an item can be {format_size(MAX_ITEM_BYTES)} at most: split it")
        self._identity = identity
        self._nonce = secrets.token_bytes(16)
        self.id = signatures.item_id(identity.member, self._nonce)
        self.path = path_of(self.id)
        self._piece_bytes = choose_piece_bytes(size_bytes, bytes_per_s)
        self._plain_bytes = self._piece_bytes - TAG_BYTES
        self._sealer = Sealer(self.id)
        self._pending = b""
        self._flushed_bytes = 0

    def stored_size(self, size_bytes: int) -> int:
        return size_bytes + TAG_BYTES * max(1, -(-size_bytes // self._plain_bytes))

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        with PayloadFile(self.path, self._piece_bytes, create=True) as file:
            while len(rest) >= (lacking_bytes := self._plain_bytes - len(self._pending)):
                part, rest = rest[:lacking_bytes], rest[lacking_bytes:]
                self._append(file, self._pending + part if self._pending else part)
                self._pending = b""
            if self._sealer.size_bytes - self._flushed_bytes >= disk.FLUSH_BYTES:
                self._flushed_bytes = self._sealer.size_bytes
                file.start_sync()
        self._pending += rest

    def finish(self, terms: Terms) -> Item:
        """Make the pieces durable and describe them. The caller sets the deadline."""
        identity, sealer = self._identity, self._sealer
        with PayloadFile(self.path, self._piece_bytes, create=True) as file:
            if self._pending or not sealer.pieces:
                self._append(file, self._pending)
            file.sync()
        disk.sync_path(self.path.parent)
        layout = Layout(self.stored_size(sealer.size_bytes), self._piece_bytes)
        envelope = sealer.envelope(self.name, identity.sealing_key)
        manifest = Manifest(self._nonce, 1, layout=layout, envelope=envelope, **terms._asdict())
        return Item(
            self.id,
            signatures.sign(identity, manifest),
            identity.name,
            deadline=0.0,
            held=layout.everything,
            at_source=True,
            name=self.name,
            size_bytes=sealer.size_bytes,
            sha256=sealer.sha256(),
        )

    def _append(self, file: PayloadFile, plain: bytes | memoryview) -> None:
        number = self._sealer.pieces
        if number >= MAX_PIECES:
            limit = format_size(MAX_PIECES * self._plain_bytes)
            raise PackmuleError(f"a stream can be {limit} at most: send it as a file")
        sealed = self._sealer.seal(plain)
        file.write(number, signatures.sign_piece(self._identity, self.id, number, sealed), sealed)
