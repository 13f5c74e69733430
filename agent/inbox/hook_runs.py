"""Which runs of the hook are owed, and what has come of them. This is for the engine's thread."""

import logging
import math
import re
from pathlib import PurePath

from agent.base.bundles import is_bundle
from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.report_types import HookState, ItemReport
from agent.engine.local_items import LocalItems
from agent.engine.reports import problems
from agent.inbox import events
from agent.inbox.events import HOOK
from agent.storage.index.deliveries import LAST_SERIAL, Delivery, Search
from agent.storage.index.events import Event

_FIRST_RETRY_S = 1.0
_LAST_RETRY_S, _LAST_RETRY_ON_BATTERY_S = 600.0, 3600.0
_MOST_LISTED = 64
_TAKEN_AWAY = Problem(
    "hook",
    "runs of the hook are owed, but no hook is set",
    "set `hook` and restart the daemon, or give them up with `packmule hook skip`",
)

log = logging.getLogger(__name__)


class HookRuns:
    """Keeps the queue of runs, and the record of each delivery's hook, in step.

    A run is owed from its file's receipt until it succeeds or is skipped. It stays in the queue
    for all that time, unless `hook_attempts` sets a limit. Only the engine's thread may touch it.
    """

    def __init__(self, local: LocalItems) -> None:
        self._local, self._index = local, local.index
        self._caught_up_with: int | None = None  # the opening of the index
        self._show_failures()

    def next_due(self) -> Event | None:
        """Return the oldest first run, or else the retry that has been due longest."""
        if self._caught_up_with != self._index.openings:
            for row in self._index.deliveries.unqueued():
                events.queue_hook(self._local, row.report)
            self._skip_outdated()
            self._show_failures()
            self._caught_up_with = self._index.openings
        return next(iter(self._index.events.due(HOOK, self._local.now())), None)

    def has_first_run(self) -> bool:
        return bool(self._index.events.due(HOOK, 0.0))

    def is_idle(self) -> bool:
        return not self._index.events.due(HOOK, math.inf)

    def conclude(self, event: Event, failure: str) -> list[str]:
        """Record how a run ended. Returns the ids of the deliveries that are owed no more."""
        local, item_id, attempts = self._local, event.body["item"], event.failures + 1
        if not failure:
            local.problems.note("hook", None)
            return [self._end(item_id, "ok"), *self._skip_outdated()]
        local.tallies.totals["hook_failures"] += 1
        if not self._index.events.has(event.serial):  # it was retried or skipped as it ran
            return []
        if attempts < (local.config.hook_attempts or math.inf):
            most_s = _LAST_RETRY_S if local.is_collector else _LAST_RETRY_ON_BATTERY_S
            pause_s = min(_FIRST_RETRY_S * 2 ** min(event.failures, 20), most_s)
            self._index.events.postpone(event.serial, local.now() + pause_s)
            cause = f"the hook failed, and will be tried again: {failure}"
        else:
            self._index.events.remove(event.serial)
            cause = f"the hook was given up after {attempts} attempts: {failure}"
        log.warning("%s: %s", event.body["path"], cause)
        self._set(item_id, "failed", cause)
        self._show_failures()
        return []

    def named(self, texts: list[str]) -> list[Delivery]:
        """Return the deliveries with these ids. A log's last part stands for its whole file.

        So it brings the parts whose runs are owed, or all the parts if none is.
        """
        record, found = self._index.deliveries, dict[str, Delivery]()
        for text in texts:
            prefix = text.strip().lower()
            rows = record.beginning(prefix, 2) if re.fullmatch("[0-9a-f]{1,32}", prefix) else []
            if not rows:
                cure = "see `packmule deliveries`"
                raise PackmuleError(f"no delivery has the id {text[:40]!r}: {cure}")
            if len({row.report["id"] for row in rows}) > 1:
                raise PackmuleError(f"several ids begin {prefix}: give more digits")
            report = rows[-1].report
            if events.is_of_revoked_key(report):
                raise PackmuleError(f"{prefix} came from a revoked key, so no hook runs for it")
            others = []
            if "offset" in report and not record.is_continued(rows[-1].serial):
                others = record.owed_at(report["path"]) or record.parts_up_to(rows[-1])
            found |= {row.report["id"]: row for row in (*others, rows[-1])}
        return sorted(found.values())

    def failed(self, most: int, before: int = LAST_SERIAL) -> list[Delivery]:
        return self._index.deliveries.failed(most, before)

    def retry(self, rows: list[Delivery]) -> None:
        """Queue the runs as first runs. A failure stays one until its run succeeds."""
        self._index.card.require_writable()
        for _, state, report in sorted(rows):
            events.queue_hook(self._local, report)
            if state != "failed":
                self._set(report["id"], "pending", None)

    def skip(self, rows: list[Delivery]) -> list[str]:
        """Returns the ids of those that were owed."""
        self._index.card.require_writable()
        return [self._end(row.report["id"], "skipped") for row in rows if row.is_owed]

    def _skip_outdated(self) -> list[str]:
        """On a device, give up each failed run whose file a later one has taken the place of.

        An old schedule, or an old release, must not be applied over a newer one.
        """
        record, outdated = self._index.deliveries, []
        failed = [] if self._local.is_collector else record.failed(_MOST_LISTED)
        if failed:
            later = record.search(Search(after=failed[-1].serial, limit=LAST_SERIAL))
            done = {
                _subject(row.report): row.serial
                for row in reversed(later)
                if row.hook in ("ok", None)
            }
            outdated = [row for row in failed if done.get(_subject(row.report), 0) > row.serial]
        return [self._end(row.report["id"], "skipped") for row in outdated]

    def _end(self, item_id: str, state: HookState) -> str:
        self._index.events.withdraw(HOOK, events.subject_of(item_id))
        self._set(item_id, state, None)
        self._show_failures()
        return item_id

    def _set(self, item_id: str, state: HookState, cause: str | None) -> None:
        self._index.deliveries.set_hook(item_id, state, cause)
        self._index.history.set_problem(item_id, cause)

    def _show_failures(self) -> None:
        """The collector has one problem for them all. A device lists each in its report."""
        problem, record = None, self._index.deliveries
        if not self._local.config.hook and record.has_owed():
            problem = _TAKEN_AWAY
        elif self._local.is_collector and (latest := record.failed(1)):
            report, others = latest[0].report, record.count_failed() - 1
            name = report["name"] + (f" (and {others:,} more)" if others else "")
            problem = problems.of_hook(report["problem"] or "").about(name)
        self._local.problems.note("runs of the hook", problem)


def is_owed(local: LocalItems, item_id: str) -> bool:
    is_queued = local.index.events.has_subject(HOOK, events.subject_of(item_id))
    return is_queued or any(row.is_owed for row in local.index.deliveries.beginning(item_id, 2))


def _subject(report: ItemReport) -> str:
    """All bundles are of one subject, since any that installs mends those before it."""
    return "" if is_bundle(PurePath(report["name"])) else report["name"]
