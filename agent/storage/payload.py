"""One item's pieces on disk: a sparse file with a slot for each, signature first."""

import contextlib
import errno
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agent.protocol.pieces import Layout, PieceSet
from agent.security.certificates import Member
from agent.security.signatures import piece_is_authentic
from agent.storage import disk
from agent.storage.galois import Bytes

_SIGNATURE_BYTES = 64


class PayloadFile:
    def __init__(self, path: Path, piece_bytes: int, create: bool = False) -> None:
        self._slot_bytes = _SIGNATURE_BYTES + piece_bytes
        self._fd = os.open(path, os.O_RDWR | (os.O_CREAT if create else 0), 0o600)

    def __enter__(self) -> "PayloadFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self._fd)

    def sync(self) -> None:
        disk.sync(self._fd)

    def start_sync(self) -> None:
        disk.start_sync(self._fd)

    def write(self, number: int, signature: bytes, data: bytes) -> None:
        written = os.pwritev(self._fd, [signature, data], number * self._slot_bytes)
        if written < len(signature) + len(data):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def read(self, layout: Layout, number: int) -> tuple[bytes, bytes]:
        """The signature and the data. Where the file was cut short, zeros stand in."""
        length = _SIGNATURE_BYTES + layout.length(number)
        slot = os.pread(self._fd, length, number * self._slot_bytes).ljust(length, b"\0")
        return slot[:_SIGNATURE_BYTES], slot[_SIGNATURE_BYTES:]

    def read_stripe(self, layout: Layout, stripe: int, indices: Sequence[int]) -> Bytes:
        """A row for each of these symbols. Zeros fill up the item's short last piece."""
        symbols = np.zeros((len(indices), layout.symbol_bytes), np.uint8)
        for index, symbol in zip(indices, symbols, strict=True):
            number = layout.number(stripe, index)
            offset = number * self._slot_bytes + _SIGNATURE_BYTES
            os.preadv(self._fd, [symbol[: layout.length(number)].data], offset)
        return symbols

    def damaged(self, source: Member, item_id: bytes, layout: Layout, pieces: PieceSet) -> PieceSet:
        """Those of the pieces that no longer match their source's signature."""

        def intact(number: int) -> bool:
            signature, data = self.read(layout, number)
            return piece_is_authentic(source, item_id, number, data, signature)

        return PieceSet.of(number for number in pieces if not intact(number))

    def free(self, pieces: PieceSet, held: PieceSet) -> None:
        """Return the space of these pieces, as far as the file system allows."""
        while pieces:
            # The whole gap between held pieces, so that blocks which straddle slots go too.
            number = pieces.lowest()
            start = (held.bits & ((1 << number) - 1)).bit_length()
            after = PieceSet(held.bits >> number << number)
            end = after.lowest() if after else pieces.bits.bit_length()
            with contextlib.suppress(OSError):
                disk.punch_hole(
                    self._fd, start * self._slot_bytes, (end - start) * self._slot_bytes
                )
            pieces = PieceSet(pieces.bits >> end << end)
