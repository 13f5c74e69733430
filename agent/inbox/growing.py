"""Adding a part to the end of a file in the inbox."""

import contextlib
import errno
import hashlib
import os
import stat
from pathlib import Path
from typing import NamedTuple

from agent.host import disk
from agent.security.envelope import Contents

_ENDING_BYTES = 4096
_COPY_BYTES = 1 << 20


class Tail(NamedTuple):
    """How a file was left. It is known by its content, since inodes do not outlast a new drive."""

    path: bytes
    size_bytes: int
    ending: bytes

    @classmethod
    def of(cls, path: Path, fd: int, size_bytes: int) -> "Tail":
        start = max(size_bytes - _ENDING_BYTES, 0)
        ending = hashlib.sha256(os.pread(fd, size_bytes - start, start)).digest()
        return cls(os.fsencode(path), size_bytes, ending)

    @property
    def place(self) -> Path:
        return Path(os.fsdecode(self.path))


def reopen(stack: contextlib.ExitStack, top: Path, tail: Tail, begun_bytes: int) -> int | None:
    """None if it was moved or changed. An append that was cut short may have added some bytes."""
    if not tail.place.is_relative_to(top):
        return None
    name, flags = os.fsencode(tail.place.relative_to(top)), os.O_RDWR | os.O_NONBLOCK
    try:
        fd = stack.enter_context(disk.opened_below(top, name, flags))
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EISDIR, errno.EACCES):
            return None
        raise
    status = os.fstat(fd)
    fits = stat.S_ISREG(status.st_mode) and 0 <= status.st_size - tail.size_bytes <= begun_bytes
    return fd if fits and Tail.of(tail.place, fd, tail.size_bytes) == tail else None


def append(fd: int, tail: Tail, staged: Path, contents: Contents) -> Tail:
    """Durably, and read back from the drive. After a failure the file is as it was."""
    end = tail.size_bytes
    try:
        with staged.open("rb") as part:
            while chunk := part.read(_COPY_BYTES):
                if os.pwrite(fd, chunk, end) < len(chunk):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                end += len(chunk)
        disk.set_modified(fd, contents.modified_ns)
        disk.sync(fd)
        disk.forget_cached(fd)
        added = hashlib.sha256()
        for start in range(tail.size_bytes, end, _COPY_BYTES):
            added.update(os.pread(fd, _COPY_BYTES, start))
        if added.digest() != contents.file.sha256:
            raise OSError(errno.EIO, "the file did not read back as it was written")
    except OSError:
        with contextlib.suppress(OSError):
            os.ftruncate(fd, tail.size_bytes)
        raise
    if not os.fstat(fd).st_nlink:
        raise OSError(errno.ENOENT, "the file was deleted as it grew")
    return Tail.of(tail.place, fd, end)
