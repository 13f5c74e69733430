"""Turning a device's time awake into the gateway's days, by the reports that have come from it."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

from agent.protocol.bulletins import Health

LEAST_APART_S = 600.0
_MOST = 24


class Mark(NamedTuple):
    """What one report said, and when it was made on the collector's clock."""

    at: float
    awake_s: float
    recorded_bytes: int = 0
    room_bytes: int | None = None
    discarded_files: int = 0

    @classmethod
    def of(cls, health: Health, made_at: float) -> "Mark":
        files = sum(span.files for span in health.discarded)
        return cls(made_at, health.awake_s or 0.0, health.recorded_bytes, health.room_bytes, files)


def with_mark(marks: Sequence[Mark], new: Mark) -> tuple[Mark, ...]:
    """Add a report. The older the marks, the further apart they are kept."""
    # A device whose index was lost counts from the beginning again.
    kept = [mark for mark in marks if mark.awake_s <= new.awake_s + LEAST_APART_S]
    if kept and new.at - kept[-1].at < LEAST_APART_S:
        return tuple(kept)
    if len(kept := [*kept, new]) > _MOST:
        inner = range(1, len(kept) - 1)
        del kept[
            min(inner, key=lambda n: (kept[n + 1].at - kept[n - 1].at) / (new.at - kept[n].at))
        ]
    return tuple(kept)


def when(marks: Sequence[Mark], latest: Mark, uptime_s: float, awake_s: float) -> float | None:
    """Estimate the collector's time at which the device had been awake so long.

    It is exact since the daemon's start. Before that the device is taken to have slept evenly
    between two reports, and before the first as it did afterwards. With one report, it is unknown.
    """
    if (ago_s := latest.awake_s - awake_s) <= uptime_s:
        return latest.at - ago_s
    start = Mark(latest.at - uptime_s, latest.awake_s - uptime_s)
    known = [*(m for m in marks if m.awake_s < start.awake_s and m.at < start.at), start]
    if len(known) < 2:
        return None
    place = bisect.bisect_left([mark.awake_s for mark in known], awake_s)
    a, b = known[place - 1 : place + 1] if place else (known[0], start)
    return a.at + (awake_s - a.awake_s) * (b.at - a.at) / (b.awake_s - a.awake_s)
