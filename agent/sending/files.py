"""The sources for whole files in the outbox: a file itself, and a version of a database."""

import contextlib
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
from agent.storage.index.sent import Fate, Origin, Sent, Stamp
from agent.storage.item import Item

CHANGED = "its file was changed, touched or renamed before it had left, and goes as a new item"
_NO_ROOM_FOR_BOTH = "the database has changed, and there was no room to keep this snapshot too"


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

    def make_durable(self) -> None:
        with contextlib.suppress(OSError):  # some file systems sync only for a writer
            disk.sync(self.file.fileno())

    def has_content(self, sha256: bytes, check_running: Callable[[], object]) -> bool:
        """Whether either of two readings from the disk has this checksum."""
        return any(checksum_of(self.file, check_running) == sha256 for _ in range(2))

    def record(self, local: LocalItems, item: Item) -> None:
        origin, sent = self.origin, local.index.sent
        if before := sent.get(origin.name):
            self._succeed(local, before, item)
        for other in filter(None, map(local.items.get, self._missing)):
            old = other.own.origin
            is_renamed = old and (old.stamp.inode, old.born) == (origin.stamp.inode, origin.born)
            if is_renamed and other.file.sha256 == item.file.sha256:
                forget_original(local, other.id, CHANGED)
        self.sent = self._record_of(item, local.clock.awake_s())
        if before and before.stamp.is_like(origin.stamp) and before.sha256 == item.file.sha256:
            earlier = before.item if before.fate == Fate.UNDER_WAY else b""
            self.sent = dataclasses.replace(self.sent, awake_s=before.awake_s, earlier=earlier)
        elif item.file.size_bytes:
            before_bytes = before.stamp.size_bytes if before and before.gone_at is None else 0
            local.recording.note_file(origin.name, item.file.size_bytes - before_bytes)
        sent.put({origin.name: self.sent})

    def _succeed(self, local: LocalItems, before: Sent, item: Item) -> None:
        forget_original(local, before.item, CHANGED)

    def _record_of(self, item: Item, awake_s: float) -> Sent:
        return dataclasses.replace(self.origin.sent(item.id, item.file.sha256), awake_s=awake_s)


class DatabaseVersion(OutboxFile):
    """A closed database, or a snapshot of one that is in use, in place of its earlier versions."""

    def __init__(
        self,
        file: BinaryIO,
        origin: Origin,
        outline: bytes,
        continues: bool,
        withdraw: Callable[[Item], object],
    ) -> None:
        """It `continues` the version before it if it has all of that one's rows."""
        super().__init__(file, origin)
        self._outline, self._continues, self._withdraw = outline, continues, withdraw
        self._spare = b""

    def _succeed(self, local: LocalItems, before: Sent, item: Item) -> None:
        """Drop the earlier version unless it is needed, or else they would fill every store.

        One that has begun to leave is kept as the *spare*. So some version arrives, even if each
        takes longer on the way than the next takes to be made.
        """
        spare, earlier = local.items.get(before.spare), local.items.get(before.item)
        self._spare = spare.id if spare and not spare.ended else b""
        if not earlier or earlier.ended:
            return
        if earlier.in_place and not (before.snapshot and earlier.is_whole):
            forget_original(local, earlier.id, CHANGED)
        elif replaces(self._continues, earlier, has_copy=not item.in_place):
            if may_have_left(earlier) and earlier.is_whole and not self._spare:
                self._spare = earlier.id
            else:
                self._withdraw(earlier)
        elif earlier.in_place:  # it is outside the quota, so only one such is kept
            if self._spare:
                forget_original(local, earlier.id, _NO_ROOM_FOR_BOTH)
            self._spare = self._spare or earlier.id

    def _record_of(self, item: Item, awake_s: float) -> Sent:
        record = super()._record_of(item, awake_s)
        return dataclasses.replace(record, outline=self._outline, spare=self._spare)


def may_have_left(item: Item) -> bool:
    """A new attempt forgets who was given what, so it counts as having left."""
    return item.has_left or item.attempt > 1


def replaces(continues: bool, earlier: Item, has_copy: bool) -> bool:
    """Say whether a database's new version has all that an earlier one has, and as safely."""
    return continues and (has_copy or earlier.in_place)


def checksum_of(file: BinaryIO, check_running: Callable[[], object]) -> bytes:
    """Return the checksum of a file as the disk has it."""
    disk.forget_cached(file.fileno())
    file.seek(0)
    content = Checksum()
    while chunk := file.read(CHUNK_BYTES):
        check_running()
        content.update(chunk)
    return content.digest()


def forget_original(local: LocalItems, item_id: bytes, why: str) -> None:
    """Give up an item whose file is no longer what was sent, unless it has a copy of its own."""
    if (item := local.items.get(item_id)) and item.in_place:
        lifecycle.abandon(local, item_id, why)
