"""The index as a node uses it: opened, rebuilt if need be, given room, and all but its items."""

import contextlib
import logging
import shutil
import sqlite3
from collections.abc import Iterable, Mapping
from typing import TypeVar

from agent.base import schema
from agent.base.errors import PackmuleError, reason
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.model.graph import Graph, NodeReport
from agent.model.neighbourhood import Neighbourhood, Peer
from agent.model.predictability import Predictability
from agent.storage import batches
from agent.storage.catalog import CratedLog
from agent.storage.index import open_index, records, refuse_newer, reserve
from agent.storage.index.contacts import ContactLog
from agent.storage.index.events import EventQueue
from agent.storage.index.history import History
from agent.storage.index.notices import NoticeLog
from agent.storage.index.sent import SentLog
from agent.storage.recovery import salvage

T = TypeVar("T")
_EXPANDS = "expands", "said to expand"
_SHED, _SPARED = 128, 16  # rows of a table: the most at one time, and the newest that stay

log = logging.getLogger(__name__)


class Database:
    def __init__(self, folder: StateFolder, is_collector: bool) -> None:
        self._folder = folder
        self._is_collector = is_collector
        self.openings = 0  # whoever keeps a copy of some rows must look again when this rises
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
        reserve.before_closing(self._folder)
        self._db.close()

    def index_room_bytes(self) -> int:
        on_disk_bytes = shutil.disk_usage(self._folder.path).free - reserve.PAGES_BYTES
        return max(on_disk_bytes, 0) + reserve.free_pages_bytes(self._db)

    def batch_files(self) -> int:
        """How many may share a commit. On a full disk the index's log has room for only a few."""
        roomy = shutil.disk_usage(self._folder.path).free > reserve.PLENTY_BYTES
        return batches.MOST_FILES if roomy else 1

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

    def fact(self, key: str, kind: type[T]) -> T | None:
        """The node can do without any fact, so one that is garbled counts as unknown."""
        row = self._db.execute("SELECT record FROM facts WHERE key = ?", (key,)).fetchone()
        try:
            return records.unpack(kind, row[0]) if row else None
        except schema.FormatError as error:
            log.warning("the stored fact %r is forgotten: %s", key, error)
            return None

    def facts(self, prefix: str, kind: type[T]) -> dict[str, T]:
        """By the rest of their keys."""
        query = "SELECT key FROM facts WHERE key > ?1 AND key < ?1 || '~'"
        found = {
            key: self.fact(key, kind) for (key,) in self._db.execute(query, (prefix,)).fetchall()
        }
        return {key.removeprefix(prefix): fact for key, fact in found.items() if fact is not None}

    def set_fact(self, key: str, record: object | None) -> None:
        self._put("facts", "key", key, record)

    def note_expands(self, expands: bool, hearsay: bool = False) -> None:
        """Hearsay counts only until there is word from the collector itself."""
        if self.fact(key := _EXPANDS[hearsay], bool) != expands:
            self.set_fact(key, expands)
            self._recall_expands()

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

    def _open(self, thorough: bool, uploads: Iterable[bytes]) -> None:
        """`uploads` are the ids of payload files that are still being written."""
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
        disk.sync_path(folder.path)
        self.openings += 1
        self.rebuilt = self.fact(salvage.FACT, salvage.Rebuilt)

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
                self.crated = CratedLog(self._db)
                self.events = EventQueue(self._db)
                self._roll_back()
                # What a node reads as it starts must fail here, if anywhere.
                self.sent.awake(), self.graph(), self._by_name("peers", Peer)
            except (sqlite3.Error, ValueError) as error:
                if salvage.suggests_damage(error):
                    return reason(error)
                raise
            stack.pop_all()
        return ""

    def _roll_back(self) -> None:
        self._db.rollback()
        self._recall_expands()

    def _recall_expands(self) -> None:
        """Whether the collector opens crates and expands files. None until a peer was met."""
        said = (self.fact(key, bool) for key in _EXPANDS)
        self.collector_expands = next((each for each in said if each is not None), None)

    def _shed_if_cramped(self) -> bool:
        """If the disk cannot make up what the index has used, old records do, some at a time."""
        low = reserve.LOW_BYTES
        if reserve.free_pages_bytes(self._db) >= low or self.index_room_bytes() >= low:
            return False
        salvage.drop_old_index(self._folder)
        receipts = () if self._is_collector else ("notices",)
        for table in ("history", "contacts", "cancellations", *receipts):
            rows = self._db.execute(
                f"SELECT serial FROM {table} WHERE serial <= (SELECT max(serial) FROM {table}) - ? "
                "ORDER BY serial LIMIT ?",
                (_SPARED, _SHED),
            ).fetchall()
            if rows:
                self._db.execute(f"DELETE FROM {table} WHERE serial <= ?", rows[-1])
        return True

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
