"""The label at the end of a payload file, from which its item's record can be made anew.

It shares the file, and so the sync, of the pieces.
"""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import ClassVar

from agent.base import schema
from agent.host import disk
from agent.protocol.ledger import PieceRecord, RoutingRecord
from agent.protocol.pieces import NO_PIECES
from agent.storage.catalog import ListedFile
from agent.storage.index import records
from agent.storage.item import GatewayRecord, Item
from agent.storage.payload import READINGS

_MAGIC = b"\0packmule/label\0"
_TAIL_BYTES = 1 << 20  # the label of the largest item is half of this


@dataclasses.dataclass
class Label:
    """All that the index holds for one item. The store takes in new and lost items in this form."""

    inlined: ClassVar = ("item",)

    item: Item
    listed: tuple[ListedFile, ...] = ()  # the files that the item holds, if there are several
    cursor_record: bytes = b""  # the fact that `item.own.cursor` names

    def encode(self) -> bytes:
        """Return the label's bytes.

        Only what peers have said of the item is left out, since they will say it again.
        """
        item = dataclasses.replace(
            self.item,
            pieces=PieceRecord(NO_PIECES if self.item.at_source else self.item.on_disk),
            routing=RoutingRecord(givers=self.item.routing.givers),
            inbound=GatewayRecord(),
            problem="",
            labelled=True,
        )
        record = records.pack(dataclasses.replace(self, item=item))
        return _MAGIC + len(record).to_bytes(4, "big") + record


def read(path: Path) -> Label | None:
    """Return a file's last sound label, or None. Raises OSError if the file cannot be read."""
    with path.open("rb", buffering=0) as file:
        start = max(os.fstat(file.fileno()).st_size - _TAIL_BYTES, 0)
        for left in reversed(range(READINGS)):
            try:
                if label := _last_in(os.pread(file.fileno(), _TAIL_BYTES, start)):
                    return label
            except OSError:
                if not left:
                    raise
            disk.forget_cached(file.fileno())
    return None


def _last_in(tail: bytes) -> Label | None:
    end = len(tail)
    while (end := tail.rfind(_MAGIC, 0, end)) >= 0:
        start = end + len(_MAGIC) + 4
        length = int.from_bytes(tail[start - 4 : start], "big")
        with contextlib.suppress(schema.FormatError):
            label = records.unpack(Label, tail[start : start + length])
            if label.item.at_source:
                label.item.pieces.held = label.item.layout.everything
            return label
    return None
