"""What the collector makes of a device's report on its recorder, counted in the gateway's days."""

import contextlib
import datetime
from collections.abc import Iterator

from agent.base.device_report import DiscardReport, RecorderReport, VitalReport
from agent.base.problems import Problem
from agent.base.units import format_duration
from agent.config.settings import Config
from agent.engine.clock import Clock
from agent.engine.gossip import marks
from agent.engine.gossip.devices import WRONG_DATE_S, DeviceRecord
from agent.engine.recording import LENIENCE
from agent.protocol.bulletins import Health, Reading, Vital
from infra_gateway.cures import GO_THERE

_DAY_S = 86400.0
_SET_DATE = f"its files bear that date: if the gateway's own is right, {GO_THERE} and fit a clock"
_MISSING = f"{GO_THERE} and look at that sensor; or correct the name with `packmule configure`"
_MAKE_ROOM = (
    f"{GO_THERE} sooner; or set `outbox_delete` or `outbox_expendable` with `packmule configure`"
)

UNKNOWN: RecorderReport = {
    "discarded_files": None,
    "discarded_bytes": None,
    "discarded_days": [],
    "full_in_s": None,
    "vitals": {},
    "date_error_s": None,
    "last_file_s": {},
}


class Recorder:
    """One device's latest report, read beside the earlier ones. It is made for one answer."""

    def __init__(
        self, clock: Clock, record: DeviceRecord, health: Health, made_at: float, config: Config
    ) -> None:
        """`config` has the settings by which the device is judged."""
        self._clock, self._record, self._health, self._config = clock, record, health, config
        self._latest = marks.Mark.of(health, made_at)

    def report(self) -> RecorderReport:
        health, full_in_s = self._health, self._full_in_s()
        return {
            "discarded_files": self._latest.discarded_files,
            "discarded_bytes": sum(span.size_bytes for span in health.discarded),
            "discarded_days": self._discarded_days(),
            "full_in_s": None if full_in_s is None else round(full_in_s, 1),
            "vitals": {name: self._range(vital) for name, vital in health.vitals.items()},
            "date_error_s": self._record.date_error_s,
            "last_file_s": {
                pattern: None if pattern in health.no_file_yet else self._quiet_s(pattern)
                for pattern in health.quiet_s
            },
        }

    def problems(self, visit_in_s: float) -> Iterator[Problem]:
        yield from self._of_vitals()
        for pattern, every_s in self._config.expect_files_every:
            if pattern in self._health.quiet_s and self._quiet_s(pattern) > LENIENCE * every_s:
                quiet, every = format_duration(self._quiet_s(pattern)), format_duration(every_s)
                cause = f"{pattern}: no new file for about {quiet}, where one is due every {every}"
                yield Problem(
                    "recording", cause, f"{GO_THERE} and look at its sensor and its program"
                )
        if abs(error_s := self._record.date_error_s or 0.0) > WRONG_DATE_S:
            way = "ahead" if error_s > 0 else "behind"
            yield Problem("date", f"its date is {format_duration(abs(error_s))} {way}", _SET_DATE)
        full_in_s, before = self._full_in_s(), self._baseline()
        # One that already discards files to make room is doing as it was told.
        if before and before.discarded_files < self._latest.discarded_files:
            return
        if full_in_s is not None and full_in_s < visit_in_s:
            when = f"in about {format_duration(full_in_s)}" if full_in_s else "by now"
            then = ", and files will be discarded" if self._config.outbox_expendable else ""
            cause = f"its card will be full {when}, before the next visit{then}"
            yield Problem("filling", cause, _MAKE_ROOM)

    def _of_vitals(self) -> Iterator[Problem]:
        vitals = self._health.vitals
        for bound in self._config.vitals_warn if vitals else ():
            if bound.name not in vitals or self._has_dropped_out(vitals[bound.name]):
                cause = f"it reports no {bound.name}, which `vitals_warn` names"
                yield Problem("vitals", cause, _MISSING)
                continue
            seen = self._range(vitals[bound.name])
            if bound.is_passed_by(worst := seen["min"] if "<" in bound.sign else seen["max"]):
                cause = f"{bound.name} reached {worst:g} ({bound.sign}{bound.limit:g})"
                cause += f", and was last {seen['last']:g}"
                yield Problem("vitals", cause, f"{GO_THERE} and look, on the next visit")

    def _has_dropped_out(self, vital: Vital) -> bool:
        """Say whether others have been read since the visit before, and this one has not."""
        newest_s = max(each.lows[-1].awake_s for each in self._health.vitals.values())
        return vital.lows[-1].awake_s <= self._record.last_visit_s < newest_s

    def _range(self, vital: Vital) -> VitalReport:
        def since_last_visit(readings: tuple[Reading, ...]) -> float:
            later = (each for each in readings if each.awake_s > self._record.last_visit_s)
            return next(later, readings[-1]).value

        least, most = map(since_last_visit, vital)
        return {"last": vital.last, "min": least, "max": most}

    def _quiet_s(self, pattern: str) -> float:
        """Return how old the pattern's last file was at the report, or else its least age."""
        awake_s = self._health.quiet_s[pattern]
        came_at = self._when(self._latest.awake_s - awake_s)
        return round(max(awake_s, 0.0 if came_at is None else self._latest.at - came_at), 1)

    def _baseline(self) -> marks.Mark | None:
        """Return the latest report that is a day older than this one, or else the oldest."""
        ages_s = [(self._latest.at - mark.at, mark) for mark in self._record.marks]
        old = [mark for age_s, mark in ages_s if age_s >= _DAY_S][-1:]
        return next(iter(old or [m for age_s, m in ages_s if age_s >= marks.LEAST_APART_S]), None)

    def _full_in_s(self) -> float | None:
        """Estimate when the recorder has no more room, if nobody comes."""
        latest, before = self._latest, self._baseline()
        if not before or latest.room_bytes is None:
            return None
        taken_bytes = 0 if before.room_bytes is None else before.room_bytes - latest.room_bytes
        if (grown_bytes := max(latest.recorded_bytes - before.recorded_bytes, taken_bytes)) <= 0:
            return None
        lasts_s = latest.room_bytes / grown_bytes * (latest.at - before.at)
        return max(latest.at + lasts_s - self._clock.now(), 0.0)

    def _discarded_days(self) -> list[DiscardReport]:
        """Spans that touch the same day are joined."""
        days: list[DiscardReport] = []
        for first_s, last_s, files, size_bytes in self._health.discarded:
            first, last = self._day(first_s), self._day(last_s)
            if days and days[-1]["last"] == first:
                earlier = days.pop()
                first, files = earlier["first"], files + earlier["files"]
                size_bytes += earlier["bytes"]
            days.append({"first": first, "last": last, "files": files, "bytes": size_bytes})
        return days

    def _day(self, awake_s: float) -> str | None:
        with contextlib.suppress(OverflowError, OSError, ValueError):
            if (at := self._when(awake_s)) is not None:
                return datetime.date.fromtimestamp(self._clock.date_at(at)).isoformat()
        return None

    def _when(self, awake_s: float) -> float | None:
        return marks.when(self._record.marks, self._latest, self._health.uptime_s, awake_s)
