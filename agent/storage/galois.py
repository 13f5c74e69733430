"""Matrix arithmetic in GF(2⁸) with the polynomial 0x11d, by ISA-L where it can be found."""

import ctypes
import ctypes.util
import functools
import importlib.util
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

_POLYNOMIAL = 0x11D
_HOMEBREW = "/opt/homebrew/lib/libisal.dylib"  # outside the loader's search path


@functools.cache
def products() -> Bytes:
    """The multiplication table."""
    table = np.zeros((256, 256), np.uint8)
    doubled = np.arange(256)
    for bit in range(8):
        table[np.arange(256) >> bit & 1 == 1] ^= doubled.astype(np.uint8)
        doubled = np.where(doubled & 0x80, doubled << 1 ^ _POLYNOMIAL, doubled << 1)
    return table


@functools.cache
def reciprocals() -> Bytes:
    inverses: Bytes = (products() == 1).argmax(axis=1).astype(np.uint8)
    return inverses


def solve(matrix: Bytes) -> Bytes:
    """Return X such that AX = B, given [A | B]. A is a Cauchy matrix, so no pivot is zero."""
    rows, table = matrix.copy(), products()
    for place in range(len(rows)):
        pivot = table[reciprocals()[rows[place, place]]][rows[place]]
        rows ^= table[rows[:, place]][:, pivot]
        rows[place] = pivot
    return rows[:, len(rows) :]


def multiply(matrix: Bytes, symbols: Bytes) -> Bytes:
    """The matrix product, where each row of `symbols` is one symbol."""
    library = isal()
    if library is None:
        return multiply_portably(matrix, symbols)
    matrix, symbols = np.ascontiguousarray(matrix), np.ascontiguousarray(symbols)
    (rows, count), length = matrix.shape, symbols.shape[1]
    if count != len(symbols):
        raise ValueError("the matrix does not fit the symbols")
    tables, result = np.empty(32 * matrix.size, np.uint8), np.empty((rows, length), np.uint8)
    library.ec_init_tables(count, rows, matrix.ctypes, tables.ctypes)
    library.ec_encode_data(length, count, rows, tables.ctypes, _rows(symbols), _rows(result))
    return result


def multiply_portably(matrix: Bytes, symbols: Bytes) -> Bytes:
    result = np.zeros((len(matrix), symbols.shape[1]), np.uint8)
    tables = [row.tobytes() for row in products()]
    for factors, symbol in zip(matrix.T.tolist(), map(bytearray, symbols), strict=True):
        for row, factor in zip(result, factors, strict=True):
            row ^= np.frombuffer(symbol.translate(tables[factor]), np.uint8)
    return result


@functools.cache
def isal() -> ctypes.CDLL | None:
    """Load ISA-L: the copy in pyeclib's Linux wheels, or else the system's.

    pyeclib's own interface cannot make a chosen few repair symbols, and holds the GIL.
    """
    package = importlib.util.find_spec("pyeclib")
    if package and package.origin:
        for path in Path(package.origin).parents[1].glob("pyeclib.libs/libisal*"):
            if library := _load(str(path)):
                return library
    return _load(ctypes.util.find_library("isal") or _HOMEBREW)


def _load(path: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(path)
    except OSError:
        return None


def _rows(array: Bytes) -> "ctypes.Array[ctypes.c_void_p]":
    starts = (array.ctypes.data + row * array.shape[1] for row in range(len(array)))
    return (ctypes.c_void_p * len(array))(*starts)
