"""A crate's content: small items, each as it was sealed, and each behind its length.

It travels as one item. Since its files stay sealed, the source can keep the key and take them out.
"""

from typing import Annotated, NamedTuple

from agent.base import schema
from agent.base.schema import Limit
from agent.protocol.documents import MAX_BODY_BYTES, MAX_CRATED, MAX_LIFETIME_S, Nonce
from agent.protocol.pieces import Layout

# The most sealed bytes of a small file. A larger one pays for its own signatures and syncs.
SMALL_BYTES = 32 << 10
LEAST_FILES = 32
MOST_BYTES = 4 << 20  # the largest crate that a collector takes, since it opens one in memory
_LENGTH_BYTES = 4


class CrateEntry(NamedTuple):
    nonce: Nonce
    # How long after the crate's deadline the file's own comes.
    later_s: Annotated[float, Limit(0, MAX_LIFETIME_S)]
    layout: Layout
    envelope: Annotated[bytes, Limit(1, MAX_BODY_BYTES)]
    sealed: bytes  # its pieces, end to end


def encode(entry: CrateEntry) -> bytes:
    body = schema.pack(entry)
    return len(body).to_bytes(_LENGTH_BYTES, "big") + body


def decode(content: bytes | memoryview) -> list[CrateEntry]:
    """Split a crate's content into its entries. Raises FormatError."""
    entries, rest = list[CrateEntry](), memoryview(content)
    while rest:
        end = _LENGTH_BYTES + int.from_bytes(rest[:_LENGTH_BYTES], "big")
        if len(entries) == MAX_CRATED or end > len(rest):
            raise schema.FormatError("the crate is cut short, or has too many files")
        entry, rest = schema.unpack(CrateEntry, rest[_LENGTH_BYTES:end]), rest[end:]
        if len(entry.sealed) != entry.layout.size_bytes:
            raise schema.FormatError("a file in the crate is not of its stated size")
        entries.append(entry)
    return entries
