import platform
import random
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.storage import erasure, galois

has_wheel = sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64")


def symbols(rows, length, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (rows, length), np.uint8)


def times(a, b):
    """As the protocol's page defines it, with no table."""
    product = 0
    for bit in range(8):
        product ^= a if b >> bit & 1 else 0
        a = (a << 1) ^ (0x11D if a & 0x80 else 0)
    return product


@pytest.fixture(params=["library", "portable"])
def arithmetic(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "portable":
            patch.setattr(galois, "isal", lambda: None)
        yield


@given(st.integers(1, 64), st.sampled_from([1, 15, 16, 33, 64, 100, 4097]), st.integers(0, 999))
def test_any_k_symbols_rebuild_a_stripe(arithmetic, width, length, seed):
    chance, plain = random.Random(seed), symbols(width, length, seed)
    indices = sorted(chance.sample(range(chance.choice([width + 1, 2 * width, 256])), width))
    repairs = [index for index in indices if index >= width]
    rows = [plain[[index for index in indices if index < width]]]
    rows += [erasure.encode(plain, repairs)] if repairs else []
    rebuilt = erasure.decode(np.vstack(rows), indices)
    assert sorted(rebuilt) == sorted(set(range(width)) - set(indices))
    assert all((symbol == plain[index]).all() for index, symbol in rebuilt.items())


def test_the_code_is_the_one_specified(arithmetic):
    plain, indices = symbols(7, 70), [7, 8, 100, 255]
    for index, symbol in zip(indices, erasure.encode(plain, indices), strict=True):
        expected = [0] * 70
        for place, row in enumerate(plain.tolist()):
            factor = next(n for n in range(256) if times(n, index ^ place) == 1)
            expected = [total ^ times(factor, b) for total, b in zip(expected, row, strict=True)]
        assert symbol.tolist() == expected


def test_the_example_on_the_protocols_page(arithmetic):
    plain = np.array([list(b"pack"), list(b"mule")], np.uint8)
    assert [bytes(row).hex() for row in erasure.encode(plain, [2, 3])] == ["e8669b98", "6360176e"]


@pytest.mark.skipif(not has_wheel, reason="pyeclib has no wheel for this platform")
def test_the_fast_library_is_found_and_pyeclib_makes_the_same_symbols():
    from pyeclib.ec_iface import ECDriver

    assert galois.isal() is not None
    plain = symbols(64, 256)
    fragments = ECDriver(k=64, m=8, ec_type="isa_l_rs_cauchy").encode(plain.tobytes())
    theirs = [fragment[-256:] for fragment in fragments[64:]]
    assert list(map(bytes, erasure.encode(plain, range(64, 72)))) == theirs


def test_a_stripe_can_be_encoded_in_parts(arithmetic):
    plain, indices = symbols(20, 100), [20, 77]
    parts = erasure.encode(plain[:8], indices) ^ erasure.encode(plain[8:], indices, first=8)
    assert (parts == erasure.encode(plain, indices)).all()
