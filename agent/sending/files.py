"""The sources for whole files in the outbox: a file itself, and the snapshot of a database."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO

from agent.engine import lifecycle
from agent.engine.local_items import LocalItems
from agent.host import disk, open_files
from agent.security.checksum import Checksum
from agent.sending.source import CHUNK_BYTES, Source, SourceChangedError
from agent.storage import names
from agent.storage.index.sent import Origin, Sent, Stamp
from agent.storage.item import Item

CHANGED = "its file was changed, touched or renamed before it had left, and goes as a new item"


class OutboxFile(Source):
    """An open file in the outbox, as the source of an item.

    Its record is committed with its item, so no crash sends it twice or never. It is read beside
    the engine, and `record` runs on the engine's thread.
    """

    origin: Origin

    def __init__(self, file: BinaryIO, origin: Origin, missing: Sequence[bytes] = ()) -> None:
        """`missing` are the items with no copy whose files have gone, perhaps to this new name."""
        self.file, self._missing = file, missing
        self.sent: Sent | None = None  # the file's record, once it has an item
        self._stamp = Stamp.of(os.fstat(file.fileno())) if origin.snapshot else origin.stamp
        modified_ns = int(origin.stamp.modified)
        super().__init__(names.title(origin.name), self._stamp.size_bytes, modified_ns, origin)

    def chunks(self) -> Iterator[bytes]:
        self.file.seek(0)
        while self._stamp.fits(self.file) and (chunk := self.file.read(CHUNK_BYTES)):
            yield chunk
        if open_files.is_being_written(self.file) or not self._stamp.fits(self.file):
            raise SourceChangedError

    def has_content(self, sha256: bytes, check_running: Callable[[], object]) -> bool:
        """Whether either of two readings from the disk has this checksum."""
        for _ in range(2):
            disk.forget_cached(self.file.fileno())
            self.file.seek(0)
            content = Checksum()
            while chunk := self.file.read(CHUNK_BYTES):
                check_running()
                content.update(chunk)
            if content.digest() == sha256:
                return True
        return False

    def record(self, local: LocalItems, item: Item) -> None:
        origin, sent = self.origin, local.index.sent
        if before := sent.get(origin.name):
            self._succeed(local, before)
        for other in filter(None, map(local.items.get, self._missing)):
            old = other.own.origin
            is_renamed = old and (old.stamp.inode, old.born) == (origin.stamp.inode, origin.born)
            if is_renamed and other.file.sha256 == item.file.sha256:
                forget_original(local, other.id, CHANGED)
        self.sent = self._record_of(item, local.clock.awake_s())
        sent.put({origin.name: self.sent})

    def _succeed(self, local: LocalItems, before: Sent) -> None:
        forget_original(local, before.item, CHANGED)

    def _record_of(self, item: Item, awake_s: float) -> Sent:
        return dataclasses.replace(self.origin.sent(item.id, item.file.sha256), awake_s=awake_s)


class DatabaseSnapshot(OutboxFile):
    """A sound copy of a database that is in use. The database cannot give those bytes again."""

    def __init__(self, copy: BinaryIO, origin: Origin, outline: bytes, continues: bool) -> None:
        """The snapshot `continues` the one before it if it has all of that one's rows."""
        super().__init__(copy, origin)
        self._outline, self._continues = outline, continues

    def _succeed(self, local: LocalItems, before: Sent) -> None:
        """Drop the earlier snapshot if this one continues it, and none of it has left.

        Otherwise a database would fill the store with its snapshots while nobody passes.
        """
        super()._succeed(local, before)
        item = local.items.get(before.item)
        if self._continues and item and not (item.ended or item.has_left):
            lifecycle.forget(local, item)

    def _record_of(self, item: Item, awake_s: float) -> Sent:
        return dataclasses.replace(super()._record_of(item, awake_s), outline=self._outline)


def forget_original(local: LocalItems, item_id: bytes, why: str) -> None:
    """Give up an item whose file is no longer what was sent, unless it has a copy of its own."""
    if (item := local.items.get(item_id)) and item.in_place:
        lifecycle.abandon(local, item_id, why)
