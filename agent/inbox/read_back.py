"""Reading a file back from its drive, which is the only evidence that a receipt is signed on."""

import copy
import errno
import hashlib
import itertools
import mmap
import os
from pathlib import Path

from agent.host import disk
from agent.inbox.log_sums import UNKNOWN
from agent.security.checksum import Checksum
from agent.security.envelope import File

_ENDING_BYTES = 4096


class MisreadError(OSError):
    pass


class ReadBack:
    """The proof that a drive holds a file's bytes. The only way to get one is to read them."""

    def __init__(
        self, path: Path, fd: int, file: File, start: int = 0, is_last: bool = True
    ) -> None:
        """Read a synced file from `start` on, past the cache. If `is_last`, nothing may follow.

        Raises MisreadError unless those bytes are `file`. Each part is hashed as the next is read.
        """
        self.path, self.start, self.end = path, start, start + file.size_bytes
        part_bytes = min(disk.FLUSH_BYTES, (file.size_bytes // mmap.PAGESIZE + 1) * mmap.PAGESIZE)
        buffers = itertools.cycle(memoryview(mmap.mmap(-1, part_bytes)) for _ in range(2))
        content = Checksum()
        for offset in range(start, self.end, part_bytes):
            length = min(part_bytes, self.end - offset)
            content.update(disk.read_from_drive(fd, next(buffers), offset, length))
        if content.digest() != file.sha256 or (is_last and os.fstat(fd).st_size != self.end):
            raise MisreadError(errno.EIO, "the file did not read back as it was written")
        self.ending = ending_of(fd, self.end)
        # The checksum of the whole file, if that is known.
        self.whole_sha256 = file.sha256 if is_last and not start else UNKNOWN

    def renamed(self, path: Path) -> "ReadBack":
        """Return the same proof for the file's new name. Call this once that name is durable."""
        (moved := copy.copy(self)).path = path
        return moved


def ending_of(fd: int, end: int) -> bytes:
    """Return a checksum of the last bytes before `end`, by which a file can be known again."""
    start = max(end - _ENDING_BYTES, 0)
    return hashlib.sha256(os.pread(fd, end - start, start)).digest()
