"""Running the operator's command for each delivered file, until it succeeds."""

import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from typing import cast

from agent.base.errors import PackmuleError, failing_as, reason
from agent.base.problems import Problem
from agent.base.report_types import ItemReport
from agent.base.values import suggest
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.host import programs
from agent.inbox.folder import Inbox
from agent.inbox.hook_files import HookFiles, is_in_place
from agent.inbox.hook_runs import HookRuns
from agent.inbox.names import unique_key
from agent.storage.index.deliveries import LAST_SERIAL, Delivery, landed
from agent.storage.index.events import Body, Event

# The file's name is not a field: the sender chooses it, and it could pass for an option.
_FIELDS = ("path", "part", "key", "sender", "size", "sha256", "item")
_PLACEHOLDER = re.compile(r"\{(" + "|".join(_FIELDS) + r")\}")
_LOOK_S = 1.0
# While all runs fail, as in an outage, the retries of different files get this far apart.
_LEAST_REST_S, _MOST_REST_S = 0.05, 10.0
_RETRY_SHARE = 1 / 10  # of `hook_timeout`; a retry that has run this long makes way for a new file
_TAIL_BYTES = 300
_AT_ONCE = 500
_GONE = "is no longer in the inbox as it arrived: put it back, and then retry"
NO_HOOK = "no hook is set: set `hook`, and restart the daemon"


class _MadeWayError(Exception):
    pass


class Hooks:
    """The duty of running the hook: one run at a time, and new files before any retry.

    If the hook has been taken away, the runs that are owed wait for it, or to be skipped.
    """

    poll_s = 0.25

    def __init__(self, local: LocalItems, inbox: Inbox) -> None:
        self._local, self._runs, self._files = local, HookRuns(local), HookFiles(inbox)
        program, *arguments = local.config.hook or ("",)
        if program and (mistake := _mistake(program, arguments)):
            if local.is_gateway:
                raise PackmuleError.of(mistake)
            local.problems.note("hook", mistake)  # a device must start, whatever is wrong
        filled = any(map(_PLACEHOLDER.search, arguments))
        self._program, self._arguments = program, arguments if filled else [*arguments, "{path}"]
        self._rest_s = self._rested_at_s = 0.0

    def work(self, steps: Steps) -> float:
        now_s = self._local.clock.running_s
        if not self._program:
            return math.inf
        while "inbox" not in self._local.problems and (event := steps.attempt(self._runs.next_due)):
            if event.failures and now_s() < self._rested_at_s:
                break
            failure = self._execute(steps, event)
            self._rest_s = min(2 * self._rest_s or _LEAST_REST_S, _MOST_REST_S) if failure else 0.0
            self._rested_at_s = now_s() + self._rest_s
            # A failing store must not make the hook run again and again.
            while (ended := steps.attempt(self._runs.conclude, event, failure)) is None:
                steps.check_running()
                steps.pause(_LOOK_S)
            for item_id in ended:
                self._files.release(item_id)
        return math.inf if steps.attempt(self._runs.is_idle) else _LOOK_S

    def retry(self, steps: Steps, ids: list[str] | None) -> int:
        """Run the hook again for these deliveries, or for all that failed. Returns how many."""

        def retry(rows: list[Delivery]) -> int:
            for report in (row.report for row in rows if not row.is_owed):
                with failing_as(f"cannot read {report['path']}"):
                    if not is_in_place(report):
                        raise PackmuleError(f"{landed(report)} {_GONE}")
            steps.call(self._runs.retry, rows)
            return len(rows)

        if not self._program:
            raise PackmuleError(NO_HOOK)
        return self._for_each(steps, ids, retry)

    def skip(self, steps: Steps, ids: list[str] | None) -> int:
        """Give up these runs, or all that failed. Returns how many."""

        def skip(rows: list[Delivery]) -> int:
            for item_id in (ended := steps.call(self._runs.skip, rows)):
                self._files.release(item_id)
            return len(ended)

        return self._for_each(steps, ids, skip)

    def _for_each(
        self, steps: Steps, ids: list[str] | None, action: Callable[[list[Delivery]], int]
    ) -> int:
        if ids is not None:
            return action(steps.call(self._runs.named, ids))
        count, before = 0, LAST_SERIAL
        while rows := steps.call(self._runs.failed, _AT_ONCE, before):
            count, before = count + action(rows), rows[-1].serial
        return count

    def _execute(self, steps: Steps, event: Event) -> str:
        """Run the hook once. Returns what went wrong, or an empty string."""
        item_id, clock = event.body["item"], self._local.clock
        report = cast(ItemReport, event.body | {"id": item_id})
        patience_s = _RETRY_SHARE * self._local.config.hook_timeout_s
        make_way_at_s = clock.running_s() + patience_s if event.failures else math.inf

        def check_running() -> None:
            steps.check_running()
            if clock.running_s() > make_way_at_s and steps.attempt(self._runs.has_first_run):
                raise _MadeWayError

        needs_part = any("{part}" in word for word in self._arguments)
        try:
            with self._files.lent(item_id, report, needs_part) as (path, offset, part):
                body = event.body | {"path": str(path), "offset": offset, "key": unique_key(report)}
                is_missing = not part.exists()
                failure = self._run(body, body | {"part": part}, check_running)
        except _MadeWayError:
            return "it was slow, and was stopped to let a new file go first"
        except OSError as error:
            return f"cannot give it its file: {reason(error)}"
        return f"its file is gone: {failure}" if failure and is_missing else failure

    def _run(self, body: Body, fields: Body, check_running: Callable[[], object]) -> str:
        words = [_PLACEHOLDER.sub(lambda m: str(fields[m[1]]), word) for word in self._arguments]
        command, timeout_s = [self._program, *words], self._local.config.hook_timeout_s
        try:
            # These are files, since a pipe would stay open for as long as any child of the hook
            # lives.
            with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as said:
                given.write(json.dumps(body).encode() + b"\n")
                given.seek(0)
                code = programs.run(command, timeout_s, check_running, given, said)
                said.seek(max(said.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
                last_line = said.read().decode(errors="replace").strip().rpartition("\n")[2]
        except OSError as error:
            return f"cannot run {self._program}: {reason(error)}"
        if code is None:
            return f"it was stopped after {timeout_s:g} s"
        return f"exit status {code}{last_line and ': '}{last_line}" if code else ""


def _mistake(program: str, arguments: list[str]) -> Problem | None:
    if not shutil.which(program):
        cure = "check its path and mode; arguments go in the configuration file, as a list"
        return Problem("hook", f"the hook {program!r} is not a program that can be run", cure)
    for word in arguments:
        if (lone := re.fullmatch(r"\{(\w+)\}", word)) and lone[1] not in _FIELDS:
            return Problem("hook", f"the hook cannot use {word}", suggest(lone[1], _FIELDS))
    return None
