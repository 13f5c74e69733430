"""The last report on each item that is over, for `status`."""

import json
import sqlite3

from agent.base.report_types import ItemReport

_KEPT = 20_000


class History:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, report: ItemReport) -> None:
        query = "REPLACE INTO history (id, report) VALUES (?, ?)"
        added = self._db.execute(query, (report["id"], json.dumps(report)))
        self._db.execute("DELETE FROM history WHERE serial <= ?", ((added.lastrowid or 0) - _KEPT,))

    def set_problem(self, item_id: str, problem: str | None) -> None:
        """The report stays in its place."""
        for report in self.find(item_id):
            text = json.dumps(report | {"problem": problem})
            self._db.execute("UPDATE history SET report = ? WHERE id = ?", (text, item_id))

    def deliveries(self, count: int, before: int = 2**62) -> list[tuple[int, ItemReport]]:
        """Of files put in this node's inbox, with their serial numbers, newest first."""
        query = (
            "SELECT serial, report FROM history WHERE serial < ? "
            "AND json_extract(report, '$.path') IS NOT NULL ORDER BY serial DESC LIMIT ?"
        )
        return [(n, json.loads(text)) for n, text in self._db.execute(query, (before, count))]

    def troubled(self, count: int) -> list[ItemReport]:
        """The latest reports that have a problem, without decoding all the others."""
        query = "SELECT report FROM history WHERE NOT instr(report, ?) ORDER BY serial DESC LIMIT ?"
        return [json.loads(text) for (text,) in self._db.execute(query, ('"problem": null', count))]

    def find(self, prefix: str = "") -> list[ItemReport]:
        """Reports whose id begins with these hex digits, oldest first."""
        query = "SELECT report FROM history WHERE id >= ? AND id < ? ORDER BY serial"
        return [json.loads(text) for (text,) in self._db.execute(query, (prefix, prefix + "~"))]
