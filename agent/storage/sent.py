"""The record of what has been sent from the outbox."""

import os
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from agent.storage import records


class Stamp(NamedTuple):
    """Differs whenever the file may have changed."""

    size_bytes: int
    modified: str  # as text, since a wrong clock can give more than 64 bits
    changed: str
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        return cls(status.st_size, str(status.st_mtime_ns), str(status.st_ctime_ns), status.st_ino)


class Fate:
    """Of a sent file's item. Records of format 2 have none."""

    UNDER_WAY = "under way"
    DELIVERED = "delivered"
    ENDED = "ended"


@dataclass(frozen=True)
class Sent:
    item: bytes
    stamp: Stamp
    sha256: bytes
    born: str = ""  # tells a file that was made anew, though inodes are reused
    gone_at: float | None = None  # it may be on a disk that is only unplugged
    fate: str = ""
    snapshot: bool = False  # of a database in use, which is therefore not deleted


@dataclass(frozen=True)
class Origin:
    """The file that an item was made of."""

    name: bytes
    stamp: Stamp
    born: str
    locked_key: bytes = b""  # the item's, which only the file's content unlocks
    key: bytes = b""  # the same in the clear, while the item has no copy of its own
    snapshot: bool = False

    def sent(self, item: bytes, sha256: bytes) -> Sent:
        return Sent(
            item, self.stamp, sha256, self.born, fate=Fate.UNDER_WAY, snapshot=self.snapshot
        )


class SentLog:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def all(self) -> dict[bytes, Sent]:
        rows = self._db.execute("SELECT name, record FROM outbox")
        return {name: records.unpack(Sent, record) for name, record in rows}

    def get(self, name: bytes) -> Sent | None:
        row = self._db.execute("SELECT record FROM outbox WHERE name = ?", (name,)).fetchone()
        return records.unpack(Sent, row[0]) if row else None

    def put(self, changes: Mapping[bytes, Sent | None]) -> None:
        for name, sent in changes.items():
            if sent is None:
                self._db.execute("DELETE FROM outbox WHERE name = ?", (name,))
            else:
                self._db.execute("REPLACE INTO outbox VALUES (?, ?)", (name, records.pack(sent)))
