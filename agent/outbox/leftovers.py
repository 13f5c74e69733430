"""Recordings that were never finished, such as an `owl.wav.part` that a power cut left."""

import os
from typing import NamedTuple

from agent.base.problems import Problem
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.storage.index.sent import Stamp

_ENDINGS = (b".tmp", b".part", b".partial")
_FACT = "unfinished files"
_MOST_FILES = 200
_DOUBTED_S = 3600.0
# A file is given up on after it has not grown for this long awake, or through so many starts.
_ABANDONED_S, _ABANDONED_STARTS = 86400.0, 5
_UNFINISHED = Problem(
    "outbox",
    "it has the name of an unfinished file, and no longer grows",
    "it goes as it is after a day of running, or five starts",
)


class _Sighting(NamedTuple):
    size_bytes: int
    since_s: float  # how long the node had been awake when the file got this size
    starts: int = 0  # how many times the daemon has found it so on starting


def is_unfinished(name: bytes) -> bool:
    return name.lower().endswith(_ENDINGS)


def finished_name(name: bytes) -> bytes:
    return os.path.splitext(name)[0] if is_unfinished(name) else name


class Leftovers:
    """Watches the files whose names say that they are still being written, until that is untrue.

    It is part of the outbox's duty, so it runs beside the engine.
    """

    def __init__(self, local: LocalItems) -> None:
        """Call this before the engine has its thread."""
        self._local, self._clock = local, local.clock
        self._stored = local.index.facts.get(_FACT, dict[bytes, _Sighting]) or {}
        self._files: dict[bytes, tuple[Stamp, _Sighting]] = {}
        self._seen: set[bytes] = set()
        self._first_look_s: float | None = None

    def is_abandoned(self, name: bytes, stamp: Stamp) -> bool:
        """Note that a scan has found the file, and say whether it is to go as it is."""
        if not stamp.size_bytes or (name not in self._files and len(self._files) >= _MOST_FILES):
            return False
        self._seen.add(name)
        before, sighting = self._files.get(name, (None, None))
        if not sighting or before != stamp:
            sighting = _Sighting(stamp.size_bytes, self._clock.awake_s())
            if self._first_look_s is None:
                stored = self._stored.get(name, sighting)
                sighting = stored if stored.size_bytes == stamp.size_bytes else sighting
                sighting = sighting._replace(starts=sighting.starts + 1)
            self._files[name] = stamp, sighting
        return sighting.starts >= _ABANDONED_STARTS or self._idle_s(sighting) >= _ABANDONED_S

    def end_whole_look(self, steps: Steps) -> None:
        """Forget the files that the scan did not ask about. The first scan's are recorded."""
        self._files, self._seen = {name: self._files[name] for name in sorted(self._seen)}, set()
        if self._first_look_s is None:
            self._first_look_s = self._clock.running_s()
            if self._files or self._stored:
                sightings = {name: sighting for name, (_, sighting) in self._files.items()}
                steps.attempt(lambda: self._local.index.facts.set(_FACT, sightings or None))

    def problems(self) -> dict[bytes, Problem]:
        watched_s = self._clock.running_s() - (self._first_look_s or 0.0)
        has_settled = watched_s >= self._local.config.outbox_settle_s
        return {
            name: _UNFINISHED
            for name, (_, each) in self._files.items()
            if each.starts > 1 or (each.starts and has_settled) or self._idle_s(each) >= _DOUBTED_S
        }

    def _idle_s(self, sighting: _Sighting) -> float:
        return self._clock.awake_s() - sighting.since_s
