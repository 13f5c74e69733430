"""Finding a node's own files, whether each is an item of its own or lies in a crate.

What is known of each file in a crate stays on disk, so a backlog of them takes no memory.
"""

import copy
import dataclasses
import sqlite3
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from agent.protocol.documents import MAX_CRATED
from agent.storage import crate_format
from agent.storage.index import records
from agent.storage.index.sent import Origin
from agent.storage.item import FileDetails, Item


class ListedFile(NamedTuple):
    """One file in a crate."""

    id: bytes
    name: str
    size_bytes: int
    sha256: bytes
    modified_ns: int | None = None
    later_s: float = 0.0  # how long after the crate's deadline the file's own comes
    origin: Origin | None = None
    attempts: int = 0  # how many attempts it had made as an item of its own
    start: int = 0  # where its entry lies in the crate's content
    end: int = 0

    def seen_in(self, crate: Item) -> Item:
        """Return a view of the file for reports: the crate's state, under the file's name."""
        view, share = copy.copy(crate), self.size_bytes / max(crate.file.size_bytes, 1)
        view.id, view.file = self.id, FileDetails(*self[1:5])
        view.deadline += self.later_s
        view.own = dataclasses.replace(crate.own, origin=self.origin, packed_in=crate.id)
        takers = {name: round(share * size) for name, size in crate.routing.takers.items()}
        view.routing = dataclasses.replace(crate.routing, takers=takers)
        return view


class FileCatalog:
    """Knows which of the store's items are this node's crates, and which files each holds.

    A file is an item or is listed in one crate, never both. Only the store changes the catalog,
    on the engine's thread.
    """

    def __init__(self, db: Callable[[], sqlite3.Connection], items: Mapping[bytes, Item]) -> None:
        self._db, self._items = db, items
        self.crates: dict[bytes, Item] = {}
        self.loose: dict[bytes, Item] = {}  # this node's small items, which could be in a crate

    def find(self, item_id: bytes) -> Item | None:
        """Return the item with this id, or the view of a file in a crate."""
        if item_id in self._items or not self.crates:
            return self._items.get(item_id)
        return next(iter(self._views("id = ?", item_id)), None)

    def carrier_of(self, item_id: bytes) -> Item | None:
        """Return the item that carries this file, which is its own or a crate."""
        if item_id in self._items or not self.crates:
            return self._items.get(item_id)
        row = self._db().execute("SELECT crate FROM crated WHERE id = ?", (item_id,)).fetchone()
        return self.crates.get(row[0]) if row else None

    def files_in(self, item: Item) -> list[Item]:
        """Return views of the files in a crate of this node's. Any other item is its only file."""
        return [file.seen_in(item) for file in self.listed_in(item)] or [item]

    def other_forms(self, item: Item, listed: Iterable[ListedFile]) -> list[Item]:
        """Return the items or views under which a new item's files have been known so far."""
        ids = (item.id, *(file.id for file in listed)) if item.at_source else ()
        return list(filter(None, map(self.find, ids)))

    def listed_in(self, item: Item) -> list[ListedFile]:
        found = self._where("crate = ? ORDER BY rowid", item.id) if item.id in self.crates else ()
        return [file for _, file in found]

    def beginning(self, prefix: str, most: int) -> list[Item]:
        """Return views of the files in crates whose ids begin with these hex digits."""
        ends = (bytes.fromhex(prefix.ljust(32, fill)) for fill in "0f")
        return self._views("id BETWEEN ? AND ? LIMIT ?", *ends, most)

    def named(self, name: str, most: int) -> list[Item]:
        return self._views("name = ? LIMIT ?", name.encode(errors="replace").decode(), most)

    def has_as_many_as(self, most: int) -> bool:
        """Say whether the store has this many files. They are counted only if it may have."""
        if len(self._items) + MAX_CRATED * len(self.crates) < most:
            return False
        return len(self._items) + sum(crate.files - 1 for crate in self.crates.values()) >= most

    def clear(self) -> None:
        self.crates, self.loose = {}, {}

    def sort_in(self, item: Item) -> None:
        """File the item as a crate, as loose, or as neither.

        Call this whenever an item has been added, changed or removed.
        """
        own, is_stored = item.own, item.at_source and item.id in self._items
        if own.key_to_files and is_stored:
            self.crates[item.id] = item
        elif self.crates.pop(item.id, None):
            self._db().execute("DELETE FROM crated WHERE crate = ?", (item.id,))
        elif is_stored and not item.ended and can_be_packed(item):
            self.loose[item.id] = item
        else:
            self.loose.pop(item.id, None)

    def list_in(self, crate: Item, files: Iterable[ListedFile]) -> None:
        rows = [(file.id, crate.id, file.name, records.pack(file)) for file in files]
        self._db().executemany("REPLACE INTO crated VALUES (?, ?, ?, ?)", rows)
        listed = self.listed_in(crate)
        crate.own.files_left, crate.file.size_bytes = len(listed), sum(f.size_bytes for f in listed)

    def strike_off(self, file: Item) -> Item:
        """Take the file off its crate's list. Returns the crate, which may now be empty."""
        self._db().execute("DELETE FROM crated WHERE id = ?", (file.id,))
        crate = self.crates[file.own.packed_in]
        crate.own.files_left -= 1
        crate.file.size_bytes -= file.file.size_bytes
        return crate

    def list_anew(self, listed_on_label: Callable[[Item], Iterable[ListedFile]]) -> None:
        """List each crate's files anew from its label.

        A rebuilt index may have a crate without its files, or the reverse.
        """
        self._db().execute("DELETE FROM crated WHERE crate NOT IN (SELECT id FROM items)")
        for crate in self.crates.values():
            self.list_in(crate, listed_on_label(crate))
            query = "UPDATE items SET record = ? WHERE id = ?"
            self._db().execute(query, (records.pack(crate), crate.id))

    def _views(self, condition: str, *values: object) -> list[Item]:
        found = self._where(condition, *values)
        return [file.seen_in(self.crates[key]) for key, file in found if key in self.crates]

    def _where(self, condition: str, *values: object) -> list[tuple[bytes, ListedFile]]:
        rows = self._db().execute(f"SELECT crate, record FROM crated WHERE {condition}", values)
        return [(crate, records.unpack(ListedFile, record)) for crate, record in rows]


def can_be_packed(item: Item) -> bool:
    """Say whether the item is small, and needs nothing that a crate's list of files cannot say."""
    own, is_version = item.own, item.own.origin and item.own.origin.is_version
    is_special = own.stream or own.cursor or is_version or item.recipients or item.drop_late
    return not (is_special or item.in_place) and item.layout.size_bytes <= crate_format.SMALL_BYTES
