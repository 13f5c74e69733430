"""Knowing a log's lines again after their file was renamed, copied, compressed or trimmed.

A *generation* is all that was written to a log between two rotations. It is known by the first and
the last bytes that were read of it. An inode can be reused, and the first bytes alone are often a
header that many files share.
"""

import dataclasses
import hashlib
import os
import secrets
from dataclasses import dataclass
from typing import Any

from agent.storage.index.sent import Stamp
from agent.storage.log_content import LogContent

MARK_BYTES = 4096
_LAST_BYTES = 1024
_LEAST_OVERLAP_BYTES = 16  # fewer bytes could be the same by chance
_MOST_HEADER_LINES = 4
_READ_BYTES = 1 << 20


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
    born: str = ""  # with the inode, this tells a renamed file from one that only begins alike
    trimmed_bytes: int = 0  # how much has been cut from the file's beginning so far
    last: bytes = b""  # the last bytes read, which are looked for if the beginning is cut
    is_lost: bool = False  # no file in the outbox has these lines

    @property
    def read_bytes(self) -> int:
        return self.offset - self.start

    def continues_in(self, content: LogContent) -> bool:
        length = min(self.read_bytes, MARK_BYTES)
        if _mark(content.read(self.start, length)) != self.head:
            return False
        return _mark(content.read(self.offset - length, length)) == self.tail

    def after(self, data: bytes, content: LogContent) -> "Reading":
        """Return the reading once these next bytes have been taken from the file."""
        offset = self.offset + len(data)
        length, head = min(offset - self.start, MARK_BYTES), self.head
        if self.read_bytes < MARK_BYTES:
            head = _mark(content.read(self.start, length) if self.read_bytes else data[:length])
        tail = data[-length:] if len(data) >= length else content.read(offset - length, length)
        marked = dataclasses.replace(self, offset=offset, head=head, tail=_mark(tail))
        generation = self.generation or secrets.token_bytes(8)
        return dataclasses.replace(marked, last=tail[-_LAST_BYTES:], generation=generation)

    def rewritten_as(self, content: LogContent) -> "Reading | None":
        """Return the reading within a file that has other first bytes, but still the last ones.

        So it is for a log that keeps only its newest lines, and for one whose header counts them.
        """
        last = self.last
        if len(last) < _LEAST_OVERLAP_BYTES:
            return None
        if len(last) <= self.offset and content.read(self.offset - len(last), len(last)) == last:
            # If it has not grown, whatever is new in it lies before that place.
            end = self.offset if content.read(self.offset, 1) else 0
        else:
            end = _end_of(last, content, self.offset) or _end_of_overlap(last, content)
        if not end:
            return None
        trimmed_bytes = self.trimmed_bytes + self.offset - end
        return self.marked_at(end, content, trimmed_bytes=trimmed_bytes)

    def marked_at(self, end: int, content: LogContent, **changes: Any) -> "Reading":
        """Return the reading of a file whose bytes count as read up to `end`."""
        length = min(end, MARK_BYTES)
        head, tail = _mark(content.read(0, length)), _mark(content.read(end - length, length))
        return dataclasses.replace(self, start=0, offset=end, head=head, tail=tail, **changes)


def is_start_of(copy: LogContent, original: LogContent) -> bool:
    """Say whether a plain file has the original's first bytes and no others, as a copy has."""
    size_bytes = os.fstat(copy.fd).st_size
    length = min(size_bytes, MARK_BYTES)
    places = 0, size_bytes - length
    return length > 0 and all(copy.read(at, length) == original.read(at, length) for at in places)


def is_monotonous(content: LogContent) -> bool:
    """Say whether the file begins with only a header and one line that is repeated, or less.

    Every generation of such a log looks like a copy of the next.
    """
    return len({*content.read(0, MARK_BYTES).splitlines()[1:-1]}) <= 1


def after_hole(content: LogContent) -> int:
    """Return the offset of the first byte after any zeros at the file's start.

    A writer that does not append goes on at its old place in a log that was truncated.
    """
    offset = 0
    while chunk := content.read(offset, _READ_BYTES):
        offset += len(chunk) - len(rest := chunk.lstrip(b"\0"))
        if rest:
            break
    return offset


def _mark(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


def _end_of(last: bytes, content: LogContent, before: int) -> int:
    """Return where these bytes first end in the file, or 0. An early match repeats, never loses."""
    for start in range(0, before, _READ_BYTES):
        chunk = content.read(start, min(_READ_BYTES + len(last), before - start))
        if (found := chunk.find(last)) >= 0:
            return start + found + len(last)
    return 0


def _end_of_overlap(last: bytes, content: LogContent) -> int:
    """Return where the file's first lines end if they are an ending of these bytes, or else 0.

    A log that keeps only a few lines has no more of them. It may also have kept a header.
    """
    head, start = content.read(0, MARK_BYTES), 0
    for _ in range(_MOST_HEADER_LINES + 1):
        for length in range(len(last), _LEAST_OVERLAP_BYTES - 1, -1):
            if head.startswith(last[-length:], start):
                return start + length
        start = head.find(b"\n", start) + 1
    return 0
