"""One item's pieces on disk: a sparse file with a slot for each, and then a label."""

import abc
import contextlib
import errno
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from agent.host import disk
from agent.protocol.pieces import Layout, PieceSet
from agent.security.certificates import Member
from agent.security.signatures import piece_is_authentic
from agent.storage.galois import Bytes

_SIGNATURE_BYTES = 64
_FIRST_LABEL_BYTES = 8192
ITEM_FILE = re.compile("[0-9a-f]{32}")  # a file that is named after an item's id
UNFINISHED = ".new"  # ends the name of a file that is still being sealed
READINGS = 3  # a card or its cable may fail once, and then be right


class UnreadableError(OSError):
    """Stored pieces could not be read.

    It has its own type, so that it is not taken for a failure of what they are written to.
    """


class DamagedError(Exception):
    """These pieces are no longer as their source signed them. They can be sent again."""

    def __init__(self, pieces: PieceSet) -> None:
        self.pieces = pieces


class PieceFile(abc.ABC):
    """An open file from which one item's pieces are read.

    It owns its descriptor until `close`. A read that fails raises UnreadableError, and only
    `verified` and `damaged` check signatures. It shares no state with the node, so it may be read
    on any thread.
    """

    def __init__(self, fd: int) -> None:
        self._fd = fd

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self._fd)

    @abc.abstractmethod
    def read(self, layout: Layout, number: int) -> tuple[bytes, bytes]:
        """Return the piece's signature and its data."""

    @abc.abstractmethod
    def _data(self, layout: Layout, number: int) -> bytes: ...

    def read_stripe(self, layout: Layout, stripe: int, indices: Sequence[int]) -> Bytes:
        """Return a row for each of these symbols. Zeros fill up the item's short last piece."""
        symbols = np.zeros((len(indices), layout.symbol_bytes), np.uint8)
        for index, symbol in zip(indices, symbols, strict=True):
            number = layout.number(stripe, index)
            data = self._data(layout, number)
            symbol[: len(data)] = np.frombuffer(data, np.uint8)
        return symbols

    def verified(self, source: Member, item_id: bytes, layout: Layout, number: int) -> bytes | None:
        """Return the piece's data, if any of several readings matches its source's signature."""
        for _ in range(READINGS):
            with contextlib.suppress(UnreadableError):
                signature, data = self.read(layout, number)
                if piece_is_authentic(source, item_id, number, data, signature):
                    return data
            self.forget_cached()
        return None

    def damaged(self, source: Member, item_id: bytes, layout: Layout, pieces: PieceSet) -> PieceSet:
        return PieceSet.of(n for n in pieces if self.verified(source, item_id, layout, n) is None)

    def forget_cached(self) -> None:
        disk.forget_cached(self._fd)

    def _read(self, offset: int, length: int) -> bytes:
        """Read exactly `length` bytes. Where the file was cut short, zeros stand in."""
        try:
            return os.pread(self._fd, length, offset).ljust(length, b"\0")
        except OSError as error:
            raise UnreadableError(error.errno, error.strerror) from error


class PayloadFile(PieceFile):
    """An open payload file, in which each piece has a fixed slot: its signature, then its data.

    It does not know which slots are filled, and a write is sure to be durable only after `sync`.
    Every read and write names its own offset, so several threads may work on different slots.
    """

    def __init__(self, path: Path, piece_bytes: int, create: bool = False) -> None:
        super().__init__(disk.open_even_if_read_only(path, os.O_CREAT if create else 0))
        self._slot_bytes = _SIGNATURE_BYTES + piece_bytes

    def sync(self) -> None:
        disk.sync(self._fd)

    def start_sync(self) -> None:
        disk.start_sync(self._fd)

    def write(self, number: int, signature: bytes, data: bytes) -> None:
        self._write(number * self._slot_bytes, signature, data)

    def write_label(
        self, layout: Layout, kept: PieceSet, label: bytes, again: bool = False
    ) -> None:
        """Write the label at the file's end, just after the last piece that is kept.

        A source's first label may be all that a power cut leaves, so one written `again` spares it.
        """
        last = kept.bits.bit_length() - 1
        offset = last * self._slot_bytes + _SIGNATURE_BYTES + layout.length(last)
        offset += max(_FIRST_LABEL_BYTES, 2 * len(label)) * again
        self._write(offset, label)
        if os.fstat(self._fd).st_size > offset + len(label):
            os.ftruncate(self._fd, offset + len(label))

    def _write(self, offset: int, *parts: bytes) -> None:
        if os.pwritev(self._fd, parts, offset) < sum(map(len, parts)):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def read(self, layout: Layout, number: int) -> tuple[bytes, bytes]:
        slot = self._read(number * self._slot_bytes, _SIGNATURE_BYTES + layout.length(number))
        return slot[:_SIGNATURE_BYTES], slot[_SIGNATURE_BYTES:]

    def _data(self, layout: Layout, number: int) -> bytes:
        return self._read(number * self._slot_bytes + _SIGNATURE_BYTES, layout.length(number))

    def free(self, pieces: PieceSet, held: PieceSet) -> None:
        """Return the space of these pieces, as far as the file system allows."""
        while pieces:
            # Free the whole gap between held pieces, so that blocks which straddle slots go too.
            number = pieces.lowest()
            start = (held.bits & ((1 << number) - 1)).bit_length()
            after = PieceSet(held.bits >> number << number)
            end = after.lowest() if after else pieces.bits.bit_length()
            offset, length = start * self._slot_bytes, (end - start) * self._slot_bytes
            with contextlib.suppress(OSError):
                disk.punch_hole(self._fd, offset, length)
            pieces = PieceSet(pieces.bits >> end << end)
