"""What a source knows of each file in its crates. It is on disk: a backlog takes no memory."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from agent.storage.index import records
from agent.storage.index.sent import Origin


class Crated(NamedTuple):
    id: bytes
    name: str
    size_bytes: int
    sha256: bytes
    modified_ns: int | None = None
    later_s: float = 0.0  # its deadline, after the crate's
    origin: Origin | None = None
    attempts: int = 0  # that it had made by itself
    start: int = 0  # of its entry in the crate's content
    end: int = 0


class CratedLog:
    """Look-ups give the crate's id with each file."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, crate: bytes, files: Iterable[Crated]) -> None:
        rows = [(file.id, crate, file.name, records.pack(file)) for file in files]
        self._db.executemany("REPLACE INTO crated VALUES (?, ?, ?, ?)", rows)

    def crate_of(self, item: bytes) -> bytes:
        row = self._db.execute("SELECT crate FROM crated WHERE id = ?", (item,)).fetchone()
        return bytes(row[0]) if row else b""

    def within(self, crate: bytes) -> list[Crated]:
        return [file for _, file in self._where("crate = ? ORDER BY rowid", crate)]

    def beginning(self, prefix: str, most: int) -> list[tuple[bytes, Crated]]:
        """Those whose id begins with these hex digits."""
        ends = (bytes.fromhex(prefix.ljust(32, fill)) for fill in "0f")
        return self._where("id BETWEEN ? AND ? LIMIT ?", *ends, most)

    def named(self, name: str, most: int) -> list[tuple[bytes, Crated]]:
        return self._where("name = ? LIMIT ?", name.encode(errors="replace").decode(), most)

    def crates(self) -> set[bytes]:
        return {crate for (crate,) in self._db.execute("SELECT DISTINCT crate FROM crated")}

    def remove(self, item: bytes) -> None:
        self._db.execute("DELETE FROM crated WHERE id = ?", (item,))

    def remove_within(self, crate: bytes) -> None:
        self._db.execute("DELETE FROM crated WHERE crate = ?", (crate,))

    def _where(self, condition: str, *values: object) -> list[tuple[bytes, Crated]]:
        rows = self._db.execute(f"SELECT crate, record FROM crated WHERE {condition}", values)
        return [(crate, records.unpack(Crated, record)) for crate, record in rows]
