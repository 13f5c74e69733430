import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base import units
from agent.base.errors import PackmuleError
from agent.base.text import printable

SIZE, RATE, TIME = units.parse_size, units.parse_rate, units.parse_duration


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (SIZE, "20", 20),
        (SIZE, "20MB", 20e6),
        (SIZE, " 20 mb ", 20e6),
        (SIZE, "1.5GiB", 1.5 * 2**30),
        (SIZE, "1e3", 1000),
        (SIZE, "7\u00a0bytes", 7),
        (RATE, "240kbit", 240e3),
        (RATE, "50 Mbit/s", 50e6),
        (RATE, "3.2MBPS", 3.2e6),
        (RATE, "2MB/s", 16e6),
        (RATE, "9600", 9600),
        (TIME, "90", 90),
        (TIME, "6H", 21600),
        (TIME, "1h 30m", 5400),
        (TIME, "2 days", 172800),
        (TIME, "250ms", 0.25),
        (units.parse_frequency, "3/h", 3 / 3600),
    ],
)
def test_quantities(parse, text, value):
    assert parse(text) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["", "soon", "-5", "1,5", "nan", "inf", "1e999", "5 5", "6x", "1h30"]
)
@pytest.mark.parametrize("parse", [SIZE, RATE, TIME])
def test_what_is_not_a_quantity_gets_examples(parse, text):
    with pytest.raises(PackmuleError, match="write it like"):
        parse(text)


@given(st.text("0123456789.eE+- kMGiBbitshmd/", max_size=12))
def test_any_text_is_a_finite_quantity_or_a_clear_error(text):
    for parse in (SIZE, RATE, TIME, units.parse_frequency):
        value = 0
        with contextlib.suppress(PackmuleError):
            value = parse(text)
        assert 0 <= value < math.inf


@given(st.floats(10, 1e13))
def test_what_is_printed_reads_back(value):
    assert SIZE(units.format_size(value)) == pytest.approx(value, rel=0.06)
    assert RATE(units.format_rate(value)) == pytest.approx(value, rel=0.06)
    assert TIME(units.format_duration(value)) == pytest.approx(value, rel=0.06)


def test_printable_keeps_text_and_disarms_controls():
    assert printable("été 日本 [b]") == "été 日本 [b]"
    assert printable("a\n\x1b[2J\u202e\udcff") == "a\\n\\x1b[2J\\u202e\\udcff"
