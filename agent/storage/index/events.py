"""Events that wait to be passed on. They are committed together with what they tell of."""

import json
import sqlite3
from typing import Any, NamedTuple

Body = dict[str, Any]


class Event(NamedTuple):
    serial: int
    body: Body
    failures: int


class EventQueue:
    """A queue of events for each channel, such as the broker or the delivery hook.

    A channel has at most one event on each subject, and it stays until it is removed or replaced.
    Only the engine's thread may touch the queues.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, channel: str, subject: str, body: Body) -> None:
        """Queue an event, in place of any on the same subject that still waits."""
        query = "REPLACE INTO events (channel, subject, body) VALUES (?, ?, ?)"
        self._db.execute(query, (channel, subject, json.dumps(body)))

    def due(self, channel: str, now: float, after: int = 0, most: int = 1) -> list[Event]:
        """Return the due events, oldest first, but those that never failed before any that did."""
        rows = self._db.execute(
            "SELECT serial, body, failures FROM events "
            "WHERE channel = ? AND serial > ? AND due <= ? ORDER BY due, serial LIMIT ?",
            (channel, after, now, most),
        )
        return [Event(serial, json.loads(body), failures) for serial, body, failures in rows]

    def postpone(self, serial: int, due: float) -> None:
        query = "UPDATE events SET failures = failures + 1, due = ? WHERE serial = ?"
        self._db.execute(query, (due, serial))

    def remove(self, *serials: int) -> None:
        self._db.executemany("DELETE FROM events WHERE serial = ?", [(n,) for n in serials])

    def withdraw(self, channel: str, subject: str) -> None:
        self._db.execute("DELETE FROM events WHERE channel = ? AND subject = ?", (channel, subject))

    def has(self, serial: int) -> bool:
        return bool(self._db.execute("SELECT 1 FROM events WHERE serial = ?", (serial,)).fetchone())

    def has_subject(self, channel: str, subject: str) -> bool:
        query = "SELECT 1 FROM events WHERE channel = ? AND subject = ?"
        return bool(self._db.execute(query, (channel, subject)).fetchone())

    def count(self, channel: str) -> int:
        query = "SELECT count(*) FROM events WHERE channel = ?"
        return int(self._db.execute(query, (channel,)).fetchone()[0])
