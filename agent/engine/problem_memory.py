"""Keeping a device's problems over a restart, so that waking up does not pass for a cure."""

import math

from agent.base.problems import Problem, in_fair_order
from agent.engine.local_items import LocalItems

_FACT = "problems"
# These parts tell of something that happened at a visit, and cannot look for it again.
_OF_VISITS = ("stick", "room")
_FINDING_S = 15.0  # how long after a start the parts may need, beside the time that files settle
_SETTLINGS = 4
_KEPT_OF_A_DUTY = 16
_SAVE_EVERY_S = 60.0

_ByPart = dict[str, tuple[Problem, ...]]


class ProblemMemory:
    """Stores the problems of a device's parts and duties, and recalls them after a start.

    A device is often visited just as it wakes, before it has found its problems again. So the
    stored ones stand in its health until their part has spoken, or has had the time to. Only the
    engine's thread may touch it.
    """

    def __init__(self, local: LocalItems) -> None:
        self._local, self._problems = local, local.problems
        self._earlier = self._stored()
        for part in _OF_VISITS:
            for problem in self._earlier.pop(part, ()):
                self._problems.note(part, problem)
        self._started_s = local.clock.running_s()
        self._saved: _ByPart | None = self._stored()
        self._saved_at_s = -math.inf

    def recalled(self) -> list[Problem]:
        """The problems from before the start that are not yet known to be over."""
        return [problem for listed in self._standing().values() for problem in listed]

    def save(self) -> None:
        """Store the problems if they have changed. Call this in a step that writes anyway."""
        if (now := self._to_save()) != self._saved and not self._local.is_collector:
            self._local.index.facts.set(_FACT, now or None)
            self._saved, self._saved_at_s = now, self._local.clock.running_s()

    def tend(self) -> None:
        """Do as `save` does, but seldom enough that a problem which flickers wears no card."""
        if self._local.clock.running_s() - self._saved_at_s >= _SAVE_EVERY_S:
            self.save()

    def doubt_saved(self) -> None:
        """Call this when the store has gone back to its last commit."""
        self._saved = self._stored()

    def _stored(self) -> _ByPart:
        return self._local.index.facts.get(_FACT, dict[str, tuple[Problem, ...]]) or {}

    def _standing(self) -> _ByPart:
        finding_s = _FINDING_S + _SETTLINGS * self._local.config.outbox_settle_s
        if self._local.clock.running_s() - self._started_s > finding_s:
            self._earlier = {}
        return {
            part: each for part, each in self._earlier.items() if part not in self._problems.heard
        }

    def _to_save(self) -> _ByPart:
        found = self._standing() | {part: (problem,) for part, problem in self._problems.items()}
        for duty, listed in self._problems.of_duties.copy().items():
            if both := in_fair_order([*listed, *found.get(duty, ())]):
                found[duty] = tuple(both[:_KEPT_OF_A_DUTY])
        return {part: tuple(each.encodable() for each in listed) for part, listed in found.items()}
