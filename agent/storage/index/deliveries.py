"""The record of every file that this node has put in its inbox."""

import contextlib
import datetime
import enum
import json
import sqlite3
import unicodedata
from typing import NamedTuple

from agent.base.report_types import HookState, ItemReport

LAST_SERIAL = 2**62
_QUEUED = "EXISTS (SELECT 1 FROM events WHERE channel = 'hook' AND subject = id || '/delivered')"
# This is spelled as in the table's index, or SQLite would not use that.
OWED = "hook IN ('pending', 'failed')"


class _Standing(enum.IntEnum):
    CURRENT = 0
    CONTINUED = 1  # a later part of the same log has a checksum that covers this one
    REPLACED = 2  # the file was taken away, and a later one has got its path


class Delivery(NamedTuple):
    serial: int
    hook: HookState | None  # None if no hook was to run, or if an earlier release ran it
    report: ItemReport

    @property
    def is_owed(self) -> bool:
        return self.hook in ("pending", "failed")


class Search(NamedTuple):
    """Which deliveries are wanted. Letter case is ignored."""

    name: str = ""  # any part of `sender/name`, in which `*` and `?` are wildcards
    device: str = ""
    since_s: float | None = None  # a date
    after: int = 0  # these two are serials
    before: int = LAST_SERIAL
    limit: int = 100
    oldest_first: bool = False
    whole_logs: bool = False  # a log's file is found once, by its latest part


class Deliveries:
    """The table of deliveries, in the order in which they were made, with how each hook ran.

    A row is committed with its receipt, and the collector never deletes one. Only the engine's
    thread may touch it.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(
        self, report: ItemReport, hook: HookState | None, crate: bytes = b"", serial: int = 0
    ) -> None:
        """The row gets `serial` if that is above all others, and otherwise the next."""
        path, offset = _storable(report["path"]), report.get("offset")
        if offset is None or report.get("log_sha256"):
            standing = _Standing.CONTINUED if offset else _Standing.REPLACED
            query = "UPDATE deliveries SET standing = ? WHERE path = ? AND standing = 0"
            self._db.execute(query, (standing, path))
        kept = {key: value for key, value in report.items() if key != "account"}
        names = _folded("\n".join({f"{report['sender']}/{report['name']}": 0, landed(report): 0}))
        serial = max(serial, self.last_serial() + 1)
        searched = report["sender"], names, _date_s(report), _Standing.CURRENT
        row = serial, report["id"], crate.hex() or None, path, *searched, hook, json.dumps(kept)
        self._db.execute("INSERT INTO deliveries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def catch_up(self) -> None:
        """Add what only the history has: an earlier release delivered it, or its row was lost."""
        missing = self._db.execute(
            f"SELECT serial, report, {_QUEUED} FROM history "
            """WHERE instr(report, '"path": "') AND id NOT IN (SELECT id FROM deliveries) """
            "ORDER BY serial"
        )
        for serial, text, is_queued in missing:
            report: ItemReport = json.loads(text)
            if report.get("offset") == 0:
                report.setdefault("log_sha256", report["sha256"])
            hook: HookState | None = "pending" if is_queued else None
            if "path" in report:
                self.add(report, "failed" if report["problem"] else hook, serial=serial)

    def last_serial(self) -> int:
        return int(self._db.execute("SELECT ifnull(max(serial), 0) FROM deliveries").fetchone()[0])

    def search(self, wanted: Search) -> list[Delivery]:
        """This reads only a narrow index, so it is quick even when nothing matches."""
        name = _folded(wanted.name)
        is_pattern = "*" in name or "?" in name
        tests = {
            "serial > ?": wanted.after,
            "serial < ?": wanted.before,
            "names GLOB ?": f"*{name.replace('[', '[[]')}*" if is_pattern else None,
            "instr(names, ?)": name if name and not is_pattern else None,
            "sender = ? COLLATE NOCASE": _storable(wanted.device) or None,
            "date_s >= ?": wanted.since_s,
            "standing != ?": _Standing.CONTINUED if wanted.whole_logs else None,
        }
        given = {test: value for test, value in tests.items() if value is not None}
        order = f"ORDER BY serial {'ASC' if wanted.oldest_first else 'DESC'}"
        serials = f"SELECT serial FROM deliveries INDEXED BY to_search WHERE {' AND '.join(given)}"
        condition = f"serial IN ({serials} {order} LIMIT ?) {order}"
        return self._where(condition, *given.values(), wanted.limit)

    def beginning(self, prefix: str, most: int) -> list[Delivery]:
        """Return the deliveries whose ids begin with these hex digits."""
        return self._where("id BETWEEN ?1 AND ?1 || '~' LIMIT ?2", prefix, most)

    def paths_of(self, item_id: bytes) -> list[tuple[int, str]]:
        """Return where an item's file landed, or each of a crate's, with the serials."""
        query = "SELECT serial, path FROM deliveries WHERE id = ?1 OR crate = ?1 ORDER BY serial"
        return self._db.execute(query, (item_id.hex(),)).fetchall()

    def is_replaced(self, serial: int) -> bool:
        return self._stands(serial, _Standing.REPLACED)

    def is_continued(self, serial: int) -> bool:
        return self._stands(serial, _Standing.CONTINUED)

    def owed_at(self, path: str) -> list[Delivery]:
        """Return the deliveries to this path whose hooks have yet to succeed."""
        return self._where(f"{OWED} AND path = ?", _storable(path))

    def skipped_at(self, path: str) -> list[Delivery]:
        return self._where("hook = 'skipped' AND path = ?", _storable(path))

    def has_owed(self) -> bool:
        return bool(self._where(f"{OWED} LIMIT 1", index="owed"))

    def parts_up_to(self, last: Delivery) -> list[Delivery]:
        """Return the parts that a log's file had once this part was in it, the latest first."""
        parts, path = list[Delivery](), last.report["path"]
        wanted = Search(landed(last.report), before=last.serial + 1, limit=LAST_SERIAL)
        for row in (row for row in self.search(wanted) if row.report["path"] == path):
            parts.append(row)
            if not row.report.get("offset"):
                break
        return parts

    def failed(self, most: int, before: int = LAST_SERIAL) -> list[Delivery]:
        """Return the deliveries whose hooks failed at their last run, newest first."""
        condition = "hook = 'failed' AND serial < ? ORDER BY serial DESC LIMIT ?"
        return self._where(condition, before, most, index="failed")

    def unqueued(self) -> list[Delivery]:
        """Return the deliveries whose first runs have been lost from the queue, with an index."""
        return self._where(f"{OWED} AND hook = 'pending' AND NOT {_QUEUED}", index="owed")

    def count_failed(self) -> int:
        query = "SELECT count(*) FROM deliveries INDEXED BY failed WHERE hook = 'failed'"
        return int(self._db.execute(query).fetchone()[0])

    def set_hook(self, item_id: str, state: HookState, problem: str | None) -> None:
        for serial, _, report in self._where("id = ?", item_id):
            query = "UPDATE deliveries SET hook = ?, report = ? WHERE serial = ?"
            self._db.execute(query, (state, json.dumps(report | {"problem": problem}), serial))

    def _stands(self, serial: int, standing: _Standing) -> bool:
        query = "SELECT 1 FROM deliveries WHERE serial = ? AND standing = ?"
        return self._db.execute(query, (serial, standing)).fetchone() is not None

    def _where(self, condition: str, *values: object, index: str = "") -> list[Delivery]:
        table = f"deliveries INDEXED BY {index}" if index else "deliveries"
        query = f"SELECT serial, hook, report FROM {table} WHERE {condition}"
        rows = self._db.execute(query, values)
        return [Delivery(serial, hook, json.loads(text)) for serial, hook, text in rows]


def landed(report: ItemReport) -> str:
    """Return a delivered file's path below the inbox, wherever that was at the time."""
    if "landed" in report:
        return report["landed"]
    depth = sum(part not in ("", ".", "..") for part in report["name"].split("/"))
    return "/".join(report["path"].split("/")[-max(depth, 1) - 1 :])


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", _storable(text).replace("\0", " ").casefold())


def _date_s(report: ItemReport) -> float:
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(report.get("time", "")).timestamp()
    return 0.0
