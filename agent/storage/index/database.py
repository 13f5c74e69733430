"""The index as a node uses it: opened, rebuilt if need be, and given room."""

import contextlib
import logging
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from agent.base import schema
from agent.base.errors import PackmuleError, reason
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.model.graph import NodeReport
from agent.model.neighbourhood import PeerRecord
from agent.storage.index import open_index, refuse_newer, reserve
from agent.storage.index.contacts import ContactLog
from agent.storage.index.deliveries import OWED, Deliveries
from agent.storage.index.events import EventQueue
from agent.storage.index.facts import RecordTable
from agent.storage.index.history import History
from agent.storage.index.notices import NoticeLog
from agent.storage.index.sent import SentLog
from agent.storage.item import Item
from agent.storage.recovery import salvage
from agent.storage.recovery.card import Card

_EXPANDS = "expands", "said to expand"
_SPARED = 16  # this many of a table's newest rows are never shed

log = logging.getLogger(__name__)


class Index:
    """The open SQLite file, with an attribute for each of its tables.

    A damaged file is rebuilt and opened anew, so other parts keep the index and not its tables.
    Only the engine's thread may touch it, and only the store commits it.
    """

    def __init__(
        self,
        folder: StateFolder,
        is_collector: bool,
        on_load: Callable[[list[Item]], object] = lambda _: None,
    ) -> None:
        """`on_load` is given the stored items, now and after each return to the last commit."""
        self._folder, self._is_collector, self._on_load = folder, is_collector, on_load
        self.openings = 0  # whoever keeps a copy of some rows must look again when this rises
        self.card = Card(folder)  # while it is read-only, `db` is a copy in memory
        refuse_newer(folder.index)
        with self.explaining_failure():
            folder.payload.mkdir(mode=0o700, exist_ok=True)
            self._open(thorough=False)

    @contextlib.contextmanager
    def explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, schema.FormatError) as error:
            cause, path = reason(error), self._folder.path
            with contextlib.suppress(OSError):
                if shutil.disk_usage(path).free < reserve.PAGES_BYTES:
                    cause += "; its disk is full, so free 3 MB there"
            raise PackmuleError(f"cannot open the store in {path}: {cause}") from error

    def commit(self) -> None:
        self.db.commit()
        self.card.note_commit()
        self._committed_rows = self.db.total_changes

    @property
    def uncommitted_rows(self) -> int:
        """At least as many rows as have changed since the last commit, and 0 if none has."""
        return self.db.total_changes - self._committed_rows if self.db.in_transaction else 0

    def close(self) -> None:
        reserve.before_closing(self._folder)
        self.db.close()

    def room_bytes(self) -> int:
        if self.card.refusal:
            return reserve.PLENTY_BYTES
        on_disk_bytes = shutil.disk_usage(self._folder.path).free - reserve.PAGES_BYTES
        return max(on_disk_bytes, 0) + reserve.free_pages_bytes(self.db)

    def keep_reserve(self) -> None:
        """Make up the reserve of disk space, or shed old records. Call about once a second."""
        if not (self.db.in_transaction or self.card.refusal):
            reserve.keep(self.db, self._folder)
        self.shed_if_cramped()

    def recover(self, error: BaseException) -> bool:
        """Return to the last commit, and see to a full disk. True if damage made it open anew."""
        if self.card.explains(error):
            self.close()
            self._open(thorough=False)
            return True
        if not salvage.suggests_damage(error):
            try:
                self._roll_back()
                reserve.empty_log(self.db)
                self.keep_reserve()
                self.db.commit()
                return False
            except (sqlite3.Error, ValueError) as second:
                if not salvage.suggests_damage(second):
                    raise
        self.close()
        self._open(thorough=True)
        return True

    def note_expands(self, expands: bool, hearsay: bool = False) -> None:
        """Record whether the collector expands.

        Hearsay counts only until it has itself been heard.
        """
        if self.facts.get(key := _EXPANDS[hearsay], bool) != expands:
            self.facts.set(key, expands)
            self._recall_expands()

    def tags(self, item_id: bytes) -> bytes:
        row = self.db.execute("SELECT tags FROM tags WHERE item = ?", (item_id,)).fetchone()
        return bytes(row[0]) if row else b""

    def set_tags(self, item_id: bytes, tags: bytes | None) -> None:
        self.db.execute("DELETE FROM tags WHERE item = ?", (item_id,))
        if tags is not None:
            self.db.execute("INSERT INTO tags VALUES (?, ?)", (item_id, tags))

    def latest_time(self, items: Iterable[Item]) -> float:
        """Return a time that the node's clock has surely reached, whatever became of its anchor."""
        peers = self.peers.all(PeerRecord).values()
        return max(
            self.contacts.latest(),
            *(max(peer.history.heard_at, peer.news_at or 0.0) for peer in peers),
            *(max(item.active_at, item.ended_at, item.sent_at) for item in items),
            0.0,
        )

    def _open(self, thorough: bool) -> None:
        self.card.examine()
        if not self.card.refusal:
            try:
                self._open_on_card(thorough)
            except (OSError, sqlite3.Error):
                if not self.card.note_if_full():
                    raise
        if self.card.refusal and (damage := self._connect(thorough=False)):
            raise sqlite3.DatabaseError(damage)
        self.openings += 1
        self.rebuilt = self.facts.get(salvage.FACT, salvage.Rebuilt)

    def _open_on_card(self, thorough: bool) -> None:
        folder = self._folder
        had_run = folder.ballast.exists() or any(folder.payload.iterdir())
        salvage.finish(folder)
        if had_run and not (folder.index.exists() and folder.index.stat().st_size):
            damage = "it was missing or empty"
        else:
            reserve.before_opening(folder)
            # Try twice, since one read may be bad.
            damage = self._connect(thorough) and self._connect(thorough)
        if damage:
            log.error("%s is damaged (%s): it is set aside, and rebuilt", folder.index, damage)
            salvage.rebuild(folder, damage)
            if damage := self._connect(thorough=False):
                raise sqlite3.DatabaseError(damage)
        reserve.keep(self.db, folder, opening=True)
        disk.sync_path(folder.path)

    def _connect(self, thorough: bool) -> str:
        """Open the index and its tables. Returns how it is damaged, or an empty string."""
        with contextlib.ExitStack() as stack:
            try:
                db = self.card.copy_index() if self.card.refusal else open_index(self._folder.index)
                self.db = stack.enter_context(contextlib.closing(db))
                salvage.check(self.db, thorough)
                self.notices = NoticeLog(self.db, keep_all=self._is_collector)
                self.history = History(self.db)
                self.contacts = ContactLog(self.db)
                self.sent = SentLog(self.db)
                self.items = RecordTable(self.db, "items", "id")
                self.facts = RecordTable(self.db, "facts", "key")
                self.peers = RecordTable(self.db, "peers", "name")
                self.graph = RecordTable(self.db, "graph", "name")
                self.events = EventQueue(self.db)
                self.deliveries = Deliveries(self.db)
                self._complete_record()
                self._roll_back()
                # What a node reads as it starts must fail here, if anywhere.
                self.sent.awake(), self.graph.all(NodeReport), self.peers.all(PeerRecord)
            except (sqlite3.Error, ValueError) as error:
                if salvage.suggests_damage(error):
                    return reason(error)
                raise
            stack.pop_all()
        return ""

    def _complete_record(self) -> None:
        try:
            with self.db:
                self.deliveries.catch_up()
        except sqlite3.OperationalError as error:  # on a full disk, it is left to the next start
            if salvage.suggests_damage(error):
                raise

    def _roll_back(self) -> None:
        self.db.rollback()
        self._committed_rows = self.db.total_changes
        self._recall_expands()
        items: dict[Any, Item] = self.items.all(Item)
        if any(key != item.id for key, item in items.items()):
            raise schema.FormatError("an item is filed under another's id")
        self._on_load(list(items.values()))

    def _recall_expands(self) -> None:
        """Load whether the collector expands what sources pack and compress. None is unknown."""
        said = (self.facts.get(key, bool) for key in _EXPANDS)
        self.collector_expands = next((each for each in said if each is not None), None)

    def shed_if_cramped(self) -> bool:
        """Delete some old records, if the disk cannot make up the room that the index has used.

        Says whether the index is that short of room.
        """
        low = reserve.LOW_BYTES
        if reserve.free_pages_bytes(self.db) >= low or self.room_bytes() >= low:
            return False
        salvage.drop_old_index(self._folder)
        of_device = () if self._is_collector else ("notices", "deliveries")
        for table in ("history", "contacts", "cancellations", *of_device):
            spared = f"AND NOT ifnull({OWED}, 0)" if table == "deliveries" else ""
            rows = self.db.execute(
                f"SELECT serial FROM {table} WHERE serial <= (SELECT max(serial) FROM {table}) - ? "
                f"{spared} ORDER BY serial LIMIT ?",
                (_SPARED, reserve.rows_in_a_step()),
            ).fetchall()
            if rows:
                self.db.execute(f"DELETE FROM {table} WHERE serial <= ? {spared}", rows[-1])
        return True
