"""The last report on each item that is over, for `status`."""

import json
import sqlite3
from typing import Any

Report = dict[str, Any]

_KEPT = 20_000


class History:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, report: Report) -> None:
        added = self._db.execute(
            "REPLACE INTO history (id, report) VALUES (?, ?)", (report["id"], json.dumps(report))
        )
        self._db.execute("DELETE FROM history WHERE serial <= ?", ((added.lastrowid or 0) - _KEPT,))

    def find(self, prefix: str = "") -> list[Report]:
        """Reports whose id begins with these hex digits, oldest first."""
        query = "SELECT report FROM history WHERE id >= ? AND id < ? ORDER BY serial"
        return [json.loads(text) for (text,) in self._db.execute(query, (prefix, prefix + "~"))]
