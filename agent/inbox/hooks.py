"""Running the operator's command for each delivered file, until it succeeds."""

import json
import logging
import math
import os
import re
import shutil
import tempfile

from agent.base.errors import PackmuleError, reason
from agent.base.problems import Problem
from agent.base.values import suggest
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.engine.reports import problems
from agent.host import programs
from agent.inbox.events import HOOK
from agent.storage.index.events import Body, Event

# The file's name is not a field: the sender chooses it, and it could pass for an option.
_FIELDS = ("path", "sender", "size", "sha256", "item")
_PLACEHOLDER = re.compile(r"\{(" + "|".join(_FIELDS) + r")\}")
_FIRST_RETRY_S = 1.0
_LAST_RETRY_S = 600.0
_TAIL_BYTES = 300

log = logging.getLogger(__name__)


class Hooks:
    """The duty of running the hook: one run at a time, the oldest first.

    A run that waits for its retry holds up no other.
    """

    poll_s = 0.25

    def __init__(self, local: LocalItems) -> None:
        self._local = local
        program, *arguments = local.config.hook
        if mistake := _mistake(program, arguments):
            if local.is_gateway:
                raise PackmuleError.of(mistake)
            local.problems.note("hook", mistake)  # a device must start, whatever is wrong
        filled = any(map(_PLACEHOLDER.search, arguments))
        self._program, self._arguments = program, arguments if filled else [*arguments, "{path}"]

    def work(self, steps: Steps) -> float:
        local = self._local
        while due := steps.attempt(lambda: local.index.events.due(HOOK, local.now())):
            failure = self._execute(steps, (event := due[0]).body)
            # A failing store must not make the hook run again and again.
            while not steps.attempt(self._conclude, event, failure):
                steps.check_running()
                steps.pause(_FIRST_RETRY_S)
        is_idle = steps.attempt(lambda: local.index.events.count(HOOK)) == 0
        return math.inf if is_idle else _FIRST_RETRY_S

    def _execute(self, steps: Steps, body: Body) -> str:
        """Run the hook once. Returns what went wrong, or an empty string."""
        arguments = [_PLACEHOLDER.sub(lambda m: str(body[m[1]]), word) for word in self._arguments]
        command, timeout_s = [self._program, *arguments], self._local.config.hook_timeout_s
        try:
            # These are files, since a pipe would stay open for as long as any child of the hook
            # lives.
            with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as said:
                given.write(json.dumps(body).encode() + b"\n")
                given.seek(0)
                code = programs.run(command, timeout_s, steps.check_running, given, said)
                said.seek(max(said.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
                last_line = said.read().decode(errors="replace").strip().rpartition("\n")[2]
        except OSError as error:
            return f"cannot run {self._program}: {reason(error)}"
        if code is None:
            return f"it was stopped after {timeout_s:g} s"
        return f"exit status {code}{last_line and ': '}{last_line}" if code else ""

    def _conclude(self, event: Event, failure: str) -> bool:
        local, path, attempts = self._local, event.body["path"], event.failures + 1
        if failure:
            local.tallies.totals["hook_failures"] += 1
        else:
            local.problems.note("hook", None)
        if failure and attempts < local.config.hook_attempts:
            pause_s = min(_FIRST_RETRY_S * 2 ** min(event.failures, 20), _LAST_RETRY_S)
            local.index.events.postpone(event.serial, local.now() + pause_s)
            cause = f"the hook failed, and will be tried again: {failure}"
            log.warning("%s (again in %g s)", problems.of_hook(cause).about(path), pause_s)
        else:
            local.index.events.remove(event.serial)
            cause = failure and f"the hook was given up after {attempts} attempts: {failure}"
            if cause:
                log.error("%s", problems.of_hook(cause).about(path))
        if failure or event.failures:
            local.index.history.set_problem(event.body["item"], cause or None)
        if not local.is_collector:
            local.hook_failures.note(event.body["name"], cause)
        return True


def _mistake(program: str, arguments: list[str]) -> Problem | None:
    if not shutil.which(program):
        cure = "check its path and mode; arguments go in the configuration file, as a list"
        return Problem("hook", f"the hook {program!r} is not a program that can be run", cure)
    for word in arguments:
        if (lone := re.fullmatch(r"\{(\w+)\}", word)) and lone[1] not in _FIELDS:
            return Problem("hook", f"the hook cannot use {word}", suggest(lone[1], _FIELDS))
    return None
