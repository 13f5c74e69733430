"""The index's tables that hold a record for each key, such as its small facts."""

import builtins
import logging
import sqlite3
from collections.abc import Mapping
from typing import TypeVar

from agent.base import schema
from agent.storage.index import records

T = TypeVar("T")

log = logging.getLogger(__name__)


class RecordTable:
    """A table with a record for each key. Only the engine's thread may touch it."""

    def __init__(self, db: sqlite3.Connection, table: str, key_column: str) -> None:
        self._db, self._table, self._key = db, table, key_column

    def all(self, kind: type[T]) -> dict[str, T]:
        """Return every record by its key, oldest first. Raises FormatError if one is garbled."""
        rows = self._db.execute(f"SELECT {self._key}, record FROM {self._table} ORDER BY rowid")
        return {key: records.unpack(kind, record) for key, record in rows}

    def get_raw(self, key: str) -> bytes:
        query = f"SELECT record FROM {self._table} WHERE {self._key} = ?"
        return row[0] if (row := self._db.execute(query, (key,)).fetchone()) else b""

    def get(self, key: str, kind: type[T]) -> T | None:
        """Return a record that the node can do without, so that a garbled one counts as unknown."""
        try:
            return records.unpack(kind, raw) if (raw := self.get_raw(key)) else None
        except schema.FormatError as error:
            log.warning("the stored fact %r is forgotten: %s", key, error)
            return None

    def under(self, prefix: str, kind: type[T]) -> dict[str, T]:
        """Return the records whose keys begin with the prefix, by the rest of their keys."""
        query = f"SELECT {self._key} FROM {self._table} WHERE {self._key} BETWEEN ?1 AND ?1 || '~'"
        keys = [key for (key,) in self._db.execute(query, (prefix,))]
        found = {key.removeprefix(prefix): self.get(key, kind) for key in keys}
        return {key: record for key, record in found.items() if record is not None}

    def set(self, key: str | bytes, record: object | None) -> None:
        if record is None:
            self._db.execute(f"DELETE FROM {self._table} WHERE {self._key} = ?", (key,))
        else:
            self._db.execute(
                f"INSERT INTO {self._table} VALUES (?, ?) "
                f"ON CONFLICT ({self._key}) DO UPDATE SET record = excluded.record",
                (key, records.pack(record)),
            )

    def set_changed(self, rows: Mapping[str, object], changed: builtins.set[str]) -> None:
        for name in [name for name in rows if name in changed] + list(changed - rows.keys()):
            self.set(name, rows.get(name))
        changed.clear()
