"""Making a source's repair symbols as a transfer needs them, in bounded memory."""

import contextlib
import errno
import zlib

import numpy as np

from agent.protocol.pieces import STRIPE_SYMBOLS, PieceSet
from agent.security import signatures
from agent.security.identity import Identity
from agent.storage import erasure
from agent.storage.galois import Bytes
from agent.storage.item import Item
from agent.storage.payload import READINGS, DamagedError, PieceFile, UnreadableError

_READY_BYTES = 8 << 20
_PART_BYTES = 2 << 20  # how much of a stripe is read at one time
# Any repair symbol takes reading its whole stripe, so several are made from each reading.
_FEWEST_AT_ONCE = 4
_MOST_AT_ONCE = 16


class Repairs:
    """Makes and signs the repair symbols that one contact sends.

    It remembers only the item that it was last asked about, and makes symbols only of bytes whose
    signatures hold. Only the engine's thread may touch it.
    """

    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._item_id = b""
        self._ready: dict[int, bytes] = {}
        # The checksum of each stripe whose signatures were found good.
        self._checksums: dict[int, int] = {}

    def forget(self, item_id: bytes) -> None:
        if item_id == self._item_id:
            self._ready, self._checksums = {}, {}

    def take(self, item: Item, file: PieceFile, wanted: PieceSet) -> tuple[int, bytes, bytes]:
        """Return the number, signature and data of one of the `wanted` repair symbols.

        It is the lowest, which keeps the stripes level, unless too many are waiting in memory.
        """
        if item.id != self._item_id:
            self.forget(self._item_id)
            self._item_id = item.id
        number = wanted.lowest()
        if number not in self._ready:
            self._ready = {n: data for n, data in self._ready.items() if n in wanted}
            if len(self._ready) * item.layout.symbol_bytes < _READY_BYTES:
                self._make(item, file, number, wanted)
            else:
                number = min(self._ready)
        data = self._ready.pop(number)
        return number, signatures.sign_piece(self._identity, item.id, number, data), data

    def _make(self, item: Item, file: PieceFile, first: int, wanted: PieceSet) -> None:
        layout = item.layout
        stripe, lowest = layout.address(first)
        count = _READY_BYTES // (layout.stripes * layout.symbol_bytes)
        indices = [i for i in range(lowest, STRIPE_SYMBOLS) if layout.number(stripe, i) in wanted]
        del indices[min(max(count, _FEWEST_AT_ONCE), _MOST_AT_ONCE) :]

        # A bad read would go into the symbols under a good signature, where nobody could find it.
        # So the very bytes that went in must be those whose signatures hold.
        for _ in range(READINGS):
            symbols, checksum = None, None
            with contextlib.suppress(UnreadableError):
                symbols, checksum = _encode(item, file, stripe, indices)
            if checksum is None or checksum != self._checksums.get(stripe):
                self._checksums[stripe] = self._verify(item, file, stripe)
            if symbols is not None and checksum == self._checksums[stripe]:
                for index, symbol in zip(indices, symbols, strict=True):
                    self._ready[layout.number(stripe, index)] = symbol.tobytes()
                return
        raise UnreadableError(errno.EIO, "no two readings agree")

    def _verify(self, item: Item, file: PieceFile, stripe: int) -> int:
        """Check the stripe's signatures, and return the checksum that a sound reading has."""
        layout, checksum, damaged = item.layout, 0, []
        for number in (layout.number(stripe, index) for index in range(layout.width(stripe))):
            data = file.verified(self._identity.member, item.id, layout, number)
            if data is None:
                damaged.append(number)
            else:
                checksum = zlib.crc32(data.ljust(layout.symbol_bytes, b"\0"), checksum)
        if damaged:
            raise DamagedError(PieceSet.of(damaged))
        return checksum


def _encode(item: Item, file: PieceFile, stripe: int, indices: list[int]) -> tuple[Bytes, int]:
    """Return the repair symbols of these indices, and a checksum of what they were made from."""
    layout = item.layout
    rows, step = range(layout.width(stripe)), _PART_BYTES // layout.symbol_bytes
    symbols, checksum = np.zeros((len(indices), layout.symbol_bytes), np.uint8), 0
    for start in rows[::step]:
        part = file.read_stripe(layout, stripe, rows[start : start + step])
        symbols ^= erasure.encode(part, indices, start)
        checksum = zlib.crc32(part.data, checksum)
    return symbols, checksum
