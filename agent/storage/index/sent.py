"""The record of what has been sent from the outbox."""

import itertools
import os
import sqlite3
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import BinaryIO, NamedTuple

from agent.security.envelope import Part, Version
from agent.storage.index import records

MOST_AWAKE = 20_000
_TIME_ZONE_NS = 900 * 10**9  # any two time zones are a multiple of this apart
_LEAST_REPLACEABLE_BYTES = 2048  # a smaller file's record takes about as much room as a copy


class Stamp(NamedTuple):
    """A file's size, times and inode, which differ whenever the file may have changed."""

    size_bytes: int
    modified: str  # the times are text, since a wrong clock can give more than 64 bits
    changed: str
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        return cls(status.st_size, str(status.st_mtime_ns), str(status.st_ctime_ns), status.st_ino)

    def fits(self, file: BinaryIO) -> bool:
        return Stamp.of(os.fstat(file.fileno())) == self

    def is_like(self, other: "Stamp") -> bool:
        """Say whether the two may be of one file, on a drive that has been mounted again.

        A FAT or exFAT card then has other inodes, and in another time zone shifted times.
        """
        is_shifted = (int(self.modified) - int(other.modified)) % _TIME_ZONE_NS == 0
        return is_shifted and self.size_bytes == other.size_bytes


class Fate:
    """What has become of a sent file's item. Records of format 2 have no fate."""

    UNDER_WAY = "under way"
    DELIVERED = "delivered"
    ENDED = "ended"
    IN_A_LOG = "in a log"  # it is a rotated file, whose lines went in the parts of its log


@dataclass(frozen=True)
class Sent:
    item: bytes
    stamp: Stamp
    sha256: bytes
    born: str = ""  # the file's birth time tells one that was made anew, though inodes are reused
    # When the file went missing. It may be on a disk that is only unplugged.
    gone_at: float | None = None
    fate: str = ""
    # The item is a snapshot of a database in use, which is therefore not deleted.
    snapshot: bool = False
    # An outline of a snapshot's rows, to tell whether the next one continues it.
    outline: bytes = b""
    awake_s: float | None = None  # how long the node had been awake when the file got this stamp
    queued_at: float = 0.0  # on the node's clock, to tell the latest of a file's items
    version: Version | None = None  # only a database has one
    spare: bytes = b""  # an earlier version's item, which is left to arrive if it can
    earlier: bytes = b""  # an item that was made of this very file, and whose receipt serves too


@dataclass(frozen=True)
class Origin:
    """The file in the outbox that an item was made of, and how to read its bytes again."""

    name: bytes
    stamp: Stamp
    born: str
    locked_key: bytes = b""  # the item's key, which only the file's content unlocks
    key: bytes = b""  # the same key in the clear, while the item has no copy of its own
    snapshot: bool = False  # the item is a snapshot of that file, which is a database in use
    held_at: bytes = b""  # the snapshot's path, while the item has no copy of its own
    version: Version | None = None
    is_repeated: bool = False  # an earlier version of the database was sent
    queued_at: float = 0.0
    compressed: bool = False
    part: Part | None = None  # the item is only these lines of a log
    start: int = 0  # where those lines begin in the file
    generation: bytes = b""  # tells that file among the log's others, whatever it is renamed to
    trimmed_bytes: int = 0  # how much had been cut from that file's beginning by then

    @property
    def is_version(self) -> bool:
        """Whether this is a database that keeps changing, so a later version may replace it."""
        return self.snapshot or self.is_repeated

    @property
    def is_plain(self) -> bool:
        return not (self.part or self.is_version)

    @property
    def is_replaceable(self) -> bool:
        """Whether a copy of the file may give way."""
        return self.is_plain and self.stamp.size_bytes >= _LEAST_REPLACEABLE_BYTES

    def sent(self, item: bytes, sha256: bytes) -> Sent:
        sent = Sent(
            item, self.stamp, sha256, self.born, fate=Fate.UNDER_WAY, snapshot=self.snapshot
        )
        return replace(sent, queued_at=self.queued_at, version=self.version)


class SentLog:
    """The table of the outbox's files that have been sent, with a record for each name.

    A record with a *mark* rests: the outbox keeps only the mark in memory. Any change to the record
    wakes it. Once the engine runs, only its thread may query or change the table.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self.changes = self.restings = 0

    def all(self) -> dict[bytes, Sent]:
        return self._where("1")

    def awake(self) -> dict[bytes, Sent]:
        return self._where("mark IS NULL LIMIT ?", MOST_AWAKE)

    def resting(self, after: bytes, most: int) -> dict[bytes, Sent]:
        """Return the next few records that rest, of files that are there, in the order of names."""
        return self._where("+mark > 0 AND name > ? ORDER BY name LIMIT ?", after, most)

    def is_large(self) -> bool:
        """Say whether `awake` leaves any record out."""
        query = (
            "SELECT EXISTS (SELECT 1 FROM outbox WHERE mark IS NOT NULL) "
            "OR EXISTS (SELECT 1 FROM outbox LIMIT 1 OFFSET ?)"
        )
        return bool(self._db.execute(query, (MOST_AWAKE,)).fetchone()[0])

    def marks(self) -> "array[int]":
        """Return the marks in rising order, and only those of files that are there."""
        rows = self._db.execute("SELECT mark FROM outbox WHERE mark > 0 ORDER BY mark")
        return array("q", itertools.chain.from_iterable(rows))

    def rest(self, marks: Mapping[bytes, int]) -> None:
        """Give these records their marks.

        For a file that has gone, the mark is minus the time at which its record is to wake.
        """
        self.changes, self.restings = self.changes + 1, self.restings + 1
        query = "UPDATE outbox SET mark = ? WHERE name = ?"
        self._db.executemany(query, [(mark, name) for name, mark in marks.items()])

    def wake(self, marks: Iterable[int], now: float) -> None:
        rows = [(-now, -1), *((mark, mark) for mark in marks)]
        query = "UPDATE outbox SET mark = NULL WHERE mark BETWEEN ? AND ?"
        self.changes += self._db.executemany(query, rows).rowcount

    def mark_for_review(self, names: Iterable[bytes]) -> None:
        """Wake the records of these files, because something has become of their items."""
        query = "UPDATE outbox SET mark = NULL WHERE name = ? AND mark IS NOT NULL"
        self.changes += self._db.executemany(query, [(name,) for name in names]).rowcount

    def is_due_to_wake(self, now: float) -> bool:
        query = "SELECT 1 FROM outbox WHERE mark BETWEEN ? AND -1"
        return self._db.execute(query, (-now,)).fetchone() is not None

    def get(self, name: bytes) -> Sent | None:
        row = self._db.execute("SELECT record FROM outbox WHERE name = ?", (name,)).fetchone()
        return records.unpack(Sent, row[0]) if row else None

    def put(self, changes: Mapping[bytes, Sent | None]) -> None:
        self.changes += len(changes)
        for name, sent in changes.items():
            if sent is None:
                self._db.execute("DELETE FROM outbox WHERE name = ?", (name,))
            else:
                query = "REPLACE INTO outbox VALUES (?, ?, NULL)"
                self._db.execute(query, (name, records.pack(sent)))

    def _where(self, condition: str, *values: object) -> dict[bytes, Sent]:
        rows = self._db.execute(f"SELECT name, record FROM outbox WHERE {condition}", values)
        return {name: records.unpack(Sent, record) for name, record in rows}
