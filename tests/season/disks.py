"""Simulated disks, and what a power cut leaves of them. kernel.c must be preloaded.

A power cut keeps all that was synced, and all that is older than `WRITTEN_BACK_S`. Of the rest:

- Each file keeps its writes up to some point. The daemon's files may also lose one before that.
- Each disk keeps its changes of names up to some point, as a journal does. Only the sync of a
  folder makes the names in it durable.
"""

import contextlib
import ctypes
import itertools
import os
import shutil
from pathlib import Path
from typing import NamedTuple

WRITTEN_BACK_S = 30.0
WRITE, RESIZE, CREATE, REMOVE, RENAME, SYNC = range(6)

_LIBRARY = ctypes.CDLL(None)
_NUMBER, _TEXT = ctypes.c_int64, ctypes.c_char_p
Observer = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, _TEXT, _TEXT, _NUMBER, _NUMBER)


def _numbers(names):
    return [(name, _NUMBER) for name in names.split()]


class _Machine(ctypes.Structure):
    _fields_ = (*_numbers("date_ns in_daemon power_is_cut is_bypassed"), ("observer", Observer))


class _Volume(ctypes.Structure):
    _fields_ = _numbers(
        "size_bytes used_bytes stays_full read_only refuses_leases bad_read_every reads bad_reads "
        "changes"
    )


kernel = _Machine.in_dll(_LIBRARY, "machine")
_volumes = (_Volume * 256).in_dll(_LIBRARY, "volumes")
_volume_numbers = itertools.count(1)


@contextlib.contextmanager
def bypassed():
    """Calls go straight to the real file system, with no fault and no accounting."""
    before, kernel.is_bypassed = kernel.is_bypassed, True
    try:
        yield
    finally:
        kernel.is_bypassed = before


class Disk:
    """A card, a drive or a stick. `state` is what kernel.c knows of it, and can be changed."""

    def __init__(self, path, size_bytes):
        self.path, self.number, self.size_bytes = path, next(_volume_numbers), size_bytes
        with bypassed():
            path.mkdir()
        _LIBRARY.mount_volume(bytes(path), self.number)
        self.state = _volumes[self.number]
        self.state.size_bytes = size_bytes

    def fill(self, left_bytes):
        """As another program might. It takes whatever is freed too, until `stop_filling`."""
        self.state.size_bytes, self.state.stays_full = self.state.used_bytes + left_bytes, True

    def stop_filling(self):
        self.state.stays_full = False

    def free(self):
        self.state.size_bytes, self.state.stays_full = self.size_bytes, False

    @property
    def is_filled(self):
        return self.state.size_bytes < self.size_bytes

    def recount(self):
        with bypassed():
            paths = [Path(top, name) for top, _, names in os.walk(self.path) for name in names]
            blocks = {status.st_ino: status.st_blocks for status in map(os.lstat, paths)}
        for path in paths:
            _LIBRARY.recount_file(bytes(path))
        self.state.used_bytes = 512 * sum(blocks.values())


def make_unreadable(path):
    """For good, as when its inode is damaged."""
    _LIBRARY.make_unreadable(bytes(path))


class _Write(NamedTuple):
    at_s: float
    offset: int
    old_bytes: bytes
    old_size: int


class _NameChange(NamedTuple):
    at_s: float
    path: Path
    old_path: Path | None  # from which it was renamed
    displaced: Path | None  # where the file that had the name is kept
    was_folder: bool


class Unsynced:
    """The changes that a power cut may undo. Its methods are called with the kernel bypassed."""

    def __init__(self, limbo):
        """Files are kept alive by links in the folder `limbo`, which is on no disk."""
        self._limbo, self._serials = limbo, itertools.count()
        self._writes = {}  # by a file's link in limbo
        self._may_reorder = set()
        self._names = {}  # by the disk's number
        self.disk_numbers = set()
        limbo.mkdir()

    def note(self, now_s, change, disk_number, path, old_path, offset, length):
        """Call just before the change is made."""
        path = Path(os.fsdecode(path))
        self.disk_numbers.add(disk_number)
        names = self._names.setdefault(disk_number, [])
        if change in (WRITE, RESIZE):
            self._note_write(now_s, path, offset, length if change == WRITE else None)
        elif change == SYNC and path.is_dir():
            folder = path.resolve()
            touched = (
                place
                for place, each in enumerate(names, 1)
                if folder in (each.path.parent, each.old_path and each.old_path.parent)
            )
            del names[: max(touched, default=0)]
        elif change == SYNC:
            self._writes.pop(self._limbo / str(path.stat().st_ino), None)
        else:
            path, displaced = path.parent.resolve() / path.name, None
            old_path = old_path and Path(os.fsdecode(old_path)).resolve()
            if path.is_file():
                os.link(path, displaced := self._limbo / f"name-{next(self._serials)}")
            names.append(_NameChange(now_s, path, old_path, displaced, path.is_dir()))

    def lose_some(self, now_s, chance):
        """The power has been cut. Returns how many changes were lost."""
        lost = 0
        for file, writes in self._writes.items():
            kept, undone = _split(writes, now_s, chance)
            with file.open("r+b", buffering=0) as opened:
                for write in reversed(undone):
                    os.pwrite(opened.fileno(), write.old_bytes, write.offset)
                    opened.truncate(write.old_size)
                if kept and file in self._may_reorder and chance.random() < 0.3:
                    undone.append(write := chance.choice(kept))
                    room_bytes = max(file.stat().st_size - write.offset, 0)
                    os.pwrite(opened.fileno(), write.old_bytes[:room_bytes], write.offset)
            lost += len(undone)
        for names in self._names.values():
            for change in reversed(undone := _split(names, now_s, chance)[1]):
                _undo(change)
            lost += len(undone)
        return lost

    def close(self):
        shutil.rmtree(self._limbo)

    def _note_write(self, now_s, path, offset, length):
        status = path.stat()
        if not (file := self._limbo / str(status.st_ino)).exists():
            if not status.st_nlink:
                return  # it has no name, so no part of it outlasts a cut
            os.link(path.resolve(), file)
        length = max(status.st_size - offset, 0) if length is None else length
        with file.open("rb", buffering=0) as opened:
            old_bytes = os.pread(opened.fileno(), length, offset).ljust(length, b"\0")
        self._writes.setdefault(file, []).append(_Write(now_s, offset, old_bytes, status.st_size))
        if kernel.in_daemon:
            self._may_reorder.add(file)


def _split(changes, now_s, chance):
    """Of the changes that were at risk: those that reached the disk, and those that did not."""
    at_risk = [change for change in changes if now_s - change.at_s < WRITTEN_BACK_S]
    count = chance.choice([0, 0, chance.randint(0, len(at_risk)), len(at_risk)])
    return at_risk[:count], at_risk[count:]


def _undo(change):
    path = change.path
    if change.old_path:
        path.rename(change.old_path)
    elif change.was_folder:
        path.mkdir(exist_ok=True)
    elif not change.displaced:
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    if change.displaced and not path.exists():
        os.link(change.displaced, path)
