"""The landing of a log's part: at the end of the file that the part before it went to."""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from agent.engine import limits
from agent.engine.local_items import LocalItems
from agent.host import disk
from agent.inbox.folder import Inbox
from agent.inbox.landing import Landing
from agent.inbox.read_back import ReadBack, ending_of
from agent.protocol.documents import RECEIPT_RANK
from agent.security.envelope import Contents, Part
from agent.storage.item import Item

LOOK_S = 600.0
_NEXT_BATCH_S = 5.0
_PATIENCE_S = 30 * 86400.0
_COPY_BYTES = 1 << 20
_WAITS = "it is a part of a file that grows, and waits up to 30 days for the part before it"
_NOT_OURS = errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EISDIR, errno.EACCES


class Tail(NamedTuple):
    """The state in which a log's file in the inbox was left.

    The file is known by its content, since inodes do not outlast a new drive.
    """

    path: bytes
    size_bytes: int
    ending: bytes


@dataclass(frozen=True)
class _Stream:
    next_offset: int
    tail: Tail


class AppendedPart(Landing):
    """The landing of one part of a log, which is added to the file of the part before it.

    The part waits in the store for that one. After a gap, or if that file has been moved or
    changed, the part begins a new file. Its methods divide between threads as `Landing` says.
    """

    def __init__(
        self,
        contents: Contents,
        part: Part,
        source: str,
        local: LocalItems,
        waiting: dict[tuple[str, int], bytes],
    ) -> None:
        """`waiting` is shared by all parts: it names the item that waits at a place in a log."""
        super().__init__(contents)
        self._part, self._local, self._waiting = part, local, waiting
        self._key = f"stream/{source}/{part.stream.hex()}"
        self._stream = stream = local.index.facts.get(self._key, _Stream)
        self._tail = stream.tail if stream and stream.next_offset == part.offset else None
        self._is_passed = stream is not None and part.offset < stream.next_offset
        self.room_bytes *= 2  # the part is staged, and then copied
        self.final_bytes += self._tail.size_bytes if self._tail else 0
        # A part that comes after later ones goes beside its file, under a name that says where it
        # belongs.
        if self._is_passed:
            self.name = contents.name.removesuffix(".zst")

    def wait_s(self, item: Item, batch: Sequence[Landing]) -> float:
        self._waiting.pop((self._key, self._part.offset), None)
        item.problem = "" if item.problem == _WAITS else item.problem
        if self._awaits_the_part_before(item):
            self._waiting[self._key, self._part.offset] = item.id
            return LOOK_S
        is_busy = any(isinstance(b, AppendedPart) and b._key == self._key for b in batch)
        return _NEXT_BATCH_S if is_busy else 0.0

    def find_again(self, inbox: Inbox, intended: Path) -> ReadBack | None:
        """Look for the part only if it began a new file.

        An append that was cut short is simply made again, over what it had added.
        """
        with self._file_so_far(inbox, intended) as fd:
            return super().find_again(inbox, intended) if fd is None else None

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
            intend(Path(os.fsdecode(self._tail.path)))
            return append(fd, self._tail, staged.path, self.contents)

    def note_landed(self, item: Item, placed: ReadBack) -> bytes | None:
        if not self._is_passed:
            tail = Tail(os.fsencode(placed.path), placed.end, placed.ending)
            stream = _Stream(self._part.offset + item.file.size_bytes, tail)
            self._local.index.facts.set(self._key, stream)
        return self._waiting.pop((self._key, self._part.offset + item.file.size_bytes), None)

    def _awaits_the_part_before(self, item: Item) -> bool:
        local, after = self._local, self._part.after
        rank = local.index.notices.rank(after)
        if not after or rank == RECEIPT_RANK or self._tail or self._is_passed:
            return False
        if (before := local.items.get(after)) and before.is_whole:
            return True
        # Parts that wait must not keep the missing one out.
        is_crowded = local.store.counts[item.source] >= limits.MAX_ITEMS_OF_PEER
        # The part before was cancelled, or was forgotten with a damaged index.
        is_hopeless = rank or (local.index.rebuilt and not self._stream)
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
                fd = fd if fd is not None and _is_as_left(fd, tail, most_bytes) else None
            yield fd


def _is_as_left(fd: int, tail: Tail, most_bytes: int) -> bool:
    status = os.fstat(fd)
    fits = stat.S_ISREG(status.st_mode) and tail.size_bytes <= status.st_size <= most_bytes
    return fits and ending_of(fd, tail.size_bytes) == tail.ending


def append(fd: int, tail: Tail, staged: Path, contents: Contents) -> ReadBack:
    """Add the staged bytes durably. After a failure the file is as it was."""
    end = tail.size_bytes
    try:
        with staged.open("rb") as part:
            while chunk := part.read(_COPY_BYTES):
                if os.pwrite(fd, chunk, end) < len(chunk):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                end += len(chunk)
        disk.set_modified(fd, contents.modified_ns)
        disk.sync(fd)
        added = ReadBack(Path(os.fsdecode(tail.path)), fd, contents.file, tail.size_bytes)
    except OSError:
        with contextlib.suppress(OSError):
            os.ftruncate(fd, tail.size_bytes)
        raise
    if not os.fstat(fd).st_nlink:
        raise OSError(errno.ENOENT, "the file was deleted as it grew")
    return added
