"""The outbox's files that are not to go just yet: until when, and why."""

import contextlib
import enum
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from agent.base.errors import PackmuleError, reason
from agent.base.problems import Problem
from agent.config.settings import Settings
from agent.engine.clock import Clock
from agent.outbox import folder
from agent.storage.index.sent import Stamp

# A file that has gone is remembered this long: its drive may be plugged in at the next round.
REMEMBER_S = 400 * 86400.0
_RETRY_S = 10.0
_RESTLESS = 3  # a file is restless once it has kept changing for this many settling times
_FOLLOW = "to send it as it grows, name it in `outbox_follow`"
STILL_OPEN = Problem(
    "outbox", "a program still has it open for writing", f"it goes once closed; {_FOLLOW}"
)
_CHANGING = Problem("outbox", "it keeps changing", f"it goes once it rests; {_FOLLOW}")


class Haste(enum.Enum):
    """Why a log or a busy database does not wait out its interval."""

    NONE = enum.auto()
    CONTACT = enum.auto()  # a peer has just come
    CARRIER = enum.auto()  # a stick or a phone is about to be given its pack


@dataclass
class _Entry:
    stamp: Stamp
    first_seen_s: float
    changed_s: float
    settles: bool = True  # the file cannot go until it has settled
    retry_s: float = 0.0
    problem: Problem | None = None
    turn_s: float = 0.0  # a log's next part is not made before this time


class WaitingFiles:
    """Has an entry for each file in the outbox that has something to send.

    An entry says when the file last changed, when to try it again, and what holds it back. Only the
    outbox's duty touches it, beside the engine. When that duty deletes files, several of its
    threads may report failures at once, each for a different file.
    """

    def __init__(self, clock: Clock, settings: Settings) -> None:
        self._clock, self._settings = clock, settings
        self._entries: dict[bytes, _Entry] = {}

    def __contains__(self, name: bytes) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._entries)

    def keep(self, files: Mapping[bytes, Stamp]) -> None:
        self._entries = {name: entry for name, entry in self._entries.items() if name in files}

    def notice(self, name: bytes, stamp: Stamp, settles: bool = True) -> None:
        """Note that this file has something to send. A new stamp restarts its wait to settle."""
        now_s = self._clock.running_s()
        entry = self._entries.setdefault(name, _Entry(stamp, now_s, now_s))
        entry.settles = settles
        if entry.stamp != stamp:
            entry.stamp, entry.changed_s = stamp, now_s
            if settles:
                entry.retry_s, entry.problem = 0.0, None

    def forget(self, name: bytes) -> None:
        self._entries.pop(name, None)

    def release(self, name: bytes) -> None:
        if entry := self._entries.get(name):
            entry.retry_s, entry.problem = 0.0, None

    def quiet_s(self, name: bytes) -> float:
        return self._clock.running_s() - self._entries[name].changed_s

    def has_settled(self, name: bytes) -> bool:
        return self.quiet_s(name) >= self._settings.current.outbox_settle_s

    def unsent(self) -> dict[bytes, Stamp]:
        """Return the whole files that would have gone by now, were it not for some problem."""
        return {n: e.stamp for n, e in self._entries.items() if e.settles and self.has_settled(n)}

    def sizes_bytes(self) -> list[int]:
        return [entry.stamp.size_bytes for entry in self._entries.values() if entry.settles]

    def take_as_settled(self, name: bytes) -> None:
        self._entries[name].changed_s = -math.inf

    def is_restless(self, name: bytes) -> bool:
        entry, settle_s = self._entries[name], self._settings.current.outbox_settle_s
        return entry.changed_s - entry.first_seen_s >= _RESTLESS * settle_s

    def is_held(self, name: bytes) -> bool:
        return name in self._entries and self._entries[name].problem is not None

    def may_try(self, name: bytes) -> bool:
        return name not in self._entries or self._entries[name].retry_s <= self._clock.running_s()

    def defer(self, name: bytes, until_s: float) -> None:
        """Say when a log is next worth a look."""
        if entry := self._entries.get(name):
            entry.turn_s = until_s

    def due_in_s(self) -> float:
        """Return the seconds until a file has settled, has its turn, or is to be tried again.

        The result may be negative.
        """
        settle_s = self._settings.current.outbox_settle_s
        times_s = (max(e.changed_s + settle_s, e.retry_s, e.turn_s) for e in self._entries.values())
        return min(times_s, default=math.inf) - self._clock.running_s()

    def settled_in_s(self) -> float:
        """Return the seconds until all files that are now settling have, if none changes again."""
        unheld = (name for name, entry in self._entries.items() if not entry.problem)
        quiet_s = min(
            (self.quiet_s(n) for n in unheld if not self.is_restless(n)), default=math.inf
        )
        return self._settings.current.outbox_settle_s - quiet_s

    @property
    def settling(self) -> list[bytes]:
        unheld = (name for name, e in self._entries.items() if e.settles and not e.problem)
        return [name for name in unheld if not self.is_restless(name)]

    def problems(self) -> dict[bytes, Problem]:
        return {
            name: entry.problem or _CHANGING
            for name, entry in self._entries.items()
            if entry.problem or (entry.settles and self.is_restless(name))
        }

    def hold(self, name: bytes, stamp: Stamp, problem: Problem) -> None:
        now_s = self._clock.running_s()
        entry = self._entries.setdefault(name, _Entry(stamp, now_s, -math.inf))
        entry.retry_s, entry.problem = now_s if problem == STILL_OPEN else now_s + _RETRY_S, problem

    @contextlib.contextmanager
    def trying(self, verb: str, *files: tuple[bytes, Stamp]) -> Iterator[None]:
        """Catch a failure in the block, and make these files wait with it as their problem."""
        try:
            yield
        except FileNotFoundError:
            pass
        except (OSError, PackmuleError) as error:
            for name, stamp in files:
                self.hold(name, stamp, problem_of(verb, error))


def problem_of(verb: str, error: OSError | PackmuleError) -> Problem:
    if isinstance(error, OSError):
        return Problem("outbox", f"cannot {verb} it: {reason(error)}", folder.CHECK_ACCESS)
    return error.problem("outbox", "it is tried again: if that lasts, remove it")
