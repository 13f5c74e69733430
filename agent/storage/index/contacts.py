"""The log of a node's contacts, dated, so that the logs of a fleet merge into one trace."""

import sqlite3

_KEPT = 200_000
_CLOCK_STEP_S = 1.0


class ContactLog:
    """The table of a node's latest contacts.

    Each row keeps the node's own times, and what to add to them to get the date. Only the engine's
    thread may touch it.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._offset_s = 0.0
        (self._earlier_runs,) = db.execute("SELECT ifnull(max(serial), 0) FROM contacts").fetchone()

    def date(self, offset_s: float) -> None:
        """Set what to add to this run's times to get the date.

        A device that woke in 1970 learns the date later, and with it the dates of this run's
        contacts.
        """
        if abs(offset_s - self._offset_s) > _CLOCK_STEP_S:
            self._offset_s = offset_s
            query = "UPDATE contacts SET offset_s = ? WHERE serial > ?"
            self._db.execute(query, (offset_s, self._earlier_runs))

    def begin(self, peer: str, now: float) -> int:
        """Add a contact, and return the number with which to extend it."""
        query = "INSERT INTO contacts (peer, began, ended, offset_s) VALUES (?, ?, ?, ?)"
        serial = self._db.execute(query, (peer, now, now, self._offset_s)).lastrowid or 0
        self._db.execute("DELETE FROM contacts WHERE serial <= ?", (serial - _KEPT,))
        return serial

    def extend(self, serial: int, heard_at: float) -> None:
        self._db.execute("UPDATE contacts SET ended = ? WHERE serial = ?", (heard_at, serial))

    def latest(self) -> float:
        return float(self._db.execute("SELECT ifnull(max(ended), 0) FROM contacts").fetchone()[0])

    def rows(self) -> list[tuple[str, float, float]]:
        """Return each contact's peer, start and end, in seconds since 1970."""
        return self._db.execute(
            "SELECT peer, round(began + offset_s, 3), round(ended + offset_s, 3) "
            "FROM contacts ORDER BY serial"
        ).fetchall()
