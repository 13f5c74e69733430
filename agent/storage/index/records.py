"""Records as they lie on disk, each with a checksum: SQLite notices no flipped bit in a value."""

import zlib
from typing import TypeVar

from agent.base import schema

T = TypeVar("T")
_CHECKED = b"\xc1"  # msgpack never uses this byte, so it tells these from the records of format 2


def pack(record: object) -> bytes:
    body = schema.pack(record)
    return _CHECKED + _checksum(body) + body


def unpack(kind: type[T], data: object) -> T:
    return schema.convert(kind, decode(data))


def decode(data: object) -> object:
    if not isinstance(data, bytes):
        raise schema.FormatError("a record is not of bytes")
    if not data.startswith(_CHECKED):
        return schema.decode(data)
    if _checksum(body := memoryview(data)[5:]) != data[1:5]:
        raise schema.FormatError("a record does not match its checksum")
    return schema.decode(body)


def _checksum(body: bytes | memoryview) -> bytes:
    return zlib.crc32(body).to_bytes(4, "big")
