"""The landing of a log's part: at the end of the file that the part before it went to."""

import contextlib
import errno
import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from agent.engine import limits
from agent.engine.local_items import LocalItems
from agent.host import disk
from agent.inbox.folder import Inbox
from agent.inbox.landing import Landed, Landing
from agent.inbox.log_ends import LogEnd, Tail
from agent.inbox.log_sums import LogSums
from agent.inbox.read_back import ReadBack, ending_of
from agent.protocol.documents import RECEIPT_RANK
from agent.security.envelope import Contents, Part
from agent.storage.item import Item

LOOK_S = 600.0
_NEXT_BATCH_S = 5.0
# A source says so when it gives a part up, so this is only for one that is never heard of again.
_PATIENCE_S = 3 * 366 * 86400.0
_COPY_BYTES = 1 << 20
_WAITS = (
    "it is a part of a file that grows, and waits for the part before it; if its device is lost "
    "for good, `packmule revoke --keep-files` lets it land"
)
_NOT_OURS = errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EISDIR, errno.EACCES


class Logs(NamedTuple):
    """What the landings of all parts share."""

    waiting: dict[str, dict[bytes, int]]  # for each log, its parts that wait, with where each ends
    sums: LogSums


class AppendedPart(Landing):
    """The landing of one part of a log, at its place in the file that has the parts before it.

    The part waits in the store for those. What the file already has of it is not written again.
    After a gap, or if that file has been moved or changed, the part begins a new file. Its methods
    divide between threads as `Landing` says.
    """

    def __init__(
        self, contents: Contents, part: Part, folder: str, local: LocalItems, logs: Logs
    ) -> None:
        """`folder` is the sender's in the inbox, so a revoked key cannot add to a trusted log."""
        super().__init__(contents)
        self._part, self._folder, self._local = part, folder, local
        self._waiting, self._sums = logs
        self._key = f"stream/{folder}/{part.stream.hex()}"
        self._end = end = local.index.facts.get(self._key, LogEnd)
        # How many bytes the log has from this part's place on. It is negative if there is a gap.
        self._passed_bytes = end.next_offset - part.offset if end else -1
        self._tail = end.tail if end and 0 <= self._passed_bytes <= end.tail.size_bytes else None
        self.room_bytes *= 2  # the part is staged, and then copied
        self.final_bytes += self._tail.size_bytes - self._passed_bytes if self._tail else 0
        # A part that comes after later ones goes beside its file, under a name that says where it
        # belongs.
        if self._passed_bytes > 0:
            self.name = contents.name.removesuffix(".zst")

    def wait_s(self, item: Item, batch: Sequence[Landing]) -> float:
        waiting = self._waiting.setdefault(self._key, {})
        waiting[item.id] = self._part.offset + item.file.size_bytes
        item.problem = "" if item.problem == _WAITS else item.problem
        if self._awaits_the_part_before(item):
            return LOOK_S
        if any(isinstance(other, AppendedPart) and other._key == self._key for other in batch):
            return _NEXT_BATCH_S
        del waiting[item.id]
        return 0.0

    def find_again(self, inbox: Inbox, intended: Path) -> ReadBack | None:
        """Look for the part only if it began a new file.

        An append that was cut short is simply made again, over what it had added.
        """
        with self._file_so_far(inbox, intended) as fd:
            was_appended = fd is not None and self._is_the_file(intended)
            return None if was_appended else super().find_again(inbox, intended)

    def place(
        self,
        inbox: Inbox,
        staged: ReadBack,
        intended: Path | None,
        intend: Callable[[Path], object],
    ) -> ReadBack | None:
        with self._file_so_far(inbox, intended) as fd:
            # A file on another device than the staged one lies under a bare mount point.
            if not self._tail or fd is None or os.fstat(fd).st_dev != staged.path.stat().st_dev:
                return None
            path, start = Path(os.fsdecode(self._tail.path)), self._tail.size_bytes
            start -= self._passed_bytes
            if not _has_same_bytes(fd, start, staged.path, self._passed_bytes):
                return None
            if self.final_bytes <= self._tail.size_bytes:
                return ReadBack(path, fd, self.contents.file, start, is_last=False)
            intend(path)
            added = append(fd, self._tail, staged.path, self.contents, start)
            known = self._end.sha256 if self._end else b""
            added.whole_sha256 = self._sums.extended(fd, known, self._tail.size_bytes, added.end)
            return added

    def note_landed(self, item: Item, placed: ReadBack) -> Landed:
        end, next_offset = None, self._part.offset + item.file.size_bytes
        is_in_the_file = self._is_the_file(placed.path)
        if self._passed_bytes < item.file.size_bytes if is_in_the_file else self._passed_bytes <= 0:
            tail = Tail(os.fsencode(placed.path), placed.end, placed.ending)
            end = LogEnd(next_offset, tail, self._key, placed.whole_sha256)
            self._local.index.facts.set(self._key, end)
        waiting = self._waiting.pop(self._key, {})
        if waiting := {i: ends_at for i, ends_at in waiting.items() if i in self._local.items}:
            self._waiting[self._key] = waiting
        return Landed(min(waiting, key=waiting.__getitem__, default=None), end)

    def _is_the_file(self, path: Path) -> bool:
        return self._tail is not None and os.fsencode(path) == self._tail.path

    def _awaits_the_part_before(self, item: Item) -> bool:
        local, after = self._local, self._part.after
        rank = local.index.notices.rank(after)
        if not after or rank == RECEIPT_RANK or self._passed_bytes >= 0:
            return False
        if (before := local.items.get(after)) and before.is_whole:
            return True
        # Parts that wait must not keep the missing one out.
        is_crowded = local.store.counts[item.source] >= limits.MAX_ITEMS_OF_PEER
        # The part before was cancelled, or forgotten with a damaged index, or its key is revoked.
        is_hopeless = rank or (local.index.rebuilt and not self._end) or self._folder != item.source
        is_urgent = is_crowded or is_hopeless or "room" in local.problems
        patience_s = LOOK_S if is_urgent else _PATIENCE_S
        waited_s = local.now() - item.active_at
        item.problem = _WAITS if LOOK_S <= waited_s < patience_s else ""
        return waited_s < patience_s

    @contextlib.contextmanager
    def _file_so_far(self, inbox: Inbox, intended: Path | None) -> Iterator[int | None]:
        """Open the file that this part continues. Gives None if that has been moved or changed."""
        tail, fd = self._tail, None
        with contextlib.ExitStack() as stack:
            if tail and (path := Path(os.fsdecode(tail.path))).is_relative_to(inbox.path):
                name, flags = os.fsencode(path.relative_to(inbox.path)), os.O_RDWR | os.O_NONBLOCK
                try:
                    fd = stack.enter_context(disk.opened_below(inbox.path, name, flags))
                except OSError as error:
                    if error.errno not in _NOT_OURS:
                        raise
                most_bytes = self.final_bytes if intended == path else tail.size_bytes
                if self.final_bytes <= tail.size_bytes:  # it adds nothing, so the end is no matter
                    most_bytes = sys.maxsize
                fd = fd if fd is not None and _is_as_left(fd, tail, most_bytes) else None
            yield fd


def _has_same_bytes(fd: int, start: int, staged: Path, length: int) -> bool:
    """Say whether the file has the staged part's first bytes at this place, up to `length`."""
    with staged.open("rb") as part:
        while chunk := part.read(min(length - part.tell(), _COPY_BYTES)):
            if os.pread(fd, len(chunk), start + part.tell() - len(chunk)) != chunk:
                return False
    return True


def _is_as_left(fd: int, tail: Tail, most_bytes: int) -> bool:
    status = os.fstat(fd)
    fits = stat.S_ISREG(status.st_mode) and tail.size_bytes <= status.st_size <= most_bytes
    return fits and ending_of(fd, tail.size_bytes) == tail.ending


def append(fd: int, tail: Tail, staged: Path, contents: Contents, start: int) -> ReadBack:
    """Add durably what the file lacks of a part that belongs at `start`.

    After a failure the file is as it was.
    """
    end = tail.size_bytes
    try:
        with staged.open("rb") as part:
            part.seek(end - start)
            while chunk := part.read(_COPY_BYTES):
                if os.pwrite(fd, chunk, end) < len(chunk):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                end += len(chunk)
        disk.set_modified(fd, contents.modified_ns)
        disk.sync(fd)
        added = ReadBack(Path(os.fsdecode(tail.path)), fd, contents.file, start)
    except OSError:
        with contextlib.suppress(OSError):
            os.ftruncate(fd, tail.size_bytes)
        raise
    if not os.fstat(fd).st_nlink:
        raise OSError(errno.ENOENT, "the file was deleted as it grew")
    return added
