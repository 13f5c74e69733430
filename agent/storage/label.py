"""The label at the end of a payload file: enough to make its item's record anew.

It shares the file, and so the sync, of the pieces.
"""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from agent.base import schema
from agent.host import disk
from agent.protocol.pieces import NO_PIECES
from agent.storage.catalog import Crated
from agent.storage.index import records
from agent.storage.item import Item
from agent.storage.payload import READINGS

_MAGIC = b"\0packmule/label\0"
_TAIL_BYTES = 1 << 20  # the label of the largest item is half of this


def of(item: Item, listed: Sequence[Crated] = ()) -> bytes:
    """What peers have said of the item is left out. They say it again."""
    record = records.pack(
        Item(
            item.id,
            item.source,
            item.deadline,
            item.signed,
            name=item.name,
            size_bytes=item.size_bytes,
            sha256=item.sha256,
            modified_ns=item.modified_ns,
            drop_late=item.drop_late,
            ended=item.ended,
            ended_at=item.ended_at,
            origin=item.origin,
            labelled=True,
            held=NO_PIECES if item.at_source else item.on_disk,
            givers=item.givers,
            confirmed=item.confirmed,
            at_source=item.at_source,
            crate_key=item.crate_key,
            listed=item.listed or tuple(listed),
            apart=item.apart,
        )
    )
    return _MAGIC + len(record).to_bytes(4, "big") + record


def read(path: Path) -> Item | None:
    """The last sound label, if there is one. Raises OSError if the file cannot be read."""
    with path.open("rb", buffering=0) as file:
        start = max(os.fstat(file.fileno()).st_size - _TAIL_BYTES, 0)
        for left in reversed(range(READINGS)):
            try:
                if item := _last_in(os.pread(file.fileno(), _TAIL_BYTES, start)):
                    return item
            except OSError:
                if not left:
                    raise
            disk.forget_cached(file.fileno())
    return None


def _last_in(tail: bytes) -> Item | None:
    end = len(tail)
    while (end := tail.rfind(_MAGIC, 0, end)) >= 0:
        start = end + len(_MAGIC) + 4
        length = int.from_bytes(tail[start - 4 : start], "big")
        with contextlib.suppress(schema.FormatError):
            item = records.unpack(Item, tail[start : start + length])
            if item.at_source:
                item.held = item.layout.everything
            return item
    return None
