"""The record of deliveries, as `packmule deliveries` and the API show it."""

from typing import cast

from agent.base.report_types import DeliveryReport
from agent.engine import reports
from agent.engine.local_items import LocalItems
from agent.inbox import events
from agent.inbox.names import unique_key
from agent.storage.index.deliveries import Deliveries, Delivery, Search, landed

MOST_AT_ONCE = 1000


def deliveries(local: LocalItems, wanted: Search) -> list[DeliveryReport]:
    """This is for the engine's thread."""
    record = local.index.deliveries
    found = record.search(wanted._replace(limit=min(wanted.limit, MOST_AT_ONCE)))
    return [_shown(record, row, wanted.whole_logs) for row in found]


def _shown(record: Deliveries, row: Delivery, whole_logs: bool) -> DeliveryReport:
    serial, hook, report = row
    key, path = unique_key(report), report["path"]
    if whole_logs and (sha256 := report.get("log_sha256")):
        report = report | {"size": report["offset"] + report["size"], "sha256": sha256, "offset": 0}
        owed = [part for part in record.owed_at(path) if part.serial <= serial]
        if worst := min(owed, key=lambda part: part.hook != "failed", default=None):
            hook, report["problem"] = worst.hook, worst.report["problem"]
        elif any(p.report.get("log") == report.get("log") for p in record.skipped_at(path)):
            hook = "skipped"
    more = {
        "landed": landed(report),
        "serial": serial,
        "hook": hook,
        "key": key,
        "revoked": events.is_of_revoked_key(report),
        "replaced": record.is_replaced(serial),
    }
    return cast(DeliveryReport, {**reports.plain(report), **more})
