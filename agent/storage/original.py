"""The pieces of an item that had no room for a copy, sealed from the outbox as they leave."""

import errno
import os
from pathlib import Path

from agent.host import disk
from agent.protocol.pieces import Layout
from agent.security import signatures
from agent.security.cipher import TAG_BYTES, PieceCipher
from agent.security.identity import Identity
from agent.storage.item import Item
from agent.storage.log_content import LogContent, unpacked_name
from agent.storage.payload import PieceFile, UnreadableError

KEPT_TAG_BYTES = 8  # this much of each piece's tag is kept


class OriginalFile(PieceFile):
    """Seals an item's pieces from its file in the outbox, as they are read.

    It gives a piece only if that comes out just as it was first sealed.
    """

    def __init__(self, root: Path | None, item: Item, tags: bytes, identity: Identity) -> None:
        if root is None or (origin := item.own.origin) is None:
            raise FileNotFoundError(errno.ENOENT, "there is no outbox")
        size_bytes, self._lines = item.file.size_bytes, None
        # An empty part of a log needs no file.
        name = b"" if origin.part and not size_bytes else origin.name
        if origin.held_at:
            root, name = Path(os.fsdecode(origin.held_at)).parent, os.path.basename(origin.held_at)
        with disk.opened_below(root, name, os.O_NONBLOCK) as fd:
            if origin.part and (not name or unpacked_name(name) != name):
                self._lines = LogContent(name, fd).read(origin.start, size_bytes) if name else b""
            super().__init__(os.dup(fd))
        self._cipher = PieceCipher(item.id, origin.key)
        self._start = origin.start
        self._item_id = item.id
        self._tags = tags
        self._identity = identity

    def read(self, layout: Layout, number: int) -> tuple[bytes, bytes]:
        data = self._data(layout, number)
        return signatures.sign_piece(self._identity, self._item_id, number, data), data

    def _data(self, layout: Layout, number: int) -> bytes:
        plain_bytes = layout.piece_bytes - TAG_BYTES
        offset, length = number * plain_bytes, layout.length(number) - TAG_BYTES
        if self._lines is None:
            plain = self._read(self._start + offset, length)
        else:
            plain = self._lines[offset : offset + length]
        sealed, start = self._cipher.seal(number, plain), number * KEPT_TAG_BYTES
        # Other content under the same key and nonce must never leave, least of all signed.
        if sealed[-KEPT_TAG_BYTES:] != self._tags[start : start + KEPT_TAG_BYTES]:
            raise UnreadableError(errno.EIO, "the file does not match its record")
        return sealed
