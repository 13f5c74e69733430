"""The duty of reading the file of numbers that the `vitals` setting names."""

import json
import math
import os
import stat
import threading
from pathlib import Path

from agent.base.errors import reason
from agent.base.problems import Problem
from agent.base.text import decode_file
from agent.config.tables import VITAL_NAME
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.host import disk
from agent.protocol.bulletins import MAX_VITAL, MAX_VITALS
from agent.storage.index.sent import Stamp

_MOST_BYTES = 16_384
_WRITING_S = 2.0  # a file may look malformed for this long, while it is being written
_COMING_S = 300.0  # how long after a start the user's program may take to make the file
_FORM = f'have it hold up to {MAX_VITALS} numbers as JSON, such as {{"battery_v": 12.4}}'
_PLACE = "check the program that writes it, and keep it where the daemon may read, as in /run"


class VitalsFile:
    """Reads the file whenever it changes. A carrier's thread may have it read too."""

    poll_s = 1.0

    def __init__(self, local: LocalItems, path: Path) -> None:
        self._local, self._path = local, path
        self._reading = threading.Lock()
        self._stamp: Stamp | None = None
        self._fault, self._faulty_since_s = "", math.inf
        self._started_s = local.clock.running_s()

    def work(self, steps: Steps, is_visit: bool = False) -> float:
        """At a visit there is no time to wait and see whether a fault lasts."""
        with self._reading:
            now_s = self._local.clock.running_s()
            try:
                self._read(steps)
                cause, cure, due_s = self._fault, _FORM, self._faulty_since_s + _WRITING_S
                due_s = now_s if is_visit or not cause else due_s
            except OSError as error:
                cause, cure, due_s = f"cannot read it: {reason(error)}", _PLACE, now_s
                vitals, is_missing = self._local.vitals, isinstance(error, FileNotFoundError)
                if is_missing and vitals.by_name and vitals.starts_unread <= 1:
                    due_s = self._started_s + _COMING_S
            if now_s < due_s:
                return due_s - now_s
            found = [Problem("vitals", cause, cure).about(self._path)] if cause else []
            self._local.problems.of_duties["vitals"] = found
            self._local.problems.heard.add("vitals")
            return math.inf

    def _read(self, steps: Steps) -> None:
        with disk.opened(self._path, os.O_RDONLY | os.O_NONBLOCK) as fd:
            if (stamp := Stamp.of(status := os.fstat(fd))) == self._stamp:
                return
            data = os.read(fd, _MOST_BYTES + 1) if stat.S_ISREG(status.st_mode) else b""
        values, fault = parse(data)
        if fault and not self._fault:
            self._faulty_since_s = self._local.clock.running_s()
        self._stamp, self._fault = stamp, fault
        if values:
            steps.attempt(self._local.vitals.note, values)


def parse(data: bytes) -> tuple[dict[str, float], str]:
    """Return the numbers that can be used, and what is wrong with the rest."""
    if len(data) > _MOST_BYTES:
        return {}, f"it has over {_MOST_BYTES} bytes"
    try:
        table = json.loads(decode_file(data), parse_int=float)
    except (ValueError, RecursionError) as error:
        return {}, f"it is not JSON ({error})" if data.strip() else "it is empty"
    if not isinstance(table, dict) or not table:
        return {}, "it holds no names with numbers"
    values, faults = dict[str, float](), list[str]()
    for name, value in table.items():
        if not VITAL_NAME.fullmatch(name):
            faults.append(f"the name {name[:40]!a} is not 1 to 32 of A-Z, 0-9, . _ -")
        elif not isinstance(value, float | bool) or not abs(value) <= MAX_VITAL:
            faults.append(f"{name} is not a number")
        elif len(values) < MAX_VITALS:
            values[name] = float(value)
        else:
            faults.append(f"it has over {MAX_VITALS} numbers, so {name} is left out")
    return values, faults[0] if faults else ""
