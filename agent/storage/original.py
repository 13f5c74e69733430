"""The pieces of an outbox file for which there was no room, sealed from the file as they leave."""

import errno
import os
from pathlib import Path

from agent.host import disk
from agent.protocol.pieces import Layout
from agent.security import signatures
from agent.security.cipher import TAG_BYTES, PieceCipher
from agent.security.identity import Identity
from agent.storage.item import Item
from agent.storage.payload import PieceFile, UnreadableError

KEPT_TAG_BYTES = 8  # of each piece's tag


class OriginalFile(PieceFile):
    def __init__(self, root: Path | None, item: Item, tags: bytes, identity: Identity) -> None:
        if root is None or item.origin is None:
            raise FileNotFoundError(errno.ENOENT, "there is no outbox")
        with disk.opened_below(root, item.origin.name, os.O_NONBLOCK) as fd:
            super().__init__(os.dup(fd))
        self._cipher = PieceCipher(item.id, item.origin.key)
        self._item_id = item.id
        self._tags = tags
        self._identity = identity

    def read(self, layout: Layout, number: int) -> tuple[bytes, bytes]:
        data = self._data(layout, number)
        return signatures.sign_piece(self._identity, self._item_id, number, data), data

    def _data(self, layout: Layout, number: int) -> bytes:
        plain_bytes = layout.piece_bytes - TAG_BYTES
        plain = self._read(number * plain_bytes, layout.length(number) - TAG_BYTES)
        sealed, start = self._cipher.seal(number, plain), number * KEPT_TAG_BYTES
        # Other content under the same key and nonce must never leave, least of all signed.
        if sealed[-KEPT_TAG_BYTES:] != self._tags[start : start + KEPT_TAG_BYTES]:
            raise UnreadableError(errno.EIO, "the file does not match its record")
        return sealed
