"""The last report on each item that is over, for `status`."""

import json
import sqlite3

from agent.base.report_types import ItemReport

_KEPT = 20_000


class History:
    """The table of the reports on items that are over, in the order in which they were added.

    An item has at most one report, and only the newest 20,000 are kept. Only the engine's thread
    may touch it.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, report: ItemReport) -> None:
        query = "REPLACE INTO history (id, report) VALUES (?, ?)"
        added = self._db.execute(query, (report["id"], json.dumps(report)))
        self._db.execute("DELETE FROM history WHERE serial <= ?", ((added.lastrowid or 0) - _KEPT,))

    def has_any(self) -> bool:
        return self._db.execute("SELECT 1 FROM history LIMIT 1").fetchone() is not None

    def has_delivered(self, sender: str, name: str, sha256: bytes) -> bool:
        query, wanted = "SELECT report FROM history WHERE instr(report, ?)", (sender, name)
        reports = (json.loads(text) for (text,) in self._db.execute(query, (sha256.hex(),)))
        return any((r["sender"], r["name"]) == wanted for r in reports if r["state"] == "delivered")

    def set_problem(self, item_id: str, problem: str | None) -> None:
        """Change the problem in an item's report, which keeps its place in the order."""
        for report in self.find(item_id):
            if report["problem"] == problem:
                continue
            text = json.dumps(report | {"problem": problem})
            self._db.execute("UPDATE history SET report = ? WHERE id = ?", (text, item_id))

    def sent_down(self, count: int) -> list[ItemReport]:
        """Return the latest reports on items for devices, newest first."""
        query = """SELECT report FROM history WHERE instr(report, '"delivered_to": [') """
        rows = self._db.execute(f"{query} ORDER BY serial DESC LIMIT ?", (count,))
        return [json.loads(text) for (text,) in rows]

    def find(self, prefix: str = "") -> list[ItemReport]:
        """Return the reports whose ids begin with these hex digits, oldest first."""
        query = "SELECT report FROM history WHERE id >= ? AND id < ? ORDER BY serial"
        return [json.loads(text) for (text,) in self._db.execute(query, (prefix, prefix + "~"))]
