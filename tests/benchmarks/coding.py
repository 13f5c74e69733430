"""The erasure code's speed on one core, beside the portable arithmetic and a plain checksum."""

import hashlib
import statistics
import sys
import time
from unittest import mock

import numpy as np

from agent.protocol.pieces import STRIPE_WIDTH, USUAL_PIECE_BYTES
from agent.storage import erasure, galois

TARGET_MB_PER_S = 100
STRIPES = 16  # 64 MiB, so that the data is not all in a cache


def speed(action, stripes, size_bytes):
    """The median, in MB a second."""
    speeds = []
    for stripe in stripes:
        start = time.perf_counter()
        action(stripe)
        speeds.append(size_bytes / 1e6 / (time.perf_counter() - start))
    return statistics.median(speeds)


def measure(count):
    chance, half = np.random.default_rng(1), STRIPE_WIDTH // 2
    stripes = chance.integers(0, 256, (count, STRIPE_WIDTH, USUAL_PIECE_BYTES), np.uint8)
    repairs = list(range(STRIPE_WIDTH, STRIPE_WIDTH + half))
    indices = [*range(0, STRIPE_WIDTH, 2), *repairs]
    received = [np.vstack([plain[::2], erasure.encode(plain, repairs)]) for plain in stripes]
    assert all(
        (row == stripes[0][i]).all() for i, row in erasure.decode(received[0], indices).items()
    )
    return [
        *(
            speed(lambda p, n=n: erasure.encode(p, repairs[:n]), stripes, n * USUAL_PIECE_BYTES)
            for n in (16, 4)
        ),
        speed(lambda symbols: erasure.decode(symbols, indices), received, stripes[0].size),
        speed(hashlib.sha256, stripes, stripes[0].size),
    ]


def main():
    fast = measure(STRIPES)
    with mock.patch.object(galois, "isal", lambda: None):
        portable = measure(3)
    print(f"ISA-L is {'in use' if galois.isal() else 'absent'}; stripes of 64 × 64 KiB")
    names = ("encoding, 16 symbols a stripe", "encoding, 4 a stripe", "decoding, half missing")
    for name, ours, slow in zip(names, fast, portable, strict=False):
        print(
            f"{name:30}{ours:6.0f} MB/s: {ours / TARGET_MB_PER_S:.1f}× the target, "
            f"{ours / fast[-1]:.2f}× SHA-256, {ours / slow:.0f}× the portable {slow:.0f} MB/s"
        )
    return min(fast[:3]) >= TARGET_MB_PER_S


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
