"""An item's envelope: its key and its name, which only its destination can read."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

from agent.base.schema import ByteCount, Limit
from agent.base.text import MAX_NAME_BYTES
from agent.security.boxes import seal_record

Name = Annotated[str, Limit(0, MAX_NAME_BYTES)]
Sha256 = Annotated[bytes, Limit(32, 32)]


class File(NamedTuple):
    """The name, size and checksum of a file as it is to land in the inbox."""

    name: Name
    size_bytes: ByteCount
    sha256: Sha256


class Part(NamedTuple):
    """Where an item belongs in a file that grows."""

    stream: Annotated[bytes, Limit(8, 8)]
    offset: ByteCount
    after: Annotated[bytes, Limit(0, 16)]  # the item of the part before it, if there is one


class Version(NamedTuple):
    """Which of a database's versions an item is. A source that loses count begins a series."""

    series: Annotated[bytes, Limit(8, 8)]
    serial: Annotated[int, Limit(1, 2**32)]  # it rises with each version
    # It rises too, but not for a version that replaces one which is thought never to have left.
    place: Annotated[int, Limit(1, 2**32)]


@dataclass(frozen=True)
class Contents:
    """What the envelope in a manifest tells the destination.

    The first release knows only the first four fields. They describe the sealed bytes, under a
    name that says what those are, so that it too delivers something true.
    """

    key: Annotated[bytes, Limit(32, 32)]
    name: Name
    size_bytes: ByteCount
    sha256: Sha256
    modified_ns: int | None = None
    meant: File | None = None  # what goes in the inbox, if that differs
    compressed: bool = False
    part: Part | None = None
    version: Version | None = None

    @property
    def file(self) -> File:
        return self.meant or File(self.name, self.size_bytes, self.sha256)

    def sealed(self, item: bytes, destination: X25519PublicKey) -> bytes:
        return seal_record(self, destination, "envelope", item)
