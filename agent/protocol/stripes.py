"""What a set of symbols is worth, given that any K of a stripe's rebuild its K plain pieces."""

import numpy as np
from numpy.typing import NDArray

from agent.protocol.pieces import NO_PIECES, STRIPE_SYMBOLS, Layout, PieceSet


def useful(layout: Layout, pieces: PieceSet, beside: PieceSet) -> PieceSet:
    """Return the lowest of these pieces that each add something to those `beside` them."""
    pieces -= beside
    if not pieces or layout.is_plain(pieces | beside):
        return pieces
    # Every small file has one stripe, and there numpy's calls would cost the most.
    if layout.stripes == 1:
        return (pieces & layout.symbols).first(max(layout.pieces - len(beside & layout.symbols), 0))
    grid = _grid(layout, pieces)
    return _pieces(grid & (grid.cumsum(axis=0, dtype=np.int16) <= _lacking(layout, beside)))


def redundant(layout: Layout, pieces: PieceSet, beside: PieceSet) -> PieceSet:
    """Return those of the pieces that can be computed from the ones `beside` them."""
    if layout.is_plain(pieces | beside):
        return pieces & beside
    full = _lacking(layout, beside) == 0
    return pieces & beside | (_pieces(_grid(layout, pieces) & full) if full.any() else NO_PIECES)


def worth_bytes(layout: Layout, pieces: PieceSet) -> int:
    """Return how much of the item these pieces amount to: all of it only if they rebuild it."""
    if not pieces or layout.is_plain(pieces):
        return layout.bytes_in(pieces)
    return max(layout.size_bytes - int(_lacking(layout, pieces).sum()) * layout.symbol_bytes, 0)


def rebuild(layout: Layout, pieces: PieceSet) -> bool:
    return len(pieces) >= layout.pieces and worth_bytes(layout, pieces) == layout.size_bytes


def by_stripe(layout: Layout, pieces: PieceSet) -> list[list[int]]:
    """List the indices of these pieces in each stripe."""
    return [np.flatnonzero(column).tolist() for column in _grid(layout, pieces).T]


def _lacking(layout: Layout, pieces: PieceSet) -> NDArray[np.int16]:
    rows, longer = divmod(layout.pieces, layout.stripes)
    lacking: NDArray[np.int16] = rows - _grid(layout, pieces).sum(axis=0, dtype=np.int16)
    lacking[:longer] += 1
    return np.maximum(lacking, 0)


def _grid(layout: Layout, pieces: PieceSet) -> NDArray[np.uint8]:
    """Lay the pieces out with a column for each stripe, and a row for each index up to the last."""
    stripes, length = layout.stripes, pieces.bits.bit_length()
    packed = np.frombuffer(pieces.bits.to_bytes(length // 8 + 1, "little"), np.uint8)
    rows = min(-(-length // stripes), STRIPE_SYMBOLS)
    return np.unpackbits(packed, count=rows * stripes, bitorder="little").reshape(rows, stripes)


def _pieces(grid: NDArray[np.uint8]) -> PieceSet:
    return PieceSet(int.from_bytes(np.packbits(grid, bitorder="little").tobytes(), "little"))
