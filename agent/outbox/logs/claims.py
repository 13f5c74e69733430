"""Finding a log's rotated files wherever they are in the outbox, and whatever they are called."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence

from agent.base import patterns
from agent.base.errors import PackmuleError
from agent.host import disk
from agent.outbox.logs import rotation
from agent.outbox.logs.generations import MARK_BYTES, Reading
from agent.outbox.logs.reader import PATIENCE_S, LogReader, OpenFile
from agent.outbox.survey import Survey
from agent.outbox.waiting import problem_of
from agent.storage.index.sent import Sent, Stamp
from agent.storage.log_content import LogContent, NotUnpackableError

_LEAST_COPIED_BYTES = 128  # fewer could well be just a header, which other files have too


class Claims:
    """Says which log a file belongs to, where its name and its folder do not.

    A file is claimed if it has the lines of a generation that has left its place. So is one that
    has a rotated log's name, in a folder that the log is rotated into. It is part of the outbox's
    duty, so it runs beside the engine.
    """

    def __init__(
        self, readers: Mapping[bytes, LogReader], reading: OpenFile, running_s: Callable[[], float]
    ) -> None:
        self._readers, self._reading, self._running_s = readers, reading, running_s
        self._failed_at_s: dict[bytes, float] = {}  # since when each file could not be read
        self._away: set[bytes] = set()  # the generations that the `_strangers` do not have
        self._strangers: set[tuple[bytes, Stamp]] = set()

    def sort(self, survey: Survey, sent: Mapping[bytes, Sent], follow: Sequence[str]) -> None:
        """Correct the survey's `followed`, which goes by names alone."""
        readers = [r for r in self._readers.values() if patterns.matches(follow, r.name)]
        places = {e.name: (r.name, e) for r in readers for e in r.readings if not e.is_lost}
        new, found = {}, survey.files | survey.if_claimed if readers or survey.followed else {}
        for name, stamp in found.items():
            log, reading = places.get(name, (None, None))
            if log and reading and (name == log or reading.stamp == stamp):
                survey.followed[name] = log
            elif name not in sent or sent[name].stamp.size_bytes != stamp.size_bytes:
                new[name] = stamp
        new = {name: stamp for name, stamp in new.items() if name not in survey.databases}
        if new:
            survey.followed |= dict(self._by_content(new, readers, found, survey))
            new = {name: stamp for name, stamp in new.items() if not survey.is_hidden(name)}
            known = {r.name for r in readers}
            survey.followed |= dict(_by_folder(new, known, survey.followed, follow))
        for reader in self._readers.values():
            not_logs = reader.not_logs.items()
            reader.not_logs = {name: e for name, e in not_logs if survey.files.get(name) == e}
            for name in reader.not_logs:
                survey.followed.pop(name, None)

        survey.files |= {name: found[name] for name in survey.followed}

    def _by_content(
        self,
        new: dict[bytes, Stamp],
        readers: list[LogReader],
        found: Mapping[bytes, Stamp],
        survey: Survey,
    ) -> Iterator[tuple[bytes, bytes]]:
        away = [
            (reader.name, reading)
            for reader in readers
            for reading in reader.readings
            if reading.read_bytes and not survey.is_hidden(reading.name)
            if self._is_away(reading, found.get(reading.name))
        ]
        if not (generations := {reading.generation for _, reading in away}) <= self._away:
            self._strangers.clear()
        self._away, self._strangers = generations, self._strangers & new.items()
        failed_at_s, self._failed_at_s, now_s = self._failed_at_s, {}, self._running_s()
        for name, stamp in sorted(new.items() - self._strangers) if away else ():
            try:
                log = self._log_with(name, stamp, away, survey)
            except (FileNotFoundError, NotUnpackableError, PackmuleError):
                log = None
            except OSError as error:
                self._failed_at_s[name] = failed_at_s.get(name, now_s)
                if now_s - self._failed_at_s[name] < PATIENCE_S:
                    survey.leave_undecided(name, problem_of("read", error))
                continue
            if log:
                yield name, log
            else:
                self._strangers.add((name, stamp))

    def _log_with(
        self, name: bytes, stamp: Stamp, away: list[tuple[bytes, Reading]], survey: Survey
    ) -> bytes | None:
        """Return the log of the generation that this file has, if it has one of these."""
        with self._reading(name) as file:
            content = LogContent(name, file.fileno())
            identity = stamp.inode, disk.birth(file.fileno()) or None
            for log, reading in away:
                was_renamed = identity == (reading.stamp.inode, reading.born)
                is_telling = reading.read_bytes >= _least_bytes(name, log, survey)
                if (was_renamed or is_telling) and reading.continues_in(content):
                    return log
        return None

    def _is_away(self, reading: Reading, stamp: Stamp | None) -> bool:
        """`stamp` is that of the file which now has the generation's name, if any has."""
        if stamp and stamp != reading.stamp:
            with contextlib.suppress(OSError, PackmuleError), self._reading(reading.name) as file:
                return not reading.continues_in(LogContent(reading.name, file.fileno()))
        return stamp != reading.stamp


def _by_folder(
    new: Mapping[bytes, Stamp],
    known: set[bytes],
    followed: Mapping[bytes, bytes],
    follow: Sequence[str],
) -> Iterator[tuple[bytes, bytes]]:
    """Claim the generations that came and went between two looks, or before the first."""
    used = {(os.path.dirname(name), log) for name, log in followed.items()}
    logs: dict[bytes, list[bytes]] = {}
    for log in known.union(followed.values()):
        logs.setdefault(os.path.basename(log), []).append(log)
    for name in sorted(new.keys() - followed.keys()):
        folder, own = os.path.split(name)
        alike = [log for each in rotation.earlier_names(own) for log in logs.get(each, ())]
        alike = [log for log in alike if rotation.is_surely_rotated(name, log)]
        likely = [log for log in alike if (folder, log) in used] or rotation.logs_rotated_into(
            folder, alike, functools.partial(patterns.matches, follow)
        )
        if len(likely) == 1:
            yield name, likely[0]


def _least_bytes(name: bytes, log: bytes, survey: Survey) -> int:
    """Return how much of a generation a copy must have, to show that it is one.

    Tomorrow's log begins like a log of yesterday that has been deleted, so that takes most.
    """
    may_be_next = survey.followed.get(name) == name and log not in survey.files
    return MARK_BYTES if may_be_next else _LEAST_COPIED_BYTES
