"""Checking what a file left unsaid against its contents.

Each check raises an error where the guess is probably wrong, and yields a warning where it may be.
"""

import re
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from agent.base.errors import PackmuleError
from agent.traces.trace import TraceContact

TIJ_WINDOW_S = 20.0

_SERIAL_DAYS = 32874, 73051  # 1990 to 2100
_MOST_SERIAL_SPAN = 3660  # ten years as days, and about an hour as seconds
_FINER_UNITS = (1e17, "ns"), (1e14, "us"), (1e11, "ms")  # 1e11 is 1973 in ms, and 5138 in s
_PACKED_DATE = re.compile(
    r"(199|20\d)\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])([0-5]\d){1,2}"
)


def check_seconds(path: Path, moments: Sequence[float], lengths: Sequence[float]) -> Iterator[str]:
    """Check times that were taken as seconds, for want of a unit.

    `lengths` are the contacts' lengths, where the file gives both a start and an end.
    """
    first, last = min(moments), max(moments)
    if all(_PACKED_DATE.fullmatch(f"{moment:.0f}") for moment in moments):
        raise PackmuleError(
            f"{path}: times such as {last:.0f} may be dates with no separators: "
            "write them like 2026-03-02 08:00:00, or give --time-unit if they are not"
        )
    for least, unit in _FINER_UNITS:
        if last >= least and statistics.median(moments) >= least:
            raise PackmuleError(
                f"{path}: as seconds, times such as {last:.0f} lie after the year 5000: "
                f"give --time-unit {unit}, or --time-unit s if they are seconds"
            )
    if _SERIAL_DAYS[0] <= first <= last <= min(_SERIAL_DAYS[1], first + _MOST_SERIAL_SPAN):
        message = (
            f"{path}: times such as {first:.12g} may be a spreadsheet's dates, which count days: "
            "give --time-unit serial, or --time-unit s if they are seconds"
        )
        if statistics.median(lengths) < 1 if lengths else _is_finer_than_ms(moments):
            raise PackmuleError(message)
        yield message


def check_durations(path: Path, lengths: Sequence[float]) -> None:
    """Check durations that were taken as seconds. A spreadsheet's would be in days."""
    # Sums with a date are exact only to a microsecond.
    if statistics.median(lengths) < 1 and _is_finer_than_ms([round(each, 5) for each in lengths]):
        raise PackmuleError(
            f"{path}: durations such as {statistics.median_high(lengths):.3g} may be a "
            "spreadsheet's, which count days: give --duration-unit d, or --duration-unit s"
        )


def check_tij(path: Path, contacts: Sequence[TraceContact]) -> Iterator[str]:
    """Check three columns with no header that were taken as `t i j`.

    A weighted graph, which has no times, looks the same.
    """
    moments = {c.end_s for c in contacts}
    t = {f"{moment:.0f}" for moment in moments}
    i, j = {c.a for c in contacts}, {c.b for c in contacts}
    phases = Counter(moment % TIJ_WINDOW_S for moment in moments)
    in_step = max(phases.values()) if len(moments) > 1 else phases[0]
    off_the_grid = in_step < 0.8 * len(moments)
    signs = (
        off_the_grid,
        2 * len(t & i) >= len(t),
        len(t & i) / len(t | i) > len(i & j) / len(i | j),
        _has_fractions(j) and not _has_fractions(i),
    )
    message = (
        f"{path} has no header, and may be `ID ID weight`, which has no times to replay. "
        "If it is `t i j`, give --columns time=1,a=2,b=3"
    )
    if sum(signs) > 1:
        raise PackmuleError(message)
    if off_the_grid:
        yield f"{message}, and --window unless its step is {TIJ_WINDOW_S:g} s"


def _is_finer_than_ms(numbers: Sequence[float]) -> bool:
    return any(round(number, 3) != number for number in numbers)


def _has_fractions(names: set[str]) -> bool:
    return any(re.fullmatch(r"\d*[.,]\d*[1-9]0*", name) for name in names)
