"""When a link is up: from a timetable, or drawn from contact statistics."""

import math
import random
from collections.abc import Iterable
from typing import NamedTuple

from agent.base.errors import PackmuleError

MAX_CONTACTS = 20_000  # the most contacts that one link may have


class Window(NamedTuple):
    """A time in which a link is up, in scenario seconds. Times before 0 belong to the warm-up."""

    start_s: float
    end_s: float
    volume_bytes: float | None = None  # what it moves, if the link's rate does not decide that


def repeated(windows: list[Window], every_s: float | None, span: Window) -> list[Window]:
    if every_s is None or not windows:
        return _tidy(windows, span)
    first = math.floor((span.start_s - max(w.end_s for w in windows)) / every_s)
    last = math.ceil(span.end_s / every_s)
    if not span.start_s:
        first = 0  # without a warm-up, the timetable begins as written
    _check_count((last - first) * len(windows))
    shifts = (turn * every_s for turn in range(first, last))
    return _tidy((Window(a + shift, b + shift) for shift in shifts for a, b, _ in windows), span)


def drawn(
    mean_gap_s: float, alpha: float, min_duration_s: float, span: Window, chance: random.Random
) -> list[Window]:
    """The paper's model: exponential gaps and Pareto durations."""
    _check_count((span.end_s - span.start_s) / (mean_gap_s + min_duration_s))
    windows = []
    now_s = span.start_s
    while (now_s := now_s + chance.expovariate(1 / mean_gap_s)) < span.end_s:
        windows.append(Window(now_s, now_s + min_duration_s * chance.paretovariate(alpha)))
        now_s = windows[-1].end_s
    return _tidy(windows, span)


def _check_count(contacts: float) -> None:
    if contacts > MAX_CONTACTS:
        raise PackmuleError(
            f"this makes over {MAX_CONTACTS} contacts: shorten the scenario, or space them out"
        )


def _tidy(windows: Iterable[Window], span: Window) -> list[Window]:
    """Sort the windows, cut them to the span, and join those that overlap."""
    tidy: list[Window] = []
    for start_s, end_s, _ in sorted(windows):
        start_s, end_s = max(start_s, span.start_s), min(end_s, span.end_s)
        if tidy and start_s <= tidy[-1].end_s:
            tidy[-1] = Window(tidy[-1].start_s, max(end_s, tidy[-1].end_s))
        elif start_s < end_s:
            tidy.append(Window(start_s, end_s))
    return tidy
