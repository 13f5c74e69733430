"""Reading a log's new lines at every look, so that they are safe before its next rotation."""

import contextlib
import dataclasses
import math
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

from agent.engine.local_items import LocalItems
from agent.host import disk, open_files
from agent.outbox.logs import generations, rotation
from agent.outbox.logs.generations import Reading
from agent.outbox.waiting import WaitingFiles
from agent.storage.index.sent import Stamp
from agent.storage.log_content import LogContent, NotUnpackableError, unpacked_name

PART_BYTES = 8 << 20
PATIENCE_S = 60.0  # how long later lines wait for a file that cannot be read
_UNENDED_S = 20.0  # how long a last line with no end waits, if nothing suggests that more will come
_UNENDED_INTERVALS = 3  # and how long otherwise, since a writer's buffer cuts lines in two
_RECORD_ENDS = b"\x03", b"\x1e"  # ETX and RS, which some instruments write in place of line feeds
_TRUNCATION_S = 300.0  # how long after a copy was made of a log it may still be truncated
_HOLD_S = 600.0  # a quiet log is let go after this long, so that its drive can be unmounted
_KEPT_READINGS = 8  # how many readings are kept of generations that are nowhere to be seen

OpenFile = Callable[[bytes], contextlib.AbstractContextManager[BinaryIO]]


@dataclass
class Lines:
    """Lines of one generation that have been read, and are in no part yet."""

    data: bytes
    start: int  # in the generation, as if nothing had ever been trimmed from it
    reading: Reading  # the generation's reading once these lines have gone
    readings: tuple[Reading, ...]  # all the log's readings then


class Look(NamedTuple):
    """What the outbox's latest look means for one log."""

    files: Mapping[bytes, Stamp]  # the log and its rotated files
    is_complete: bool  # a file that was not found is surely not in the outbox
    is_turn: bool  # it is time for the log's next part
    is_visit: bool  # a carrier is waiting for it
    is_hidden: Callable[[bytes], bool]  # whether a file of this name could not be looked for


class _Open(NamedTuple):
    name: bytes
    stamp: Stamp
    content: LogContent
    is_closed: bool  # no program is known to have it open for writing


class _HeldFile:
    """A log's file, kept open so that its last lines can be read wherever it is moved to."""

    def __init__(self, fd: int, generation: bytes, until_s: float) -> None:
        self.fd, self.generation, self.until_s = os.dup(fd), generation, until_s
        weakref.finalize(self, os.close, self.fd)


class LogReader:
    """Reads the new lines of one log into memory, from whichever of its files has them.

    Its readings run ahead of the log's record by the lines that are `unsent`. After a crash those
    lines are simply read again. It is part of the outbox's duty, so it runs beside the engine.
    """

    def __init__(
        self, name: bytes, local: LocalItems, reading: OpenFile, waiting: WaitingFiles
    ) -> None:
        self.name, self._local, self._reading, self._waiting = name, local, reading, waiting
        self._clock = local.clock
        self.readings: list[Reading] = []  # the oldest generation is first
        self.unsent: list[Lines] = []
        self.was_rewritten = False  # lines may have been missed; whoever tells of that clears it
        self.not_logs: dict[bytes, Stamp] = {}  # files that only have a rotated log's name
        self.wants_whole_look = False
        self.is_sure = True  # the latest look could tell where each generation is
        self.held: _HeldFile | None = None
        self._failing_since_s: float | None = None
        self._at_start: set[Stamp] | None = None
        self._unended: dict[bytes, tuple[int, float]] = {}  # where a last line begins; when it goes

    @property
    def unsent_bytes(self) -> int:
        return sum(len(lines.data) for lines in self.unsent)

    @property
    def is_urgent(self) -> bool:
        """Whether some unsent lines are no longer in any file, so that a crash would lose them."""
        return any(self.place_of(e.reading.generation, e.start) is None for e in self.unsent)

    @property
    def due_s(self) -> float:
        """When a look is next needed, even if no file changes."""
        times_s = [due_s for _, due_s in self._unended.values()]
        return min([*times_s, self.held.until_s if self.held else math.inf])

    def reading_of(self, generation: bytes) -> Reading | None:
        return next((each for each in self.readings if each.generation == generation), None)

    def place_of(self, generation: bytes, start: int) -> tuple[bytes, int] | None:
        """Return the file and the offset at which these lines are now, or None if they are gone."""
        reading = self.reading_of(generation)
        if not reading or reading.is_lost or start < reading.trimmed_bytes:
            return None
        return reading.name, start - reading.trimmed_bytes

    def read(self, look: Look) -> Iterator[None]:
        """Read all that is new. This pauses whenever the unsent lines must be sent to go on."""
        self.wants_whole_look = False
        if self._at_start is None:
            self._at_start = set(look.files.values())
        if self.held and self.held.until_s <= self._clock.running_s():
            self.held = None
        done = {r.name: r for r in self.readings if _is_done(r, look.files.get(r.name))}
        for name in done:
            self._waiting.forget(name)
        free = [r for r in self.readings if done.get(r.name) is not r]
        changed = {name: stamp for name, stamp in look.files.items() if name not in done}
        self._unended = {name: each for name, each in self._unended.items() if name in changed}
        if not changed and not any(self._is_held(r) or not r.is_lost for r in free):
            self.is_sure = True
            return
        self.is_sure = False
        with contextlib.ExitStack() as stack:
            if (files := self._open(stack, changed)) is None:
                return
            found, unknown = self._recognise(files, free)
            self._prefer_rotated(found, unknown, look)
            is_sure = len(found) + len(unknown) == len(changed)
            yield from self._read_lost([r for r in free if r not in found.values()], look, is_sure)
            yield from self._read_in_order(found, unknown, look)
            if not self._has_failure(look):
                self._failing_since_s = None
            self.is_sure = is_sure and not any(look.is_hidden(each.name) for each in free)

    def _open(self, stack: contextlib.ExitStack, changed: dict[bytes, Stamp]) -> list[_Open] | None:
        """Open the files that can be read. Returns None if the log is being rotated just now."""
        files = []
        for name, seen in changed.items():
            self._waiting.notice(name, seen, settles=False)
            if not self._waiting.may_try(name):
                continue
            with self._waiting.trying("read", (name, seen)):
                try:
                    file = stack.enter_context(self._reading(name))
                except FileNotFoundError:
                    return None
                stamp = Stamp.of(os.fstat(file.fileno()))
                if stamp.inode != seen.inode or stamp.size_bytes < seen.size_bytes:
                    return None
                is_closed = not open_files.is_being_written(file)
                files.append(_Open(name, stamp, LogContent(name, file.fileno()), is_closed))
                self._waiting.release(name)
        return files

    def _recognise(
        self, files: list[_Open], free: list[Reading]
    ) -> tuple[dict[_Open, Reading], list[_Open]]:
        """Return the files that continue a generation, and those that surely continue none."""
        left = sorted((r for r in free if r.read_bytes), key=lambda r: -r.read_bytes)
        found: dict[_Open, Reading] = {}

        def unmatched(files: list[_Open], by_inode: bool) -> Iterator[_Open]:
            for file in files:
                likely = (r for r in left if not by_inode or r.stamp.inode == file.stamp.inode)
                with self._trying(file):
                    if left and not by_inode:
                        file.content.forget_cached()  # the cache may hold a bad read
                    if reading := next((r for r in likely if r.continues_in(file.content)), None):
                        left.remove(found.setdefault(file, reading))
                    else:
                        yield file

        # If two files begin alike, the one that was renamed is the one that goes on.
        return found, list(unmatched(self._oldest_first(unmatched(files, True)), False))

    def _prefer_rotated(
        self, found: dict[_Open, Reading], unknown: list[_Open], look: Look
    ) -> None:
        """Give a generation of which little was read to a rotated file that has it too.

        After `copytruncate`, the log has its old inode, and begins with the same header again.
        """
        live = next((file for file in found if file.name == self.name), None)
        if not live or found[live].read_bytes >= generations.MARK_BYTES:
            return
        for file in [each for each in unknown if rotation.is_surely_rotated(each.name, self.name)]:
            with self._trying(file):
                if found[live].continues_in(file.content) and not self._is_copy(file, found, look):
                    found[file] = found.pop(live)
                    unknown.remove(file)
                    unknown.append(live)
                    return

    def _oldest_first(self, files: Iterable[_Open]) -> list[_Open]:
        by_name = {file.name: file for file in files}
        known = [each.name for each in self.readings if not each.is_lost]
        names = rotation.oldest_first(by_name.keys() - {self.name}, self.name, known)
        return [by_name[name] for name in (*names, self.name) if name in by_name]

    def _read_lost(self, missing: list[Reading], look: Look, is_sure: bool) -> Iterator[None]:
        """See to the generations that are in none of the files, and read what is left of them."""
        for reading in missing:
            if not reading.read_bytes:
                self.readings.remove(reading)
                continue
            # With none of its files in sight, the log's drive may only be unplugged.
            if is_sure and look.files and not (reading.is_lost or look.is_hidden(reading.name)):
                reading = self._change(reading, is_lost=True, finished=False)
            if self.held and self._is_held(reading):
                moved = _Open(b"", reading.stamp, LogContent(b"", self.held.fd), is_closed=True)
                with contextlib.suppress(OSError):
                    if reading.continues_in(moved.content):
                        yield from self._read_file(moved, reading, is_over=True)
        lost = [each for each in self.readings if each.is_lost]
        for reading in lost[:-_KEPT_READINGS] if is_sure else ():
            self.readings.remove(reading)

    def _read_in_order(
        self, found: dict[_Open, Reading], unknown: list[_Open], look: Look
    ) -> Iterator[None]:
        """Read the rotated files, the oldest first, and then the log itself."""
        live = next((file for file in (*found, *unknown) if file.name == self.name), None)
        others = {file.name: file for file in unknown if file is not live}
        copies = [file for file in others.values() if self._is_copy(file, found, look)]
        for file in sorted(found, key=lambda file: self.readings.index(found[file])):
            found[file] = self._move_to(file, found[file])
            if file is not live:
                yield from self._read_named(file, found[file], look)
        # An unknown file may be half written, and its lines come before those of the log.
        if not all(map(self._is_ready, others)) or any(map(self._may_be_truncated_for, copies)):
            return
        for file in self._oldest_first(others.values()):
            if file not in copies and not self._awaits_failed_file(look):
                yield from self._read_named(file, None, look)
        if live and live not in found and self._awaits_failed_file(look):
            return
        if live and (reading := found.get(live) or self._place_in_new(live, look)):
            yield from self._read_named(live, reading, look)
        for copy in copies:
            self._pass_over(copy)

    def _place_in_new(self, live: _Open, look: Look) -> Reading | None:
        """Return where to read a log that no longer begins as it did, or None if it is to wait."""
        earlier = next((each for each in self.readings if each.name == self.name), None)
        with self._trying(live):
            if earlier and (within := earlier.rewritten_as(live.content)):
                self.was_rewritten |= within.trimmed_bytes == earlier.trimmed_bytes
                return self._move_to(live, self._replace(earlier, within))
            # It may be half rewritten, or be rewritten all the time. What it was may yet be found.
            if earlier and not (self._is_ready(live.name) and look.is_complete and look.is_turn):
                self.wants_whole_look = self._is_ready(live.name) and look.is_turn
                return None
            was_text = any(each.is_text and each.goes_to == self.name for each in self.readings)
            start = generations.after_hole(live.content) if was_text else 0
            if earlier:
                self.was_rewritten |= earlier.is_lost and not earlier.finished
                self._change(earlier, name=b"", is_lost=True, last=b"")
            return self._begin(live, self.name, start)
        return None

    def _has_failure(self, look: Look) -> bool:
        return any(map(self._waiting.is_held, look.files.keys() - {self.name}))

    def _awaits_failed_file(self, look: Look) -> bool:
        """Whether a new generation waits for a rotated file, which may have earlier lines."""
        if not self._has_failure(look):
            return False
        now_s = self._clock.running_s()
        self._failing_since_s = now_s if self._failing_since_s is None else self._failing_since_s
        return now_s - self._failing_since_s < PATIENCE_S

    def _is_copy(self, file: _Open, found: dict[_Open, Reading], look: Look) -> bool:
        """Whether an unknown file is a copy of the log, which still has those lines itself."""
        is_plain = unpacked_name(file.name) == file.name
        if not (is_plain and rotation.is_surely_rotated(file.name, self.name)):
            return False
        is_done = any(_is_done(r, look.files.get(self.name)) for r in self._of_the_log_itself())
        if is_done or any(each.name == self.name for each in found):
            with contextlib.suppress(OSError), self._reading(self.name) as live:
                # The log may have been truncated unseen, and lines twice are better than none.
                if file.stamp in (self._at_start or ()) and generations.is_monotonous(file.content):
                    return False
                return generations.is_start_of(file.content, LogContent(b"", live.fileno()))
        return False

    def _may_be_truncated_for(self, copy: _Open) -> bool:
        """A copy from before the start is not waited for: a device may be on for only a minute."""
        is_recent = self._waiting.quiet_s(copy.name) < _TRUNCATION_S
        return is_recent and copy.stamp not in (self._at_start or ())

    def _pass_over(self, copy: _Open) -> None:
        """Count a copy of the log as read, once the log itself has been read as far."""
        size_bytes = copy.stamp.size_bytes
        if any(each.offset >= size_bytes for each in self._of_the_log_itself()):
            with self._trying(copy):
                empty = self._begin(copy, self.name)
                self._replace(empty, empty.marked_at(size_bytes, copy.content, finished=True))
                self._waiting.forget(copy.name)

    def _begin(self, file: _Open, goes_to: bytes, start: int = 0) -> Reading:
        """Add the reading of a generation that is new. It is older than the log's own."""
        reading, later = Reading(b"", file.stamp, goes_to, start, start), self._of_the_log_itself()
        place = self.readings.index(later[0]) if later else len(self.readings)
        self.readings.insert(place, reading)
        return self._move_to(file, reading)

    def _read_named(self, file: _Open, reading: Reading | None, look: Look) -> Iterator[None]:
        with self._trying(file):
            if reading is None:
                file.content.read(0, 1)  # this fails if it is no log after all
                is_rotated = rotation.is_surely_rotated(file.name, self.name)
                reading = self._begin(file, self.name if is_rotated else file.name)
            was_rotated = file.name != reading.goes_to
            is_over = file.is_closed and (was_rotated or look.is_visit)
            yield from self._read_file(file, reading, is_over)
            self._waiting.forget(file.name)

    def _read_file(self, file: _Open, reading: Reading, is_over: bool) -> Iterator[None]:
        """Take the file's new lines. One that `is_over` will get no end for its last line."""
        at_end = False
        while not at_end:
            if self.unsent_bytes >= PART_BYTES // 2:
                yield
            most_bytes = PART_BYTES - self.unsent_bytes
            data = whole = file.content.read(reading.offset, most_bytes)
            at_end, before = len(whole) < most_bytes, reading
            if not reading.read_bytes:
                reading = dataclasses.replace(reading, is_text=b"\0" not in whole[:4096])
            if reading.is_text and not (is_over and at_end):
                data = whole[: _end_of_lines(whole, reading)]
                if not at_end:
                    data = data or whole
                elif data != whole and self._has_waited(file, reading, len(data)):
                    data = whole
            after = reading.after(data, file.content) if data else reading
            if data and file.content.can_change and not _is_steady(reading, after, file.content):
                return  # it was truncated or rewritten meanwhile
            # Only the log itself is ever trimmed, so only it keeps the bytes to find its place by.
            last = after.last if after.name == after.goes_to else b""
            after = dataclasses.replace(after, finished=at_end and data == whole, last=last)
            reading = self._replace(before, after)
            if data:
                self._add_lines(data, reading)
            if data and file.name == self.name:
                until_s = self._clock.running_s() + _HOLD_S
                self.held = _HeldFile(file.content.fd, reading.generation, until_s)
        if reading.finished:
            self._unended.pop(file.name, None)

    def _has_waited(self, file: _Open, reading: Reading, whole_lines_bytes: int) -> bool:
        """Say whether a last line with no end is to go as it is."""
        start, now_s = reading.offset + whole_lines_bytes, self._clock.running_s()
        if self._unended.get(file.name, (None,))[0] != start:
            has_lines = whole_lines_bytes or b"\n" in reading.last
            may_go_on = has_lines and not (file.is_closed or file.stamp in (self._at_start or ()))
            longer_s = _UNENDED_INTERVALS * self._local.config.outbox_follow_interval_s
            self._unended[file.name] = start, now_s + max(_UNENDED_S, longer_s if may_go_on else 0)
        return now_s >= self._unended[file.name][1]

    def _add_lines(self, data: bytes, reading: Reading) -> None:
        start = reading.offset + reading.trimmed_bytes - len(data)
        if self.unsent and self.unsent[-1].reading.generation == reading.generation:
            earlier = self.unsent.pop()
            data, start = earlier.data + data, earlier.start
        self.unsent.append(Lines(data, start, reading, tuple(self.readings)))

    def _move_to(self, file: _Open, reading: Reading) -> Reading:
        """Note that the generation is in this file, which may have more of it."""
        place = {"name": file.name, "stamp": file.stamp, "born": disk.birth(file.content.fd)}
        return self._change(reading, finished=False, is_lost=False, **place)

    def _change(self, reading: Reading, **changes: Any) -> Reading:
        return self._replace(reading, dataclasses.replace(reading, **changes))

    def _replace(self, before: Reading, after: Reading) -> Reading:
        self.readings[self.readings.index(before)] = after
        return after

    def _of_the_log_itself(self) -> list[Reading]:
        return [each for each in self.readings if each.name == self.name and not each.is_lost]

    def _is_held(self, reading: Reading) -> bool:
        return self.held is not None and self.held.generation == reading.generation

    def _is_ready(self, name: bytes) -> bool:
        return self._waiting.has_settled(name) or self._waiting.is_restless(name)

    @contextlib.contextmanager
    def _trying(self, file: _Open) -> Iterator[None]:
        with self._waiting.trying("read", (file.name, file.stamp)):
            try:
                yield
            except NotUnpackableError:
                if file.is_closed and self._waiting.has_settled(file.name):
                    self.not_logs[file.name] = file.stamp


def _is_done(reading: Reading, stamp: Stamp | None) -> bool:
    return reading.finished and not reading.is_lost and reading.stamp == stamp


def _is_steady(before: Reading, after: Reading, content: LogContent) -> bool:
    return after.continues_in(content) and (not before.read_bytes or before.continues_in(content))


def _end_of_lines(data: bytes, reading: Reading) -> int:
    """Return where the last whole line ends, or 0. A carriage return may yet get its line feed."""
    end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
    if end or b"\n" in reading.last:
        return end
    return max(map(data.rfind, _RECORD_ENDS)) + 1
