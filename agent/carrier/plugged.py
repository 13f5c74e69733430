"""The duty of serving sticks as the host mounts them, and of saying how that went."""

import contextlib
import logging
import math
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from agent.base.errors import PackmuleError, reason
from agent.base.problems import Problem
from agent.carrier.desk import CarrierDesk
from agent.carrier.medium import Stick, folder_name
from agent.engine.duty import Steps
from agent.engine.node import Node
from agent.host import programs

_AGAIN_S = 5.0  # the least time between two exchanges with a stick that stays in
_SIGNAL_S = 60.0
_DEPTH = 2  # how deep to look for a stick, as in /media/USER/STICK
_CLOSED = Problem(
    "stick",
    "the daemon's user may not look there, so no stick that is mounted in it is served",
    "someone must run `install.sh --sticks` there, which needs no `carry` setting",
)

log = logging.getLogger(__name__)


class PluggedSticks:
    """Serves the sticks under the folders of the `carry` setting that are marked for this fleet.

    A stick that stays in is served again when it, or this node's queue, has changed. This is a
    duty, so it runs beside the engine.
    """

    poll_s = 1.0

    def __init__(self, node: Node, desk: CarrierDesk) -> None:
        self._node, self._desk = node, desk
        # The state in which each stick was last served, and when.
        self._served: dict[Path, tuple[object, float]] = {}
        self._closed: list[Path] = []  # folders that may hold sticks, and cannot be entered
        self._working = threading.Lock()

    def work(self, steps: Steps) -> float:
        with self._working:
            return self._serve_changed(steps)

    def serve_now(self, steps: Steps) -> None:
        """Serve every stick that is in, whenever it was last served. Any thread may call this."""
        with self._working:
            self._served = {}
            if self._node.config.carry:
                self._serve_changed(steps)

    def _serve_changed(self, steps: Steps) -> float:
        node, sticks, due_s = self._node, self._marked(), math.inf
        node.problems.of_duties["carry"] = [_CLOSED.about(place) for place in self._closed]
        self._served = {path: each for path, each in self._served.items() if path in sticks}
        for path, state in sticks.items():
            before, served_at_s = self._served.get(path, (None, -math.inf))
            if before == (state, node.store.counts[node.name]):
                continue
            if (wait_s := served_at_s + _AGAIN_S - node.clock.running_s()) > 0:
                due_s = min(due_s, wait_s)
                continue
            self.signal(steps, self._serve(steps, path))
            after = self._marked().get(path), node.store.counts[node.name]
            self._served[path] = after, node.clock.running_s()
        return due_s

    def signal(self, steps: Steps, went_well: bool) -> None:
        """Run the `carry_done` command, by which a device with no screen tells the ranger."""
        if command := self._node.config.carry_done:
            outcome = "done" if went_well else "failed"
            try:
                programs.run([*command, outcome], _SIGNAL_S, steps.check_running)
                self._node.problems.of_duties["carry_done"] = []
            except OSError as error:
                log.error("%s", cause := f"cannot run carry_done, {command[0]}: {reason(error)}")
                cure = "correct `carry_done` on the device; sticks are served all the same"
                self._node.problems.of_duties["carry_done"] = [Problem("stick", cause, cure)]

    def _marked(self) -> dict[Path, object]:
        """Find the sticks marked for this fleet, each with a value that changes when it does."""
        mark, found = folder_name(self._node.identity.fleet_id), dict[Path, object]()
        places, self._closed = list(self._node.config.carry), []
        for _ in range(_DEPTH + 1):
            below: list[Path] = []
            for place in places:
                with contextlib.suppress(OSError), self._entries_of(place) as entries:
                    folders = [Path(e) for e in entries if e.is_dir(follow_symlinks=False)]
                    if marks := [each for each in folders if each.name.lower() == mark]:
                        found[place] = marks[0].stat().st_dev, frozenset(os.listdir(marks[0]))
                    elif place in self._node.config.carry or not os.path.ismount(place):
                        below += folders
            places = below
        return found

    def _entries_of(self, place: Path) -> AbstractContextManager[Iterator[os.DirEntry[str]]]:
        """Open a folder, and note it if it is closed, as a desktop's /media/USER is to others."""
        try:
            return os.scandir(place)
        except PermissionError:
            if place.name != "lost+found":
                self._closed.append(place)
            raise

    def _serve(self, steps: Steps, path: Path) -> bool:
        try:
            with contextlib.closing(Stick(path)) as stick:
                return not self._desk.exchange(steps, stick)["problem"]
        except PackmuleError as error:
            self._desk.note_trouble(steps, str(error))
            return False
