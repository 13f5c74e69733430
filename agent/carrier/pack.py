"""The pack: one file format for sticks, phones and e-mail.

It is a row of records, each of which can be found and used without the others.

A record begins with `MAGIC` and four 32-bit big-endian numbers: the lengths of its body and its
payload, the body's CRC-32, and the CRC-32 of those three. The body is msgpack, as in a frame. After
damage a reader goes on at the next sound header. A pack without an `end` is used, but not counted
as aboard.
"""

import io
import struct
import typing
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple, Protocol

from agent.base import schema
from agent.base.schema import Limit, NodeName
from agent.carrier.medium import MAGIC
from agent.protocol.bulletins import Posting
from agent.protocol.documents import Count, Headline, ItemId, Notice, Signature, Signed
from agent.protocol.messages import MAX_HEADLINES, MAX_NOTICES, MAX_POSTINGS, MAX_REVOKED
from agent.protocol.pieces import PieceSet

VERSION = 1
SIGNATURE_BYTES = 64
RUN_BYTES = 4 << 20  # roughly the most bytes of pieces that follow one record
MAX_BODY_BYTES = 2 << 20
MOST_SQUEEZED_BYTES = 256 << 10  # once they are expanded
_MAX_PAYLOAD_BYTES = 2 * RUN_BYTES
_FIELDS = struct.Struct(">III")  # the body's length, the payload's, and the body's checksum
_HEADER_BYTES = len(MAGIC) + _FIELDS.size + 4
_SEARCH_BYTES = 1 << 16
DAMAGED, NEWER = "damaged", "from a newer version"
UNREADABLE = "unreadable"

AskedItems = Annotated[tuple[ItemId, ...], Limit(0, MAX_HEADLINES)]


@dataclass(frozen=True)
class Head:
    """The first record of a pack, which says who wrote it. It is unsigned, and so only advice."""

    version: Count
    fleet: Annotated[str, Limit(0, 64)] = ""
    writer: Annotated[str, Limit(0, 64)] = ""
    # The date of writing, if the writer's clock was synchronised.
    date_s: Annotated[float, Limit(-1e12, 1e12)] | None = None
    distance_s: Annotated[float, Limit(0, 1e22)] | None = None  # the writer's, from a gateway
    reads_squeezed: bool = False  # the writer can read a `Squeezed` record in a reply
    from_gateway: bool | None = None  # an older version does not say


@dataclass(frozen=True)
class Run:
    """A record of some pieces of one item.

    Its payload has them in order, each after its signature.
    """

    item: ItemId
    manifest: Signed
    left_s: float  # `Manifest.remaining_s` bounds this
    pieces: PieceSet
    timed: bool = False  # `left_s` left out no stretch of the item's journey, when it was written


@dataclass(frozen=True)
class PackMetadata:
    revocations: Annotated[dict[NodeName, Signature], Limit(0, MAX_REVOKED)] = field(
        default_factory=dict
    )
    headlines: Annotated[tuple[Headline, ...], Limit(0, MAX_NOTICES)] = ()  # one for each notice
    notices: Annotated[tuple[Notice, ...], Limit(0, MAX_NOTICES)] = ()
    postings: Annotated[tuple[Posting, ...], Limit(0, MAX_POSTINGS)] = ()
    arrivals: Annotated[tuple[Signed, ...], Limit(0, MAX_NOTICES)] = ()
    awaited: Annotated[int, Limit(0, 16)] = 0  # the most rounds for which these notices stay aboard
    # By node, the items whose notices it asks for. This is unsigned, since anyone may have those.
    asked: Annotated[dict[NodeName, AskedItems], Limit(0, 16)] = field(default_factory=dict)


@dataclass(frozen=True)
class Squeezed:
    """Records of metadata, compressed together. Receipts share most of their bytes."""

    records: bytes

    @classmethod
    def of(cls, encoded: bytes) -> "Squeezed":
        return cls(zlib.compress(encoded, 9))

    def expand(self, skipped: Counter[str]) -> Iterator[PackMetadata]:
        try:
            encoded = zlib.decompressobj().decompress(self.records, MOST_SQUEEZED_BYTES)
        except zlib.error:
            skipped[DAMAGED] += 1
            return
        for found in Reader(io.BytesIO(encoded), skipped).records():
            if isinstance(found.record, PackMetadata):
                yield found.record


@dataclass(frozen=True)
class End:
    """The last record of a pack. It is written only once all before it is durable."""


Record = Head | Run | PackMetadata | Squeezed | End
# These are the names that the kinds of record have in a pack.
_NAMES: dict[type, str] = {
    Head: "head",
    Run: "run",
    PackMetadata: "word",
    Squeezed: "squeezed",
    End: "end",
}
_TYPES = {name: kind for kind, name in _NAMES.items()}


class FoundRecord(NamedTuple):
    record: Record
    offset: int
    size_bytes: int  # the size of the record with its payload
    payload: bytes  # empty if it was passed over, and short if the pack ends early


class Stream(Protocol):
    def read(self, size: int, /) -> bytes:
        """Return up to `size` bytes, or no bytes at the end of the stream."""


def encode(record: Record, payload_bytes: int = 0) -> bytes:
    body = schema.pack((_NAMES[type(record)], record))
    fields = _FIELDS.pack(len(body), payload_bytes, zlib.crc32(body))
    return MAGIC + fields + zlib.crc32(fields).to_bytes(4, "big") + body


class Reader:
    """Reads the records of one pack from a stream, and finds its way on after damage.

    It holds one record at a time, reads no byte twice, and counts what it skips. The thread that
    serves the carrier uses it, never the engine's.
    """

    def __init__(self, stream: Stream, skipped: Counter[str]) -> None:
        self._stream, self._skipped = stream, skipped
        self._ahead = b""
        self.offset = 0

    def records(self, payloads: bool = True) -> Iterator[FoundRecord]:
        """Yield each sound record. Skipping the `payloads` needs a stream that can seek."""
        try:
            while lengths := self._next_header():
                start, (body_bytes, payload_bytes, checksum) = self.offset - _HEADER_BYTES, lengths
                record = self._decode(self._read(body_bytes), checksum)
                payload = self._read(payload_bytes) if payloads else self._pass(payload_bytes)
                if record:
                    yield FoundRecord(record, start, self.offset - start, payload)
        except OSError:  # a bad sector, or a stick that has been pulled
            self._skipped[UNREADABLE] += 1

    def _next_header(self) -> tuple[int, ...] | None:
        lost = False
        while len(header := self._read(_HEADER_BYTES)) == _HEADER_BYTES:
            fields = header[len(MAGIC) : -4]
            checksum = int.from_bytes(header[-4:], "big")
            if header.startswith(MAGIC) and zlib.crc32(fields) == checksum:
                lengths = _FIELDS.unpack(fields)
                if lengths[0] <= MAX_BODY_BYTES and lengths[1] <= _MAX_PAYLOAD_BYTES:
                    return lengths
            self._skipped[DAMAGED] += not lost
            lost = True
            self._find_magic(header[1:])
        if header and not lost:
            self._skipped[DAMAGED] += 1
        return None

    def _find_magic(self, seen: bytes) -> None:
        self.offset -= len(seen)
        ahead = seen + self._ahead
        while (place := ahead.find(MAGIC)) < 0 and (more := self._stream.read(_SEARCH_BYTES)):
            self.offset += len(ahead[: -len(MAGIC)])
            ahead = ahead[-len(MAGIC) :] + more
        place = len(ahead) if place < 0 else place
        self.offset, self._ahead = self.offset + place, ahead[place:]

    def _decode(self, body: bytes, checksum: int) -> Record | None:
        try:
            match schema.decode(body, 16, 100_000) if zlib.crc32(body) == checksum else None:
                case (str(name), fields, *_) if name in _TYPES:
                    return typing.cast(Record, schema.convert(_TYPES[name], fields))
                case (str(), *_):
                    self._skipped[NEWER] += 1
                    return None
        except schema.FormatError:
            pass
        self._skipped[DAMAGED] += 1
        return None

    def _read(self, count: int) -> bytes:
        parts, self._ahead = [self._ahead[:count]], self._ahead[count:]
        lacking = count - len(parts[0])
        while lacking and (part := self._stream.read(lacking)):
            parts.append(part)
            lacking -= len(part)
        self.offset += count - lacking
        return b"".join(filter(None, parts))

    def _pass(self, count: int) -> bytes:
        typing.cast(io.IOBase, self._stream).seek(max(count - len(self._ahead), 0), io.SEEK_CUR)
        self.offset, self._ahead = self.offset + count, self._ahead[count:]
        return b""
