"""A node's items and memory, kept so that a power cut at any moment loses nothing it has said.

Changes gather until `commit`, which makes them durable in a safe order: new pieces reach the disk
before the index names them, and the index forgets pieces before their space is freed.
"""

import contextlib
import shutil
import sqlite3
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from agent import schema
from agent.errors import PackmuleError, reason
from agent.model.graph import Graph, NodeReport
from agent.model.neighbourhood import Neighbourhood, Peer
from agent.model.predictability import Predictability
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.storage import ballast, disk
from agent.storage.contacts import ContactLog
from agent.storage.events import EventQueue
from agent.storage.folder import StateFolder
from agent.storage.history import History
from agent.storage.index import open_index, refuse_newer
from agent.storage.item import Item
from agent.storage.notices import NoticeLog
from agent.storage.outbox import SentLog
from agent.storage.payload import PayloadFile

T = TypeVar("T")


class Store:
    def __init__(self, folder: StateFolder, is_collector: bool) -> None:
        self._folder = folder
        self.items: dict[bytes, Item] = {}
        self.held_bytes: Counter[str] = Counter()  # by source
        self.counts: Counter[str] = Counter()  # of items, by source
        self._changed: set[bytes] = set()
        self._written: dict[bytes, PayloadFile] = {}
        self._freed: dict[bytes, PieceSet] = {}
        self._new_files = False
        refuse_newer(folder.index)
        try:
            folder.payload.mkdir(mode=0o700, exist_ok=True)
            if full := self.disk_free_bytes() < ballast.BALLAST_BYTES:
                ballast.drop(folder.ballast)
            self._db = open_index(folder.index)
            if full:
                ballast.claim(self._db)
            disk.sync_path(folder.path)
            self._roll_back()
            self._sweep()
            self.keep_ballast()
        except (OSError, sqlite3.Error, schema.FormatError) as error:
            raise PackmuleError(
                f"cannot open the store in {folder.path}: {reason(error)}"
            ) from error
        self.notices = NoticeLog(self._db, keep_all=is_collector)
        self.history = History(self._db)
        self.contacts = ContactLog(self._db)
        self.sent = SentLog(self._db)
        self.events = EventQueue(self._db)

    def close(self) -> None:
        self._close_files()
        self._db.close()

    def payload_path(self, item_id: bytes) -> Path:
        return self._folder.payload / item_id.hex()

    def disk_free_bytes(self) -> int:
        return shutil.disk_usage(self._folder.payload).free

    def keep_ballast(self) -> None:
        if self.disk_free_bytes() > 10 * ballast.BALLAST_BYTES:
            ballast.lay(self._folder.ballast)

    def recover(self) -> None:
        """After a failed write: return to the last commit and, on a full disk, use the ballast."""
        self._roll_back()
        if self.disk_free_bytes() < ballast.BALLAST_BYTES:
            ballast.drop(self._folder.ballast)
            ballast.claim(self._db)

    def add(self, item: Item) -> None:
        """Take in a new item. Any pieces that it holds must be durable already."""
        self.items[item.id] = item
        self.held_bytes[item.source] += item.held_bytes
        self.counts[item.source] += 1
        self.save(item)

    def save(self, item: Item) -> None:
        self._changed.add(item.id)

    def remove(self, item: Item) -> None:
        self.release(item, item.held)
        del self.items[item.id]
        self.counts[item.source] -= 1

    def write_piece(self, item: Item, number: int, signature: bytes, data: bytes) -> None:
        if item.id not in self._written:
            self._new_files |= not self.payload_path(item.id).exists()
            self._written[item.id] = self.open_payload(item, create=True)
        self._written[item.id].write(number, signature, data)
        item.held |= PieceSet(1 << number)
        self.held_bytes[item.source] += len(data)
        self.save(item)

    def open_payload(self, item: Item, create: bool = False) -> PayloadFile:
        return PayloadFile(self.payload_path(item.id), item.layout.piece_bytes, create)

    def release(self, item: Item, pieces: PieceSet) -> None:
        pieces &= item.held
        item.held -= pieces
        item.handed -= pieces
        self.held_bytes[item.source] -= item.layout.bytes_in(pieces)
        self._freed[item.id] = self._freed.get(item.id, NO_PIECES) | pieces
        self.save(item)

    def fact(self, key: str, kind: type[T]) -> T | None:
        row = self._db.execute("SELECT record FROM facts WHERE key = ?", (key,)).fetchone()
        return schema.unpack(kind, row[0]) if row else None

    def set_fact(self, key: str, record: object | None) -> None:
        self._put("facts", "key", key, record)

    def neighbourhood(self, assumed_bytes_per_s: float) -> Neighbourhood:
        predictability = self.fact("predictability", Predictability)
        return Neighbourhood(assumed_bytes_per_s, self._by_name("peers", Peer), predictability)

    def save_neighbourhood(self, neighbourhood: Neighbourhood) -> None:
        if neighbourhood.changed:
            self.set_fact("predictability", neighbourhood.predictability)
        self._save_changed("peers", neighbourhood.peers, neighbourhood.changed)

    def graph(self) -> Graph:
        return Graph(self._by_name("graph", NodeReport))

    def save_graph(self, graph: Graph) -> None:
        self._save_changed("graph", graph.reports, graph.changed)

    @property
    def dirty(self) -> bool:
        return bool(self._changed) or self._db.in_transaction

    def commit(self) -> None:
        for file in self._written.values():
            file.sync()
        if self._new_files:
            disk.sync_path(self._folder.payload)
        for item_id in self._changed:
            self._put("items", "id", item_id, self.items.get(item_id))
        self._db.commit()
        for item_id, pieces in self._freed.items():
            with contextlib.suppress(OSError):  # the sweep at the next start gets what is left
                self._free(item_id, pieces)
        self._forget_changes()

    def _roll_back(self) -> None:
        self._db.rollback()
        self._forget_changes()
        rows = self._db.execute("SELECT id, record FROM items ORDER BY rowid")
        self.items = {item_id: schema.unpack(Item, record) for item_id, record in rows}
        self.counts = Counter(item.source for item in self.items.values())
        self.held_bytes.clear()
        for item in self.items.values():
            self.held_bytes[item.source] += item.held_bytes

    def _by_name(self, table: str, kind: type[T]) -> dict[str, T]:
        rows = self._db.execute(f"SELECT name, record FROM {table} ORDER BY rowid")
        return {name: schema.unpack(kind, record) for name, record in rows}

    def _save_changed(self, table: str, records: Mapping[str, object], changed: set[str]) -> None:
        for name in [name for name in records if name in changed] + list(changed - records.keys()):
            self._put(table, "name", name, records.get(name))
        changed.clear()

    def _put(self, table: str, column: str, key: str | bytes, record: object | None) -> None:
        if record is None:
            self._db.execute(f"DELETE FROM {table} WHERE {column} = ?", (key,))
        else:
            self._db.execute(
                f"INSERT INTO {table} VALUES (?, ?) "
                f"ON CONFLICT ({column}) DO UPDATE SET record = excluded.record",
                (key, schema.pack(record)),
            )

    def _free(self, item_id: bytes, pieces: PieceSet) -> None:
        item = self.items.get(item_id)
        if item is None or not item.held:
            self.payload_path(item_id).unlink()
        else:
            with self.open_payload(item) as file:
                file.free(pieces - item.held, item.held)

    def _forget_changes(self) -> None:
        self._close_files()
        self._changed.clear()
        self._freed.clear()
        self._new_files = False

    def _close_files(self) -> None:
        while self._written:
            self._written.popitem()[1].close()

    def _sweep(self) -> None:
        """Delete files that a crash left before the index named them, or after it forgot them."""
        named = {item.id.hex() for item in self.items.values() if item.held}
        for path in self._folder.payload.iterdir():
            if path.name not in named and path.is_file():
                path.unlink()
