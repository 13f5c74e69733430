"""The receipts and cancellations that a node has heard of."""

import sqlite3

from agent import schema
from agent.protocol.documents import Headline, Notice

_KEPT_ON_DEVICES = 50_000


class NoticeLog:
    def __init__(self, db: sqlite3.Connection, keep_all: bool) -> None:
        """The collector keeps all: its receipts are what stops a second delivery."""
        self._db = db
        self._keep_all = keep_all

    def rank(self, item: bytes) -> int:
        """The last attempt of the item that a notice has ended, or 0."""
        row = self._db.execute("SELECT rank FROM notices WHERE item = ?", (item,)).fetchone()
        return int(row[0]) if row else 0

    def get(self, item: bytes) -> Notice | None:
        row = self._db.execute("SELECT record FROM notices WHERE item = ?", (item,)).fetchone()
        return schema.unpack(Notice, row[0]) if row else None

    def newest(self, count: int) -> list[Headline]:
        query = "SELECT item, rank FROM notices ORDER BY serial DESC LIMIT ?"
        return [Headline(*row) for row in self._db.execute(query, (count,))]

    def add(self, headline: Headline, notice: Notice) -> None:
        added = self._db.execute(
            "REPLACE INTO notices (item, rank, record) VALUES (?, ?, ?)",
            (*headline, schema.pack(notice)),
        )
        if not self._keep_all:
            oldest = (added.lastrowid or 0) - _KEPT_ON_DEVICES
            self._db.execute("DELETE FROM notices WHERE serial <= ?", (oldest,))
