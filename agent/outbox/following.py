"""Sending logs as they grow. How far each was read is committed together with the part's item."""

import contextlib
import dataclasses
import hashlib
import logging
import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

from agent.engine.duty import Steps
from agent.host import disk, open_files
from agent.outbox import rotation
from agent.outbox.rotation import Reading
from agent.outbox.survey import Survey
from agent.outbox.waiting import REMEMBER_S, WaitingFiles
from agent.security.envelope import Part
from agent.sending.files import forget_original
from agent.sending.log_parts import LogPart
from agent.sending.source import Order
from agent.sending.way_in import WayIn, wants_mending
from agent.storage import names
from agent.storage.index.sent import Origin, Stamp
from agent.storage.item import Item
from agent.storage.store import Cursor

_FACTS = "follow/"
_PART_BYTES = 8 << 20
_LAST_LINE_S = 3600.0  # after this long, a line that has no end goes as it is
_TRUNCATION_S = 300.0  # how long after a copy was made of a log it may still be truncated
_PILE, _SLOWEST_S = 1000, 3600.0
_MEND_S = 10.0
_LINES_GONE = "its lines left the outbox before they were sent, and there was no room for a copy"
_KEPT_READINGS = 8  # how many readings are kept of generations that are nowhere to be seen

OpenFile = Callable[[bytes], contextlib.AbstractContextManager[BinaryIO]]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Log(Cursor):
    """How far a log and its rotated files have been read."""

    name: bytes
    readings: tuple[Reading, ...] = ()
    parts: dict[bytes, Part] = field(default_factory=dict)  # the next part, by name in the inbox
    gone_at: float | None = None
    queued: int = 0  # how many of its parts the store should have
    checked_at: float | None = (
        None  # the latest rebuilding of the index that it has been checked for
    )


class _Open(NamedTuple):
    name: bytes
    stamp: Stamp
    content: BinaryIO
    is_closed: bool  # no program is known to have it open for writing


class LogFollower:
    """Sends each line of the followed logs once, however they are rotated.

    It is part of the outbox's duty, so it runs beside the engine.
    """

    def __init__(self, way_in: WayIn, reading: OpenFile, waiting: WaitingFiles) -> None:
        self._way_in, self._reading, self._waiting = way_in, reading, waiting
        self._local, self._clock = way_in.local, way_in.local.clock
        self.logs = {log.name: log for log in self._local.index.facts.under(_FACTS, _Log).values()}
        self._due_s: dict[bytes, float] = {}
        self._at_start: set[Stamp] | None = None
        self._mend_at_s = 0.0

    def work_through(self, steps: Steps, survey: Survey) -> None:
        self._steps, families = steps, dict[bytes, dict[bytes, Stamp]]()
        if self._at_start is None:
            self._at_start = {survey.files[name] for name in survey.followed}
        for name, own in survey.followed.items():
            # It is still being compressed.
            if not (name.endswith(b".gz") and name[:-3] in survey.files):
                families.setdefault(own, {})[name] = survey.files[name]
        self._review(families)
        if self.logs:
            self._count_parts()
        for own, files in families.items():
            known = self.logs.get(own, _Log(own))
            done = [r for r in known.readings if r.finished and files.get(r.name) == r.stamp]
            for reading in done:
                files.pop(reading.name, None)
                self._waiting.forget(reading.name)
            for name, stamp in files.items():
                self._waiting.notice(name, stamp, settles=False)
            due = files and self._clock.running_s() >= self._due_s.get(own, 0.0)
            # What was rotated has the earlier lines, so it is worth a moment's wait.
            if due and all(name == own or self._is_ready(name) for name in files):
                with self._waiting.trying("send", *files.items()):
                    # Mend at once, since the log's files may have been renamed.
                    self._mend_at_s = 0.0
                    self._follow(known, files, done)
            for name in files:
                self._waiting.defer(name, self._due_s.get(own, 0.0))
        if self.logs and self._clock.running_s() >= self._mend_at_s:
            self._mend(survey.files)

    @contextlib.contextmanager
    def _trying_to_read(self, name: bytes, stamp: Stamp) -> Iterator[None]:
        with self._waiting.trying("read", (name, stamp)), rotation.unpacking():
            yield

    def _is_ready(self, name: bytes) -> bool:
        return self._waiting.has_settled(name) or self._waiting.is_restless(name)

    def _interval_s(self) -> float:
        """Return the time between two parts of a log.

        It grows while parts pile up, or a few logs would use up the store's items in weeks.
        """
        usual_s = self._local.config.outbox_follow_interval_s
        parts = sum(bool(item.own.stream) for item in self._local.items.values())
        return max(min(usual_s * 2.0 ** (parts // _PILE), _SLOWEST_S), usual_s)

    def _review(self, present: Mapping[bytes, object]) -> None:
        now = self._clock.now()
        for name, each in list(self.logs.items()):
            if (name in present) != (each.gone_at is None):
                gone_at = None if name in present else now
                self._save(name, dataclasses.replace(each, gone_at=gone_at))
            elif each.gone_at is not None and now - each.gone_at > REMEMBER_S:
                self._save(name, None)

    @property
    def _rebuilt_at(self) -> float | None:
        return rebuilt.at if (rebuilt := self._local.index.rebuilt) else None

    def _count_parts(self) -> None:
        """Keep each log's count of queued parts, and check it once after the index is rebuilt.

        A part with no sound label is lost with the index, though the cursor may have been saved.
        Nothing then says which lines it had, so the whole log goes again.
        """
        at, items = self._rebuilt_at, self._local.items
        suspects = [name for name, each in self.logs.items() if at not in (None, each.checked_at)]
        if not suspects and self._clock.running_s() < self._mend_at_s:
            return
        counts = self._steps.call(
            lambda: Counter(i.own.cursor for i in items.values() if not i.ended)
        )
        for name, each in list(self.logs.items()):
            if name in suspects and counts[_key(name)] < each.queued:
                self._begin_anew(each)
            elif name in suspects or counts[_key(name)] != each.queued:
                self._save(
                    name, dataclasses.replace(each, queued=counts[_key(name)], checked_at=at)
                )

    def _follow(self, known: _Log, changed: dict[bytes, Stamp], done: list[Reading]) -> None:
        own = known.name
        self._due_s[own] = self._clock.running_s() + self._steps.call(self._interval_s)
        with contextlib.ExitStack() as stack:
            files = []
            for name in sorted(changed, key=lambda n: (n == own, int(changed[n].modified))):
                with self._waiting.trying("read", (name, changed[name])):
                    file = stack.enter_context(self._reading(name))
                    stamp, seen = Stamp.of(os.fstat(file.fileno())), changed[name]
                    closed = not open_files.is_being_written(file)
                    if stamp.inode != seen.inode or stamp.size_bytes < seen.size_bytes:
                        # The log was rotated just now, so the survey is out of date.
                        self._due_s[own] = 0.0
                        return
                    files.append(_Open(name, stamp, rotation.content(name, file), closed))
                    self._waiting.release(name)
            readings, others = self._recognise(known, files, changed, done)
            if self._awaits_truncation(own, files, readings, done):
                return
            for each in (each for each in files if each.name in readings):
                with self._waiting.trying("send", (each.name, changed[each.name])):
                    while self._send_part(own, each, readings, others):
                        pass

    def _recognise(
        self, known: _Log, files: list[_Open], changed: dict[bytes, Stamp], done: list[Reading]
    ) -> tuple[dict[bytes, Reading], list[Reading]]:
        """Return where to go on in each file, and the readings that belong to none of them."""
        free = sorted((r for r in known.readings if r not in done), key=lambda r: -r.offset)
        found: dict[bytes, Reading] = {}
        unreadable = set()
        for same_inode in (True, False):
            for file in (file for file in files if file.name not in found):
                unreadable.add(file.name)
                with self._trying_to_read(file.name, changed[file.name]):
                    for each in free:
                        likely = (each.stamp.inode == file.stamp.inode) == same_inode
                        if likely and each.offset > each.start and each.continues_in(file.content):
                            found[file.name] = each
                            free.remove(each)
                            break
                    unreadable.remove(file.name)
        for file in (file for file in files if file.name not in (*found, *unreadable)):
            goes_to = known.name if rotation.is_surely_rotated(file.name, known.name) else file.name
            start = 0
            if any(r.is_text and r.offset and r.stamp.inode == file.stamp.inode for r in free):
                with self._trying_to_read(file.name, changed[file.name]):
                    start = rotation.after_hole(file.content)
            found[file.name] = Reading(file.name, file.stamp, goes_to, start, start)
        lost = [r for r in known.readings if r in free and r.offset > r.start]
        lost = lost if unreadable else lost[-_KEPT_READINGS:]
        return found, [*(dataclasses.replace(r, finished=False) for r in lost), *done]

    def _awaits_truncation(
        self, own: bytes, files: list[_Open], readings: dict[bytes, Reading], done: list[Reading]
    ) -> bool:
        """Whether a new file is a copy of the log, which still has those lines itself.

        One from before the start is not waited for, since a device may be on for only a minute.
        """
        live = readings.get(own) or next((r for r in done if r.name == own), None)
        if live is None or live.offset == live.start:
            return False
        return any(
            (reading := readings.get(file.name))
            and reading.offset == reading.start
            and reading.goes_to == own
            and not file.name.endswith(b".gz")
            and file.stamp not in (self._at_start or ())
            and self._waiting.quiet_s(file.name) < _TRUNCATION_S
            and live.begins(file.content)
            for file in files
        )

    def _send_part(
        self, own: bytes, file: _Open, readings: dict[bytes, Reading], others: list[Reading]
    ) -> bool:
        """Send the file's next part, if it has one, and say whether there may be more."""
        before = readings[file.name]
        quiet_s = self._waiting.quiet_s(file.name)
        rotated = file.name != own and before.goes_to == own
        is_over = file.is_closed and (rotated or quiet_s >= _LAST_LINE_S)
        data, reading = _read(file, before, is_over)
        known = self.logs.get(own, _Log(own, checked_at=self._rebuilt_at))
        all_readings = *others, *(readings | {file.name: reading}).values()
        after = dataclasses.replace(known, readings=all_readings, serial=known.serial + 1)
        if not data:
            if reading != before:
                self._save(own, after)
            readings[file.name] = reading
            return False
        part = known.parts.get(reading.goes_to) or Part(secrets.token_bytes(8), 0, b"")

        def cursor(item_id: bytes) -> _Log:
            following = {reading.goes_to: Part(part.stream, part.offset + len(data), item_id)}
            return dataclasses.replace(
                after, parts=known.parts | following, queued=known.queued + 1
            )

        origin = Origin(
            file.name, file.stamp, "", part=part, start=before.offset, generation=reading.generation
        )
        source = LogPart(names.title(reading.goes_to), data, origin, _key(own), cursor)
        (item,) = self._way_in.send(self._steps, [source], Order(self._local.config.terms))
        assert item
        self.logs[own], readings[file.name] = cursor(item.id), reading
        return len(data) > _PART_BYTES // 2

    def _save(self, name: bytes, record: _Log | None) -> None:
        self._steps.call(lambda: self._local.index.facts.set(_key(name), record))
        if record:
            self.logs[name] = record
        else:
            del self.logs[name]
            self._due_s.pop(name, None)

    def _mend(self, files: Mapping[bytes, Stamp]) -> None:
        """Read again the parts whose copies are damaged, and track the lines of those with none."""
        self._mend_at_s = self._clock.running_s() + _MEND_S
        homes = {r.generation: r.name for each in self.logs.values() for r in each.readings}
        for item in self._steps.call(self._parts_to_mend, homes):
            if not (
                origin := item.own.origin
            ):  # an earlier release did not say where its lines lie
                for each in list(self.logs.values()):
                    if any(part.stream == item.own.stream for part in each.parts.values()):
                        self._begin_anew(each)
            elif (name := homes.get(origin.generation)) is None:
                self._steps.call(forget_original, self._local, item.id, _LINES_GONE)
            elif name in files:
                with self._trying_to_read(name, files[name]), self._reading(name) as file:
                    disk.forget_cached(file.fileno())
                    (content := rotation.content(name, file)).seek(origin.start)
                    lines = content.read(item.file.size_bytes)
                    if hashlib.sha256(lines).digest() == item.file.sha256:
                        moved = dataclasses.replace(origin, name=name)
                        source = LogPart(item.file.name, lines, moved, item.own.cursor)
                        self._way_in.mend(self._steps, item, source)

    def _parts_to_mend(self, homes: Mapping[bytes, bytes]) -> list[Item]:
        room_bytes = self._local.room.left_bytes()

        def has_moved(origin: Origin | None) -> bool:
            return bool(origin and origin.key and homes.get(origin.generation) != origin.name)

        parts = (item for item in self._local.items.values() if item.own.stream and not item.ended)
        return [i for i in parts if has_moved(i.own.origin) or wants_mending(i, room_bytes)]

    def _begin_anew(self, known: _Log) -> None:
        log.warning("%s: a part is damaged or lost, so it goes anew", names.title(known.name))
        self._save(
            known.name, _Log(known.name, checked_at=self._rebuilt_at, serial=known.serial + 1)
        )
        self._due_s.pop(known.name, None)


def _key(name: bytes) -> str:
    return _FACTS + hashlib.sha256(name).hexdigest()[:32]


def _read(file: _Open, before: Reading, is_over: bool) -> tuple[bytes, Reading]:
    """Read the next part, and return it with the reading that follows it.

    The part is empty if the file was truncated meanwhile.
    """
    with rotation.unpacking():
        file.content.seek(before.offset)
        data = whole = file.content.read(_PART_BYTES)
        is_new, at_end = before.offset == before.start, len(whole) < _PART_BYTES
        is_text = b"\0" not in data[:4096] if is_new else before.is_text
        if is_text and not (is_over and at_end):
            end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
            data = data[:end] if end or at_end else data
        offset = before.offset + len(data)
        head, tail = rotation.marks(file.content, before.start, offset)
        file.content.seek(before.offset)
        is_steady = file.content.read(len(data)) == data
        if not (is_steady and (is_new or before.continues_in(file.content))):
            return b"", before
    # Sync the log: if a power cut left it shorter than its reading, it would go again from the
    # start.
    if data:
        with contextlib.suppress(OSError):  # some file systems sync only for a writer
            disk.sync(file.content.fileno())
    finished = at_end and len(data) == len(whole)
    place = file.name, file.stamp, before.goes_to, before.start, offset
    generation = before.generation or secrets.token_bytes(8)
    return data, Reading(*place, head, tail, is_text, finished, generation)
