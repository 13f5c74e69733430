"""The receipts, cancellations and confirmations that a node has heard of.

Any member can sign the last two without end. So they are kept apart, in one table, and push out
only their signer's own. Cancellations that format 2 stored are still among the receipts.
"""

import sqlite3
from collections.abc import Callable

from agent.protocol.documents import CONFIRMED_PREFIX, MAX_CRATED, RECEIPT_RANK, Headline, Notice
from agent.storage.index import records
from agent.storage.index.facts import RecordTable

KEPT_ON_DEVICES = 50_000
_CRATE = "crate/"
_CRATES_ON_DEVICES = 512  # these have more files than a device keeps receipts
_BOTH = (
    "SELECT {0} FROM notices WHERE item = ?1 UNION ALL "
    "SELECT {0} FROM cancellations WHERE item = ?1 ORDER BY rank DESC"
)


class NoticeLog:
    """The two tables of notices: one for receipts, and one for what any member can sign.

    A receipt outranks every cancellation of its item. Until a crate has its receipt, the log also
    lists those of its files that have theirs. It checks no signatures, so callers must. Only the
    engine's thread may touch it.
    """

    def __init__(self, db: sqlite3.Connection, keep_all: bool) -> None:
        """The collector must `keep_all` receipts: they are what stops a second delivery."""
        self._db, self._facts = db, RecordTable(db, "facts", "key")
        self._keep_all = keep_all

    def rank(self, item: bytes) -> int:
        """Return the last attempt of the item that a notice has ended, or 0."""
        rows = self._db.execute(_BOTH.format("rank"), (item,)).fetchall()
        return int(rows[0][0]) if rows else 0

    def has_receipt_beginning(self, prefix: bytes) -> bool:
        query = "SELECT 1 FROM notices WHERE item BETWEEN ? AND ? AND rank = ?"
        ends = prefix, prefix.ljust(16, b"\xff")
        return self._db.execute(query, (*ends, RECEIPT_RANK)).fetchone() is not None

    def get(self, item: bytes) -> Notice | None:
        rows = self._db.execute(_BOTH.format("rank, record"), (item,)).fetchall()
        return records.unpack(Notice, rows[0][1]) if rows else None

    def confirmations(self, item: bytes) -> dict[str, Headline]:
        """Return the headlines of the item's confirmations, by device."""
        query = "SELECT signer, item FROM cancellations WHERE item BETWEEN ? AND ? AND rank = ?"
        ends = (item[:CONFIRMED_PREFIX].ljust(len(item), fill) for fill in (b"\0", b"\xff"))
        rows = self._db.execute(query, (*ends, RECEIPT_RANK))
        return {device: Headline(key, RECEIPT_RANK) for device, key in rows}

    def delivered_from(self, crate: bytes) -> list[Headline]:
        """Return the headlines of the receipts for single files of a crate that has none itself."""
        files = self._facts.get(_CRATE + crate.hex(), tuple[bytes, ...]) or ()
        return [Headline(file, RECEIPT_RANK) for file in files]

    def note_delivered_from(self, crate: bytes, file: bytes) -> None:
        if self.rank(crate) == RECEIPT_RANK:
            return
        files = [headline.item for headline in self.delivered_from(crate)]
        self._facts.set(_CRATE + crate.hex(), [*files, file][-MAX_CRATED:])
        if not (files or self._keep_all):
            self._db.execute(
                "DELETE FROM facts WHERE rowid IN (SELECT rowid FROM facts "
                "WHERE key BETWEEN ?1 AND ?1 || '~' ORDER BY rowid DESC LIMIT -1 OFFSET ?2)",
                (_CRATE, _CRATES_ON_DEVICES),
            )

    def newest(self, count: int) -> list[Headline]:
        """Return the newest `count` receipts, and then a quarter as many cancellations."""
        query = "SELECT item, rank FROM {} ORDER BY serial DESC LIMIT ?"
        return [
            Headline(*row)
            for table, most in (("notices", count), ("cancellations", count // 4))
            for row in self._db.execute(query.format(table), (most,))
        ]

    def add_receipt(self, headline: Headline, notice: Notice) -> None:
        added = self._db.execute(
            "REPLACE INTO notices (item, rank, record) VALUES (?, ?, ?)",
            (*headline, records.pack(notice)),
        )
        self._db.execute("DELETE FROM cancellations WHERE item = ?", (headline.item,))
        self._facts.set(_CRATE + headline.item.hex(), None)
        if not self._keep_all:
            oldest = (added.lastrowid or 0) - KEPT_ON_DEVICES
            self._db.execute("DELETE FROM notices WHERE serial <= ?", (oldest,))

    def add_of_member(self, headline: Headline, notice: Notice, signer: str, kept: int) -> bool:
        """Add a cancellation or a confirmation, and keep only its signer's newest `kept`.

        Says whether it pushed out another.
        """
        query = "SELECT ifnull(max(place), 0) + 1 FROM cancellations WHERE signer = ?"
        (place,) = self._db.execute(query, (signer,)).fetchone()
        self._db.execute(
            "REPLACE INTO cancellations (item, rank, record, signer, place) VALUES (?, ?, ?, ?, ?)",
            (*headline, records.pack(notice), signer, place),
        )
        query = "DELETE FROM cancellations WHERE signer = ? AND place <= ?"
        return self._db.execute(query, (signer, place - kept)).rowcount > 0

    def forget_signer(self, signer: str) -> None:
        self._db.execute("DELETE FROM cancellations WHERE signer = ?", (signer,))

    def forget_confirmations(self, is_shut_out: Callable[[bytes], bool]) -> set[str]:
        """Delete the confirmations of members that are shut out, and return those members' names.

        This goes by the signers' certificates, since a successor has the same name.
        """
        query = "SELECT serial, signer, record FROM cancellations WHERE rank = ?"
        shut = [
            (serial, signer)
            for serial, signer, record in self._db.execute(query, (RECEIPT_RANK,))
            if is_shut_out(records.unpack(Notice, record).document.certificate)
        ]
        serials = [row[:1] for row in shut]
        self._db.executemany("DELETE FROM cancellations WHERE serial = ?", serials)
        return {signer for _, signer in shut}
