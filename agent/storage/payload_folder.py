"""The folder of payload files, and what a step has yet to sync or to free there."""

import contextlib
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from agent.host import disk
from agent.host.workers import Overlapped
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.storage.item import Item
from agent.storage.label import Label
from agent.storage.payload import PayloadFile


class PayloadFolder:
    """Holds one file for each item that has pieces on this node.

    Pieces that are released stay in their file until the index has forgotten them, so the index
    never names a piece that is not there. Any thread may ask for a path; the rest is for the store,
    on the engine's thread.
    """

    def __init__(
        self,
        path: Path,
        label_of: Callable[[Item], Label],
        overlapped: Overlapped,
        is_read_only: Callable[[], bool],
    ) -> None:
        self._is_read_only = is_read_only
        self._path, self._label_of, self._overlapped = path, label_of, overlapped
        self._written: dict[bytes, PayloadFile] = {}
        self._has_new_files = False
        self.released: dict[bytes, PieceSet] = {}
        self._released_bytes = 0

    def path(self, item_id: bytes) -> Path:
        return self._path / item_id.hex()

    def open(self, item: Item, create: bool = False) -> PayloadFile:
        return PayloadFile(self.path(item.id), item.layout.piece_bytes, create)

    def free_bytes(self) -> int:
        """Return the bytes that the disk will have free once this step is committed."""
        if self._is_read_only():
            return 0
        return shutil.disk_usage(self._path).free + self._released_bytes

    def size_bytes(self) -> int:
        return shutil.disk_usage(self._path).total

    def write(self, item: Item, number: int, signature: bytes, data: bytes) -> None:
        if item.id not in self._written:
            self._has_new_files |= not self.path(item.id).exists()
            self._written[item.id] = self.open(item, create=True)
        self._written[item.id].write(number, signature, data)

    def release(self, item: Item, pieces: PieceSet) -> None:
        self.released[item.id] = self.released.get(item.id, NO_PIECES) | pieces
        self._released_bytes += item.layout.bytes_in(pieces & item.on_disk)

    def relabel(self, item: Item) -> None:
        """Write the item's label anew.

        A failure does little harm, since the index has all that the label has.
        """
        if item.on_disk:
            with contextlib.suppress(OSError), self.open(item) as file:
                self._label(item, file)
                file.sync()

    def sync(self, items: Mapping[bytes, Item]) -> None:
        """Make the new pieces durable. Call this just before the index commits."""
        for item_id, file in self._written.items():
            if item := items.get(item_id):
                with contextlib.suppress(OSError):  # on a full disk, the pieces matter more
                    self._label(item, file)
        self._overlapped(PayloadFile.sync, list(self._written.values()))
        if self._has_new_files:
            disk.sync_path(self._path)

    def free_released(self, items: Mapping[bytes, Item]) -> None:
        """Free the space of the released pieces. Call this just after the index has committed."""
        # The index on a read-only card goes on naming them.
        released = [] if self._is_read_only() else list(self.released.items())
        self.forget_changes()
        self._overlapped(lambda each: self._free(items.get(each[0]), *each), released)

    def forget_changes(self) -> None:
        while self._written:
            self._written.popitem()[1].close()
        self.released, self._released_bytes, self._has_new_files = {}, 0, False

    def _label(self, item: Item, file: PayloadFile) -> None:
        kept = item.on_disk | self.released.get(item.id, NO_PIECES)
        if kept := item.layout.everything if item.at_source else kept:
            item.labelled = False
            file.write_label(item.layout, kept, self._label_of(item).encode(), item.at_source)
            item.labelled = True

    def _free(self, item: Item | None, item_id: bytes, pieces: PieceSet) -> None:
        with contextlib.suppress(OSError):  # the next start clears what is left
            if item is None or not item.on_disk:
                self.path(item_id).unlink()
            elif pieces := pieces - item.on_disk:
                with self.open(item) as file:
                    file.free(pieces, item.on_disk)
                    self._label(item, file)
