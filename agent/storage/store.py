"""A node's items and memory, kept so that a power cut at any moment loses nothing it has said.

Changes gather until `commit`, which makes them durable in a safe order: new pieces reach the disk
before the index names them, and the index forgets pieces before their space is freed.
"""

import contextlib
import dataclasses
import logging
import shutil
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

from agent import schema
from agent.errors import PackmuleError, reason
from agent.model.graph import Graph, NodeReport
from agent.model.neighbourhood import Neighbourhood, Peer
from agent.model.predictability import Predictability
from agent.protocol.documents import RECEIPT_RANK
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.storage import disk, label, records, reserve, restoring, salvage
from agent.storage.contacts import ContactLog
from agent.storage.events import EventQueue
from agent.storage.folder import StateFolder
from agent.storage.history import History
from agent.storage.index import open_index, refuse_newer
from agent.storage.item import Item
from agent.storage.notices import NoticeLog
from agent.storage.outbox import Origin, SentLog
from agent.storage.payload import UNFINISHED, PayloadFile

T = TypeVar("T")
_SHED, _SPARED = 128, 16  # rows of a table: the most at one time, and the newest that stay

log = logging.getLogger(__name__)


class Store:
    def __init__(
        self,
        folder: StateFolder,
        is_collector: bool,
        is_authentic: Callable[[Item], bool] = lambda _: True,
    ) -> None:
        """`is_authentic` is asked of an item that is known only by its payload file's label."""
        self._folder = folder
        self._is_collector = is_collector
        self._is_authentic = is_authentic
        self.items: dict[bytes, Item] = {}
        self.held_bytes: Counter[str] = Counter()  # by source
        self.counts: Counter[str] = Counter()  # of items, by source
        self.openings = 0  # whoever keeps a copy of some rows must look again when this rises
        self._changed: set[bytes] = set()
        self._noted: set[bytes] = set()  # of those, the ones whose changes could be done without
        self._written: dict[bytes, PayloadFile] = {}
        self._freed: dict[bytes, PieceSet] = {}
        self._new_files = False
        refuse_newer(folder.index)
        try:
            folder.payload.mkdir(mode=0o700, exist_ok=True)
            self._open(thorough=False, uploads=())
        except (OSError, sqlite3.Error, schema.FormatError) as error:
            cause = reason(error)
            with contextlib.suppress(OSError):
                if shutil.disk_usage(folder.path).free < reserve.PAGES_BYTES:
                    cause += "; its disk is full, so free 3 MB there"
            raise PackmuleError(f"cannot open the store in {folder.path}: {cause}") from error

    def close(self) -> None:
        self._close_files()
        reserve.before_closing(self._folder)
        self._db.close()

    def payload_path(self, item_id: bytes) -> Path:
        return self._folder.payload / item_id.hex()

    def disk_free_bytes(self) -> int:
        return shutil.disk_usage(self._folder.payload).free

    def index_room_bytes(self) -> int:
        return max(self.disk_free_bytes() - reserve.PAGES_BYTES, 0) + reserve.free_pages_bytes(
            self._db
        )

    def keep_reserve(self) -> None:
        """Call about once a second."""
        if not self._db.in_transaction:
            reserve.keep(self._db, self._folder)
        self._shed_if_cramped()

    def recover(self, error: BaseException, uploads: Iterable[bytes] = ()) -> None:
        """After a failed step: return to the last commit, and see to a full disk or to damage."""
        if not salvage.suggests_damage(error):
            try:
                self._roll_back()
                reserve.empty_log(self._db)
                self.keep_reserve()
                self._db.commit()
                return
            except (sqlite3.Error, ValueError) as second:
                if not salvage.suggests_damage(second):
                    raise
        self.close()
        self._open(thorough=True, uploads=uploads)

    def restore(self, uploads: Iterable[bytes]) -> list[Item]:
        """Take back the items that the index has lost. Even a sound one may be an old one."""
        self.commit()
        named = {item.id.hex() for item in self.items.values() if item.on_disk}
        named.update(each.hex() + end for each in uploads for end in ("", UNFINISHED))
        found = list(restoring.strays(self._folder, named, self._is_wanted, bool(self.rebuilt)))
        self.unreadable = sum(item is None for item in found)  # payload files, for a later look
        for item in (restored := [item for item in found if item]):
            log.warning("%s: its record is made anew from its payload file", item.label)
            self.add(item)
            if origin := item.origin:
                known = self.sent.get(origin.name)
                if known is None or int(known.stamp.changed) < int(origin.stamp.changed):
                    self.sent.put({origin.name: origin.sent(item.id, item.sha256)})
        return restored

    def add(self, item: Item) -> None:
        """Take in a new item. Any pieces that it holds must be durable already."""
        self.items[item.id] = item
        self.held_bytes[item.source] += item.stored_bytes
        self.counts[item.source] += 1
        self.save(item)

    def save(self, item: Item) -> None:
        self._changed.add(item.id)
        self._noted.discard(item.id)

    def note(self, item: Item) -> None:
        """As `save`, for what peers did or said. A source loses only time if it forgets that."""
        if not item.at_source:
            self.save(item)
        elif item.id not in self._changed:
            self._changed.add(item.id)
            self._noted.add(item.id)

    def remove(self, item: Item) -> None:
        self.release(item, item.held)
        del self.items[item.id]
        self.counts[item.source] -= 1
        if item.in_place:
            self.set_tags(item, None)

    def write_piece(self, item: Item, number: int, signature: bytes, data: bytes) -> None:
        if item.id not in self._written:
            self._new_files |= not self.payload_path(item.id).exists()
            self._written[item.id] = self.open_payload(item, create=True)
        self._written[item.id].write(number, signature, data)
        item.held |= PieceSet(1 << number)
        if item.doubted:
            item.doubted -= item.held
        self.held_bytes[item.source] += len(data)
        self.save(item)

    def open_payload(self, item: Item, create: bool = False) -> PayloadFile:
        return PayloadFile(self.payload_path(item.id), item.layout.piece_bytes, create)

    def relabel(self, item: Item) -> None:
        """As well as can be: the index has all that the label has."""
        if item.on_disk:
            with contextlib.suppress(OSError), self.open_payload(item) as file:
                self._label(item, file)
                file.sync()
                self.save(item)

    def release(self, item: Item, pieces: PieceSet) -> None:
        pieces &= item.held
        self._hold(item, item.held - pieces, item.origin)
        item.handed -= pieces
        self._freed[item.id] = self._freed.get(item.id, NO_PIECES) | pieces

    def set_doubted(self, item: Item, pieces: PieceSet) -> None:
        """Any others that were doubted are held again."""
        self._hold(item, (item.held | item.doubted) - pieces, item.origin)
        item.doubted = pieces

    def replace_copy(self, item: Item, origin: Origin, copy: Path, tags: bytes | None) -> None:
        """Make an own item whole again: with a durable new copy, or with the tags to do without."""
        if tags is None:
            copy.replace(self.payload_path(item.id))
            self._new_files = True
        else:
            self._freed.setdefault(item.id, NO_PIECES)
        self._hold(item, item.layout.everything, origin)
        item.doubted = NO_PIECES
        self.set_tags(item, tags)
        self.relabel(item)

    def tags(self, item: Item) -> bytes:
        row = self._db.execute("SELECT tags FROM tags WHERE item = ?", (item.id,)).fetchone()
        return bytes(row[0]) if row else b""

    def set_tags(self, item: Item, tags: bytes | None) -> None:
        self._db.execute("DELETE FROM tags WHERE item = ?", (item.id,))
        if tags is not None:
            self._db.execute("INSERT INTO tags VALUES (?, ?)", (item.id, tags))

    def fact(self, key: str, kind: type[T]) -> T | None:
        """The node can do without any fact, so one that is garbled counts as unknown."""
        row = self._db.execute("SELECT record FROM facts WHERE key = ?", (key,)).fetchone()
        try:
            return records.unpack(kind, row[0]) if row else None
        except schema.FormatError as error:
            log.warning("the stored fact %r is forgotten: %s", key, error)
            return None

    def set_fact(self, key: str, record: object | None) -> None:
        self._put("facts", "key", key, record)

    def latest_time(self) -> float:
        """The node's clock has shown at least this, whatever has become of its anchor."""
        peers, items = self._by_name("peers", Peer).values(), self.items.values()
        return max(
            self.contacts.latest(),
            *(max(peer.history.heard_at, peer.news_at or 0.0) for peer in peers),
            *(max(i.active_at, i.ended_at, i.deadline - i.manifest.lifetime_s) for i in items),
            0.0,
        )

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
        for item_id, file in self._written.items():
            if item := self.items.get(item_id):
                with contextlib.suppress(OSError):  # on a full disk, the pieces matter more
                    self._label(item, file)
            file.sync()
        if self._new_files:
            disk.sync_path(self._folder.payload)
        # With no room, a source's notes of who has what must not crowd out the receipts.
        cramped = self._shed_if_cramped()
        for item_id in self._changed - self._noted if cramped else self._changed:
            self._put("items", "id", item_id, self.items.get(item_id))
        self._db.commit()
        freed, self._freed = self._freed, {}
        for item_id, pieces in freed.items():
            with contextlib.suppress(OSError):  # the next start gets what is left
                self._free(item_id, pieces)
        self._forget_changes()

    def _open(self, thorough: bool, uploads: Iterable[bytes]) -> None:
        folder = self._folder
        had_run = folder.ballast.exists() or any(folder.payload.iterdir())
        salvage.finish(folder)
        if had_run and not (folder.index.exists() and folder.index.stat().st_size):
            damage = "it was missing or empty"
        else:
            reserve.before_opening(folder)
            damage = self._connect(thorough) and self._connect(thorough)  # one read may be bad
        if damage:
            log.error("%s is damaged (%s): it is set aside, and rebuilt", folder.index, damage)
            salvage.rebuild(folder, damage)
            if damage := self._connect(thorough=False):
                raise sqlite3.DatabaseError(damage)
        reserve.keep(self._db, folder, opening=True)
        self.openings += 1
        self.rebuilt = self.fact(salvage.FACT, salvage.Rebuilt)
        self.restore(uploads)
        if self.rebuilt and self.rebuilt.at is None:
            self.rebuilt = dataclasses.replace(self.rebuilt, at=self.latest_time())
            self.set_fact(salvage.FACT, self.rebuilt)
        self.commit()
        self.unlabelled = {i.id for i in self.items.values() if i.on_disk and not i.labelled}
        disk.sync_path(folder.path)

    def _connect(self, thorough: bool) -> str:
        """Returns how the index is damaged, if it is."""
        with contextlib.ExitStack() as stack:
            try:
                self._db = stack.enter_context(contextlib.closing(open_index(self._folder.index)))
                salvage.check(self._db, thorough)
                self.notices = NoticeLog(self._db, keep_all=self._is_collector)
                self.history = History(self._db)
                self.contacts = ContactLog(self._db)
                self.sent = SentLog(self._db)
                self.events = EventQueue(self._db)
                self._roll_back()
                # What a node reads as it starts must fail here, if anywhere.
                self.sent.all(), self.graph(), self._by_name("peers", Peer)
            except (sqlite3.Error, ValueError) as error:
                if salvage.suggests_damage(error):
                    return reason(error)
                raise
            stack.pop_all()
        return ""

    def _is_wanted(self, item: Item) -> bool:
        if item.id in self.items or self.history.find(item.id.hex()):
            return False
        # A source keeps what it has cancelled, so that it can be tried again.
        ended = self.notices.rank(item.id) >= (
            RECEIPT_RANK if item.at_source else item.manifest.attempt
        )
        return not ended and self._is_authentic(item)

    def _shed_if_cramped(self) -> bool:
        """If the disk cannot make up what the index has used, old records do, some at a time."""
        low = reserve.LOW_BYTES
        if reserve.free_pages_bytes(self._db) >= low or self.index_room_bytes() >= low:
            return False
        salvage.drop_old_index(self._folder)
        receipts = () if self._is_collector else ("notices",)
        for table in ("history", "contacts", "cancellations", *receipts):
            query = (
                f"SELECT serial FROM {table} WHERE serial <= (SELECT max(serial) FROM {table}) - ?"
            )
            rows = self._db.execute(f"{query} ORDER BY serial LIMIT ?", (_SPARED, _SHED)).fetchall()
            if rows:
                self._db.execute(f"DELETE FROM {table} WHERE serial <= ?", rows[-1])
        return True

    def _hold(self, item: Item, pieces: PieceSet, origin: Origin | None) -> None:
        self.held_bytes[item.source] -= item.stored_bytes
        item.held, item.origin = pieces, origin
        self.held_bytes[item.source] += item.stored_bytes
        self.save(item)

    def _label(self, item: Item, file: PayloadFile) -> None:
        """Pieces that are released stay in place until the index has forgotten them."""
        kept = item.on_disk | self._freed.get(item.id, NO_PIECES)
        if item.at_source:
            kept = item.layout.everything
        if kept:
            item.labelled = False
            file.write_label(item.layout, kept, label.of(item), again=item.at_source)
            item.labelled = True

    def _roll_back(self) -> None:
        self._db.rollback()
        self._forget_changes()
        rows = self._db.execute("SELECT id, record FROM items ORDER BY rowid")
        items = {item_id: records.unpack(Item, record) for item_id, record in rows}
        if any(item_id != item.id for item_id, item in items.items()):
            raise schema.FormatError("an item is filed under another's id")
        self.items = items
        self.counts = Counter(item.source for item in self.items.values())
        self.held_bytes.clear()
        for item in self.items.values():
            self.held_bytes[item.source] += item.stored_bytes

    def _by_name(self, table: str, kind: type[T]) -> dict[str, T]:
        rows = self._db.execute(f"SELECT name, record FROM {table} ORDER BY rowid")
        return {name: records.unpack(kind, record) for name, record in rows}

    def _save_changed(self, table: str, rows: Mapping[str, object], changed: set[str]) -> None:
        for name in [name for name in rows if name in changed] + list(changed - rows.keys()):
            self._put(table, "name", name, rows.get(name))
        changed.clear()

    def _put(self, table: str, column: str, key: str | bytes, record: object | None) -> None:
        if record is None:
            self._db.execute(f"DELETE FROM {table} WHERE {column} = ?", (key,))
        else:
            self._db.execute(
                f"INSERT INTO {table} VALUES (?, ?) "
                f"ON CONFLICT ({column}) DO UPDATE SET record = excluded.record",
                (key, records.pack(record)),
            )

    def _free(self, item_id: bytes, pieces: PieceSet) -> None:
        item = self.items.get(item_id)
        if item is None or not item.on_disk:
            self.payload_path(item_id).unlink()
        else:
            with self.open_payload(item) as file:
                file.free(pieces - item.on_disk, item.on_disk)
                self._label(item, file)

    def _forget_changes(self) -> None:
        self._close_files()
        self._changed.clear()
        self._noted.clear()
        self._freed.clear()
        self._new_files = False

    def _close_files(self) -> None:
        while self._written:
            self._written.popitem()[1].close()
