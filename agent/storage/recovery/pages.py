"""The rows in a damaged SQLite file, read page by page (sqlite.org/fileformat2.html).

SQLite reaches a row only from the first page down, so one bad page can hide all the rest, and
Python has no binding for its `recover` extension.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from pathlib import Path

from agent.storage.index import PAGE_BYTES

_HEADER_BYTES, _LOG_HEADER_BYTES, _FRAME_HEADER_BYTES = 100, 32, 24
_TABLE_LEAF = 0x0D
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_MAX_ROW_BYTES = 16 << 20
_GARBLED = (IndexError, ValueError, struct.error)

Value = None | int | float | str | bytes


def rows(path: Path) -> Iterator[tuple[int, list[Value]]]:
    """Yield the rows of every table, each with its rowid. Any of them may be garbled."""
    with contextlib.ExitStack() as stack:
        pages = _Pages(stack, path)
        for number in sorted(pages.places.keys() - pages.free() - {1}):
            if (page := pages.read(number))[0] == _TABLE_LEAF:
                count = min(int.from_bytes(page[3:5], "big"), PAGE_BYTES // 4)
                for cell in struct.unpack_from(f">{count}H", page, 8):
                    with contextlib.suppress(*_GARBLED):
                        yield pages.row(page, cell)


class _Pages:
    """The pages of a damaged SQLite file, with the commits in its write-ahead log laid over them.

    It only reads, and a page that is missing or cannot be read comes back as zeros. It lives only
    within one call of `rows`, on that caller's thread.
    """

    def __init__(self, stack: contextlib.ExitStack, path: Path) -> None:
        self.places: dict[int, tuple[int, int]] = {}  # a descriptor and an offset, by page number
        with contextlib.suppress(FileNotFoundError):
            fd = stack.enter_context(path.open("rb")).fileno()
            offsets = range(0, os.fstat(fd).st_size, PAGE_BYTES)
            self.places = {number: (fd, offset) for number, offset in enumerate(offsets, 1)}
        with contextlib.suppress(FileNotFoundError):
            self._apply_log(stack.enter_context(open(f"{path}-wal", "rb")).fileno())  # noqa: SIM115
        first = self.read(1)
        self._header = first if first.startswith(b"SQLite format 3\0") else bytes(_HEADER_BYTES)
        self._usable_bytes = PAGE_BYTES - self._header[20]

    def _apply_log(self, fd: int) -> None:
        """Let the log's committed pages replace the file's.

        The log is written over from its start, with a new salt each time round.
        """
        salt, pending = _read(fd, _LOG_HEADER_BYTES + 8, 8), {}
        frame_bytes = _FRAME_HEADER_BYTES + PAGE_BYTES
        for offset in range(_LOG_HEADER_BYTES, os.fstat(fd).st_size - frame_bytes + 1, frame_bytes):
            number, commits, own_salt = struct.unpack(">II8s", _read(fd, offset, 16))
            if own_salt == salt:
                pending[number] = fd, offset + _FRAME_HEADER_BYTES
                if commits:
                    self.places |= pending
                    pending.clear()

    def read(self, number: int) -> bytes:
        place = self.places.get(number)
        return _read(*place, PAGE_BYTES) if place else bytes(PAGE_BYTES)

    def free(self) -> set[int]:
        """Return the numbers of the free pages, which may still show rows that were deleted."""
        found: set[int] = set()
        trunk = int.from_bytes(self._header[32:36], "big")
        while trunk in self.places and trunk not in found:
            following, count, *leaves = struct.unpack(f">{PAGE_BYTES // 4}I", self.read(trunk))
            if count > len(leaves):
                break
            found.update((trunk, *leaves[:count]))
            trunk = following
        return found

    def row(self, page: bytes, cell: int) -> tuple[int, list[Value]]:
        length, place = _varint(page, cell)
        rowid, place = _varint(page, place)
        if length > _MAX_ROW_BYTES or rowid >= 1 << 62:
            raise ValueError("not a row")
        usable, local = self._usable_bytes, length
        if length > usable - 35:
            least = (usable - 12) * 32 // 255 - 23
            local = least + (length - least) % (usable - 4)
            local = local if local <= usable - 35 else least
        data, link = bytearray(page[place : place + local]), page[place + local : place + local + 4]
        while len(data) < length:
            if (number := int.from_bytes(link, "big")) not in self.places:
                raise ValueError("the rest of the row is lost")
            more = self.read(number)
            data += more[4:usable]
            link = more[:4]
        return rowid, _values(bytes(data[:length]))


def _read(fd: int, offset: int, length: int) -> bytes:
    for _ in range(2):
        with contextlib.suppress(OSError):
            return os.pread(fd, length, offset).ljust(length, b"\0")
    return bytes(length)


def _varint(data: bytes, place: int) -> tuple[int, int]:
    value = 0
    for byte in range(8):
        value = value << 7 | data[place + byte] & 0x7F
        if data[place + byte] < 0x80:
            return value, place + byte + 1
    return value << 8 | data[place + 8], place + 9


def _values(data: bytes) -> list[Value]:
    values: list[Value] = []
    header_bytes, place = _varint(data, 0)
    start = header_bytes
    while place < header_bytes:
        kind, place = _varint(data, place)
        length = max(kind - 12, 0) // 2 or _INTEGER_BYTES.get(kind, 8 * (kind == 7))
        field, start = data[start : start + length], start + length
        if kind in _CONSTANTS:
            values.append(_CONSTANTS[kind])
        elif kind in _INTEGER_BYTES:
            values.append(int.from_bytes(field, "big", signed=True))
        elif kind == 7:
            values.append(struct.unpack(">d", field)[0])
        else:
            values.append(field.decode() if kind % 2 else field)
    if start != len(data):
        raise ValueError("not a row")
    return values
