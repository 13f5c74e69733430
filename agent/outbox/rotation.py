"""Knowing a log again after it was renamed, copied, truncated or compressed: by its content."""

import contextlib
import gzip
import hashlib
import io
import os
import re
import zlib
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import BinaryIO, cast

from agent.base.errors import PackmuleError
from agent.storage.index.sent import Stamp

_NUMBER = rb"[._-](?:\d[\d._T:-]*|old)"
_AT_THE_END = re.compile(rb"(.+?)" + _NUMBER, re.DOTALL)  # app.log.1, app.log-20260501
_BEFORE_THE_ENDING = re.compile(rb"(.+?)" + _NUMBER + rb"(\.[A-Za-z]\w*)", re.DOTALL)  # app.1.log
_MARK_BYTES = 4096
_READ_BYTES = 1 << 20


def log_of(
    name: bytes, is_followed: Callable[[bytes], bool], logs: Container[bytes]
) -> bytes | None:
    """Return the name of the followed log that this file is, or may once have been.

    One of the `logs` that have been followed so far stays one, whatever appears beside it.
    """
    if name in logs and is_followed(name):
        return name
    folder, own = os.path.split(name.removesuffix(b".gz"))
    for form in (_AT_THE_END, _BEFORE_THE_ENDING):
        for cut in reversed(range(1, len(own))):
            # The log's own name may end in a number too, so each place is tried.
            found = form.fullmatch(b"x" + own[cut:]) if own[cut] in b"._-" else None
            if found and found[1] == b"x":
                log = os.path.join(folder, own[:cut] + b"".join(found.groups()[1:]))
                if is_followed(log):
                    return log_of(log, is_followed, logs)
    return name if is_followed(name) and not name.endswith(b".gz") else None


def is_surely_rotated(name: bytes, log: bytes) -> bool:
    """Say whether the name can only be that of a rotated file of this log.

    `probe-2.csv` beside `probe.csv` may just as well be a log of its own.
    """
    return name != log and (name.startswith(log) or name.endswith(b".gz"))


@dataclass(frozen=True)
class Reading:
    """How far one generation of a log has been read."""

    name: bytes  # the name under which the file was last seen
    stamp: Stamp
    goes_to: bytes  # the name in the inbox
    start: int = 0
    offset: int = 0
    head: bytes = b""  # checksums of the first and the last bytes that were read
    tail: bytes = b""
    is_text: bool = True
    finished: bool = False  # all that the file had under this stamp has been read
    generation: bytes = b""  # stays the same through renaming, so that parts can be read again

    def begins(self, file: BinaryIO) -> bool:
        return _mark(file, self.start, self._mark_bytes) == self.head

    def continues_in(self, file: BinaryIO) -> bool:
        length = self._mark_bytes
        return self.begins(file) and _mark(file, self.offset - length, length) == self.tail

    @property
    def _mark_bytes(self) -> int:
        return min(self.offset - self.start, _MARK_BYTES)


def marks(file: BinaryIO, start: int, offset: int) -> tuple[bytes, bytes]:
    length = min(offset - start, _MARK_BYTES)
    return _mark(file, start, length), _mark(file, offset - length, length)


def _mark(file: BinaryIO, offset: int, length: int) -> bytes:
    file.seek(offset)
    return hashlib.sha256(file.read(length)).digest()[:16]


def after_hole(file: BinaryIO) -> int:
    """Return the offset of the first byte after any zeros at the file's start.

    A writer that does not append goes on at its old place in a log that was truncated.
    """
    file.seek(offset := 0)
    while chunk := file.read(_READ_BYTES):
        offset += len(chunk) - len(rest := chunk.lstrip(b"\0"))
        if rest:
            break
    return offset


def content(name: bytes, file: BinaryIO) -> BinaryIO:
    """Return a reader of the log's content, which expands a `.gz` file.

    A plain file is read unbuffered, or a buffer would hide that it was truncated.
    """
    if name.endswith(b".gz"):
        return cast(BinaryIO, gzip.GzipFile(fileobj=file, mode="rb"))
    return cast(BinaryIO, io.FileIO(file.fileno(), closefd=False))


@contextlib.contextmanager
def unpacking() -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise PackmuleError(f"it cannot be unpacked: {error}") from None
