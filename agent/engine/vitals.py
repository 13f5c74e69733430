"""The numbers that a user's own program reports, such as a battery's voltage.

A device cannot know which of its reports reach the gateway. So for each number it keeps the
readings that no later one has undercut, and those that none has topped. From these the gateway
finds the least and the greatest since any report that it got.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from agent.config.settings import Settings
from agent.engine.clock import Clock
from agent.protocol.bulletins import MAX_VITALS, Reading, Vital
from agent.storage.index.database import Index

_FACT = "vitals"
_READINGS = 32  # all the numbers together keep this many lows, and as many highs
_MOST_READINGS = 8
_SAVE_EVERY_S = 60.0
_KEPT_S = 6 * 3600.0


@dataclass(frozen=True)
class _Stored:
    by_name: dict[str, Vital] = field(default_factory=dict)
    starts_unread: int = 0


class Vitals:
    """Keeps each number's extremes across boots. Only the engine's thread may touch it."""

    def __init__(self, index: Index, clock: Clock, settings: Settings) -> None:
        self._index, self._clock, self._settings = index, clock, settings
        self._saved = index.facts.get(_FACT, _Stored) or _Stored()
        is_used = bool(settings.current.vitals)
        self.by_name = self._saved.by_name if is_used else {}
        # How often the daemon has started since the last reading, this time included.
        self.starts_unread = self._saved.starts_unread + 1 if is_used else 0
        self._saved_at_s = -math.inf

    def note(self, values: Mapping[str, float]) -> None:
        """Take in one reading. A number that it lacks is kept for a few hours."""
        now_s, alarms = self._clock.awake_s(), self.alarms()
        fresh = (n for n, vital in self.by_name.items() if now_s - vital.lows[-1].awake_s < _KEPT_S)
        absent = [name for name in fresh if name not in values]
        found = {name: self.by_name[name] for name in absent[: MAX_VITALS - len(values)]}
        most = min(_READINGS // max(len(found) + len(values), 1), _MOST_READINGS)
        for name, value in values.items():
            lows, highs = self.by_name.get(name, ((), ()))
            new = Reading(now_s, value)
            lows = _thinned([*(each for each in lows if each.value < value), new], most)
            highs = _thinned([*(each for each in highs if each.value > value), new], most)
            found[name] = Vital(lows, highs)
        self.by_name, self.starts_unread = found, 0
        # A battery that has just run low may not last another minute.
        if self.alarms() != alarms or self._clock.running_s() - self._saved_at_s >= _SAVE_EVERY_S:
            self.save()

    def alarms(self) -> set[str]:
        """Return the numbers whose last values `vitals_warn` makes a problem of."""
        return {
            bound.name
            for bound in self._settings.current.vitals_warn
            if bound.name in self.by_name and bound.is_passed_by(self.by_name[bound.name].last)
        }

    def save(self) -> None:
        if (now := _Stored(self.by_name, self.starts_unread)) != self._saved:
            self._index.facts.set(_FACT, now)
            self._saved, self._saved_at_s = now, self._clock.running_s()


def _thinned(readings: list[Reading], most: int) -> tuple[Reading, ...]:
    """Merge the neighbours whose values are closest, so that no range comes out too narrow."""
    while len(readings) > most:
        steps = range(len(readings) - 2)  # the last reading stays as it is
        n = min(steps, key=lambda n: abs(readings[n].value - readings[n + 1].value))
        readings[n : n + 2] = [Reading(readings[n + 1].awake_s, readings[n].value)]
    return tuple(readings)
