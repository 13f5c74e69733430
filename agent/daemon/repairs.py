"""Making a source's repair symbols as a transfer needs them, in bounded memory."""

import zlib

import numpy as np

from agent.protocol.pieces import STRIPE_SYMBOLS, PieceSet
from agent.security import signatures
from agent.security.identity import Identity
from agent.storage import erasure
from agent.storage.item import Item
from agent.storage.payload import PayloadFile

_READY_BYTES = 8 << 20
_PART_BYTES = 2 << 20  # of a stripe, read at one time
# Any repair symbol takes reading its whole stripe, so several are made from each reading.
_FEWEST_AT_ONCE = 4
_MOST_AT_ONCE = 16


class DamagedError(Exception):
    def __init__(self, pieces: PieceSet) -> None:
        self.pieces = pieces


class Repairs:
    """Serves one contact, and remembers only the item that it was last asked about."""

    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._item_id = b""
        self._ready: dict[int, bytes] = {}
        self._checksums: dict[int, int] = {}  # of stripes whose signatures were found good

    def forget(self, item_id: bytes) -> None:
        if item_id == self._item_id:
            self._ready, self._checksums = {}, {}

    def take(self, item: Item, file: PayloadFile, wanted: PieceSet) -> tuple[int, bytes, bytes]:
        """The number, signature and data of one of these repair symbols.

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

    def _make(self, item: Item, file: PayloadFile, first: int, wanted: PieceSet) -> None:
        layout = item.layout
        stripe, lowest = layout.address(first)
        count = _READY_BYTES // (layout.stripes * layout.symbol_bytes)
        indices = [i for i in range(lowest, STRIPE_SYMBOLS) if layout.number(stripe, i) in wanted]
        del indices[min(max(count, _FEWEST_AT_ONCE), _MOST_AT_ONCE) :]

        rows, step = range(layout.width(stripe)), _PART_BYTES // layout.symbol_bytes
        symbols, checksum = np.zeros((len(indices), layout.symbol_bytes), np.uint8), 0
        for start in rows[::step]:
            part = file.read_stripe(layout, stripe, rows[start : start + step])
            symbols ^= erasure.encode(part, indices, start)
            checksum = zlib.crc32(part.data, checksum)
        # Damage would go into the symbols under a good signature, where nobody could find it.
        if self._checksums.get(stripe) != checksum:
            pieces = PieceSet.of(layout.number(stripe, index) for index in rows)
            if damaged := file.damaged(self._identity.member, item.id, layout, pieces):
                raise DamagedError(damaged)
            self._checksums[stripe] = checksum
        for index, symbol in zip(indices, symbols, strict=True):
            self._ready[layout.number(stripe, index)] = symbol.tobytes()
