"""A file's checksum as its drive has it, and not as the cache remembers it."""

import itertools
import mmap

from agent.host import disk
from agent.security.checksum import Checksum


def checksum(fd: int, size_bytes: int) -> bytes:
    """Of a file that has been synced. Each part is hashed while the next is read."""
    part_bytes = min(disk.FLUSH_BYTES, (size_bytes // mmap.PAGESIZE + 1) * mmap.PAGESIZE)
    buffers = itertools.cycle(memoryview(mmap.mmap(-1, part_bytes)) for _ in range(2))
    content = Checksum()
    for offset in range(0, size_bytes, part_bytes):
        length = min(part_bytes, size_bytes - offset)
        content.update(disk.read_from_drive(fd, next(buffers), offset, length))
    return content.digest()
