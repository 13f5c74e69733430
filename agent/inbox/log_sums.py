"""The checksum of a log's whole file, kept up to date as its parts land."""

import contextlib
import hashlib
import os

UNKNOWN = b"?"  # the file is not as it arrived, so only its single parts have checksums
_KEPT = 10_000
_READ_BYTES = 1 << 20


class LogSums:
    """Keeps each log's running SHA-256 in memory, so that its file is read again only once a run.

    Only the thread that delivers may touch it.
    """

    def __init__(self) -> None:
        self._running: dict[bytes, hashlib._Hash] = {}  # by their digests, the stalest first

    def extended(self, fd: int, known: bytes, known_bytes: int, size_bytes: int) -> bytes:
        """Return the checksum of a file whose first `known_bytes` had the checksum `known`.

        An earlier release recorded none, and so `known` may be empty.
        """
        with contextlib.suppress(OSError):
            if known == UNKNOWN:
                return UNKNOWN
            running = self._running.pop(known, None) or _add(hashlib.sha256(), fd, 0, known_bytes)
            if known in (b"", running.digest()):
                digest = _add(running, fd, known_bytes, size_bytes).digest()
                self._running[digest] = running
                if len(self._running) > _KEPT:
                    del self._running[next(iter(self._running))]
                return digest
        return UNKNOWN


def _add(running: "hashlib._Hash", fd: int, start: int, end: int) -> "hashlib._Hash":
    for offset in range(start, end, _READ_BYTES):
        running.update(os.pread(fd, min(_READ_BYTES, end - offset), offset))
    return running
