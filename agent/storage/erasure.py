"""The erasure code of one stripe: systematic Reed–Solomon with a Cauchy matrix.

In a stripe of K plain symbols, the symbol of index i ≥ K is Σⱼ plainⱼ ÷ (i XOR j).
"""

from collections.abc import Sequence

import numpy as np

from agent.storage import galois
from agent.storage.galois import Bytes


def encode(plain: Bytes, indices: Sequence[int], first: int = 0) -> Bytes:
    """Return the repair symbols of these indices.

    A stripe may be given in parts, each with its `first` index. The XOR of the results is the same.
    """
    return galois.multiply(_cauchy(indices, range(first, first + len(plain))), plain)


def decode(symbols: Bytes, indices: Sequence[int]) -> dict[int, Bytes]:
    """Return the missing plain symbols by index, given any K distinct symbols in rising order."""
    width = len(indices)
    present = [index for index in indices if index < width]
    repairs = indices[len(present) :]
    missing = sorted(set(range(width)) - set(present))
    if not missing:
        return {}
    # Each repair symbol is an equation in the missing ones, with all the rest known.
    unit = np.eye(len(repairs), dtype=np.uint8)
    recipe = galois.solve(np.hstack([_cauchy(repairs, missing + present), unit]))
    return dict(zip(missing, galois.multiply(recipe, symbols), strict=True))


def _cauchy(rows: Sequence[int], columns: Sequence[int]) -> Bytes:
    matrix: Bytes = galois.reciprocals()[np.bitwise_xor.outer(rows, columns)]
    return matrix
