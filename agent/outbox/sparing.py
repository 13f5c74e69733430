"""Which delivered files `outbox_delete` spares, because a program may not have finished with them.

The waits are in time that the node has been awake. A date can step either way, and while the
device is switched off, the program that would write the file is switched off too.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from agent.base.problems import Problem
from agent.engine.clock import Clock
from agent.host import open_files
from agent.outbox import databases, leftovers
from agent.storage.index.sent import Stamp

# A database is spared this long: a logger that opens it for each write would fail for good without
# it. So is a file with an unfinished name, to which its writer may come back.
_DATABASE_S = 7 * 86400.0
_MAYBE_OPEN_S = 86400.0
_LOOK_AGAIN_S = 3600.0
_CANNOT_TELL = Problem(
    "outbox",
    "the daemon cannot tell whether a program has its files open, so it deletes a delivered file "
    "only once that has been unchanged for 24 hours of running",
    "to delete at once, keep the outbox on a local Linux disk, and run the daemon as the system "
    "service or as the files' owner",
)


class _Spared(NamedTuple):
    stamp: Stamp
    look_at_s: float
    may_be_open: bool


class SparedFiles:
    """Decides whether a file is spared, and remembers that, so that not every look opens it.

    It is part of the outbox's duty, and runs beside the engine. That duty may call `spares` for
    different files on several threads at once.
    """

    def __init__(self, root: Path, clock: Clock) -> None:
        self._root, self._clock = root, clock
        self._files: dict[bytes, _Spared] = {}

    def keep(self, deletable: Mapping[bytes, Stamp]) -> None:
        """Forget the files that have gone, or changed, or are no longer to be deleted."""
        self._files = {n: each for n, each in self._files.items() if deletable.get(n) == each.stamp}

    def is_due(self, name: bytes) -> bool:
        return name not in self._files or self._files[name].look_at_s <= self._clock.running_s()

    def spares(self, name: bytes, stamp: Stamp, file: BinaryIO, unchanged_since_s: float) -> bool:
        """Say whether the file is to be kept for now. Raises OSError if it cannot be read."""
        wait_s, may_be_open = 0.0, False
        if databases.has_side_file_or_is_one(self._root, name):
            wait_s = math.inf
        elif leftovers.is_unfinished(name) or databases.may_be_database(name, file):
            wait_s = _DATABASE_S
        elif may_be_open := open_files.is_being_written(file) is None:
            wait_s = _MAYBE_OPEN_S
        clock = self._clock
        left_s = (unchanged_since_s + wait_s - clock.awake_s()) / clock.speed
        if spared := wait_s > 0 and left_s > 0:
            look_at_s = clock.running_s() + min(left_s, _LOOK_AGAIN_S)
            self._files[name] = _Spared(stamp, look_at_s, may_be_open)
        else:
            self._files.pop(name, None)
        return spared

    def due_in_s(self) -> float:
        times_s = (each.look_at_s for each in self._files.values())
        return min(times_s, default=math.inf) - self._clock.running_s()

    def problems(self) -> dict[bytes, Problem]:
        """Return one problem for the whole folder, however many files wait for that reason."""
        return {b"": _CANNOT_TELL} if any(each.may_be_open for each in self._files.values()) else {}
