"""What a node keeps count of about the program that fills its outbox, for its report."""

import dataclasses
from dataclasses import dataclass, field

from agent.base import patterns
from agent.config.settings import Settings
from agent.engine.clock import Clock
from agent.protocol.bulletins import Discarded
from agent.storage.index.database import Index

LENIENCE = 1.25  # a file that is due every day is not missed after 24 hours and a minute
_FACT, _DISCARDS = "recording", "discards"
_MOST_SPANS = 8


@dataclass(frozen=True)
class _Stored:
    recorded_bytes: int = 0
    room_bytes: int | None = None
    # For each expected pattern: when its last file came, or else when the watch for one began.
    seen_s: dict[str, float] = field(default_factory=dict)
    matched: tuple[str, ...] = ()  # those of which a file has come


@dataclass(frozen=True)
class Discards:
    """The files that were deleted undelivered, in a few spans of the time when they were made."""

    serial: int = 0  # this rises with each change
    spans: tuple[Discarded, ...] = ()


class Recording:
    """Counts the files that come into the outbox, and those that are discarded from it.

    Times are in seconds that the node has been awake, which only the gateway can turn into days.
    The counts are committed with the step that changes them. Only the engine's thread may call it.
    """

    def __init__(self, index: Index, clock: Clock, settings: Settings) -> None:
        self._index, self._clock, self._settings = index, clock, settings
        # What the recorder may still write, once copies have given way. The outbox's duty sets it.
        self.room_bytes = self._stored().room_bytes

    @property
    def recorded_bytes(self) -> int:
        return self._stored().recorded_bytes

    @property
    def discards(self) -> Discards:
        return self._index.facts.get(_DISCARDS, Discards) or Discards()

    def quiet_s(self) -> dict[str, float]:
        """Return how long ago the last file of each expected pattern came."""
        now_s = self._clock.awake_s()
        return {pattern: max(now_s - at_s, 0.0) for pattern, at_s in self._seen_s().items()}

    def no_file_yet(self) -> tuple[str, ...]:
        return tuple(sorted(self._seen_s().keys() - self._stored().matched))

    def watch(self) -> None:
        """Begin to count the silence of any pattern that is newly expected."""
        if (seen_s := self._seen_s()) != (stored := self._stored()).seen_s:
            self._index.facts.set(_FACT, dataclasses.replace(stored, seen_s=seen_s))

    def note_file(self, name: bytes, grown_bytes: int) -> None:
        seen_s, now_s = self._seen_s(), self._clock.awake_s()
        new = {pattern: now_s for pattern in seen_s if patterns.matches([pattern], name)}
        before = self._stored()
        matched = tuple(each for each in seen_s if each in new or each in before.matched)
        total_bytes = before.recorded_bytes + max(grown_bytes, 0)
        self._index.facts.set(_FACT, _Stored(total_bytes, self.room_bytes, seen_s | new, matched))

    def note_discard(self, made_s: float, size_bytes: int) -> None:
        spans = sorted([*self.discards.spans, Discarded(made_s, made_s, 1, size_bytes)])
        while len(spans) > 1:
            gap_s, n = min(
                (spans[n].first_s - spans[n - 1].last_s, n) for n in range(1, len(spans))
            )
            if gap_s > 0 and len(spans) <= _MOST_SPANS:
                break
            a, b = spans[n - 1 : n + 1]
            sums = a.files + b.files, a.size_bytes + b.size_bytes
            spans[n - 1 : n + 1] = [Discarded(a.first_s, max(a.last_s, b.last_s), *sums)]
        self._set_spans(spans)

    def note_arrived_after_all(self, made_s: float, size_bytes: int) -> None:
        """Take a discarded file off the count, since its receipt has come."""
        spans = [
            span._replace(files=span.files - 1, size_bytes=max(span.size_bytes - size_bytes, 0))
            if span.first_s <= made_s <= span.last_s
            else span
            for span in self.discards.spans
        ]
        self._set_spans([span for span in spans if span.files])

    def catch_up(self, copy: Discards) -> None:
        """Take over a second record of the discards, if the index has lost some."""
        if copy.serial > self.discards.serial:
            self._index.facts.set(_DISCARDS, copy)

    def _set_spans(self, spans: list[Discarded]) -> None:
        self._index.facts.set(_DISCARDS, Discards(self.discards.serial + 1, tuple(spans)))

    def _seen_s(self) -> dict[str, float]:
        expected, now_s = self._settings.current.expect_files_every, self._clock.awake_s()
        known = self._stored().seen_s if expected else {}
        return {pattern: known.get(pattern, now_s) for pattern, _ in expected}

    def _stored(self) -> _Stored:
        return self._index.facts.get(_FACT, _Stored) or _Stored()
