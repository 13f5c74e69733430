"""Reading the lines of a log's file, which rotation may have compressed."""

import bz2
import errno
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import zstandard

from agent.host import disk
from agent.storage.payload import READINGS

_SKIP_BYTES = 1 << 20


class NotUnpackableError(OSError):
    """The file is not what its ending says, or is cut short."""


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    if len(members := archive.infolist()) != 1:
        raise zipfile.BadZipFile(f"it holds {len(members)} files")
    return archive.open(members[0])


_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b".gz": gzip.open,
    b".bz2": bz2.open,
    b".xz": lzma.open,
    b".zst": lambda file: zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True),
    b".zip": _only_member,
}
# zipfile raises RuntimeError for a password, or for a method that it lacks.
_BAD_FORMAT = (EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpacked_name(name: bytes) -> bytes:
    """Return the name without the ending that a compressor gave it, if it has one."""
    stem, ending = os.path.splitext(name)
    return stem if ending.lower() in _OPENERS else name


class LogContent:
    """The bytes of an open log file, expanded if its name says that it is compressed.

    A compressed file is quick to read forwards, but each step backwards begins it anew. The
    descriptor stays the caller's. One thread at a time may use it.
    """

    def __init__(self, name: bytes, fd: int) -> None:
        self.fd = fd
        self._open = _OPENERS.get(os.path.splitext(name)[1].lower())
        self._expanded: IO[bytes] | None = None
        self._position = 0
        self.can_change = not self._open  # nothing rewrites a compressed file under its reader

    def read(self, offset: int, length: int) -> bytes:
        """Return these bytes, or fewer at the end. A read that fails is tried a few times."""
        for _ in range(READINGS - 1):
            try:
                return self._read_once(offset, length)
            except OSError:
                self.forget_cached()
        return self._read_once(offset, length)

    def forget_cached(self) -> None:
        self._expanded = None
        disk.forget_cached(self.fd)

    def _read_once(self, offset: int, length: int) -> bytes:
        if not self._open:
            data = os.pread(self.fd, length, offset)
            if os.pread(self.fd, len(data), offset) != data:
                raise OSError(errno.EIO, "it does not read the same twice")
            return data
        try:
            return self._expand(self._open, offset, length)
        except (*_BAD_FORMAT, zstandard.ZstdError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise NotUnpackableError(errno.EIO, f"it cannot be unpacked: {error}") from None

    def _expand(self, opener: Callable[[IO[bytes]], Any], offset: int, length: int) -> bytes:
        if self._expanded is None or offset < self._position:
            (file := io.FileIO(self.fd, closefd=False)).seek(0)
            self._expanded, self._position = opener(io.BufferedReader(file)), 0
        while skipped := self._expanded.read(min(offset - self._position, _SKIP_BYTES)):
            self._position += len(skipped)
        data = self._expanded.read(length) if self._position == offset else b""
        self._position += len(data)
        return data
