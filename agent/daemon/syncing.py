"""`packmule sync`: moving all that can move now, before the host is switched off."""

from collections.abc import Callable
from typing import NamedTuple

from agent.base.report_types import SyncReport
from agent.daemon.parts import NodeParts
from agent.engine.duty import Steps
from agent.model.neighbourhood import GATEWAYS

_POLL_S = 0.1
_LAST_LOOK_S = 1.0
_QUIET_S = 1.1  # a peer says once a second whether it has more
_STALLED_S = 30.0  # a peer that claims more, and moves nothing for this long, is not waited for


class _Activity(NamedTuple):
    met: list[str]
    moved: tuple[int, int]  # the bytes given and taken over links, since the daemon started
    is_busy: bool


class Sync:
    """One run of the command. It has a thread of its own, beside the engine."""

    def __init__(self, parts: NodeParts, steps: Steps, begun_s_ago: float) -> None:
        """The command may have begun before this, to start the daemon or to serve sticks."""
        self._parts, self._node, self._steps = parts, parts.node, steps
        self._now_s = self._node.clock.running_s
        self._began_s = self._now_s() - begun_s_ago
        is_own_daemon = self._node.clock.uptime_s() / self._node.clock.speed <= begun_s_ago
        self._before = (0, 0) if is_own_daemon else steps.call(self._activity).moved
        self._discarded_before = steps.call(self._discarded_files)

    def run(self, look_s: float, timeout_s: float, checkpoint: Callable[[], object]) -> SyncReport:
        """Both times count from now. `checkpoint` stores what the engine has only in memory."""
        parts, steps = self._parts, self._steps
        look_until_s, until_s = self._now_s() + look_s, self._now_s() + timeout_s
        parts.is_syncing = True
        try:
            parts.take_in_all(steps, until_s)
            parts.plugged.serve_now(steps)
            steps.call(self._node.reporter.tell_now)
            is_done = self._await_peers(look_until_s, until_s)
        finally:
            parts.is_syncing = False
        # Receipts may have come. If they have not freed enough, files are discarded only now.
        parts.take_in_all(steps, max(until_s, self._now_s() + _LAST_LOOK_S))
        steps.call(checkpoint)
        return steps.call(self._report, parts.unsent_bytes(), not is_done)

    def _await_peers(self, look_until_s: float, until_s: float) -> bool:
        """Say whether all was done in time.

        The look ends early if whoever came was of use, or if nothing is left to give.
        """
        seen, changed_s, was_of_use = _Activity([], self._before, False), -_STALLED_S, None
        while self._now_s() < until_s:
            now = self._steps.call(self._activity)
            if now[:2] != seen[:2]:
                seen, changed_s, was_of_use = now, self._now_s(), None
            quiet_s = self._now_s() - changed_s
            is_stalled = quiet_s >= _STALLED_S and not self._parts.desk.serving
            if quiet_s >= _QUIET_S and (is_stalled or not now.is_busy):
                if was_of_use is None:
                    has_given = now.moved[0] > self._before[0] or bool(self._carriers())
                    was_of_use = has_given or not self._steps.call(self._report, [])["left_files"]
                if self._now_s() >= look_until_s or (now.met and was_of_use):
                    return True
            self._steps.pause(_POLL_S)
        return False

    def _carriers(self) -> list[str]:
        served = self._parts.desk.served_at_s.copy()
        return [name for name, at_s in served.items() if at_s >= self._began_s]

    def _activity(self) -> _Activity:
        node, since = self._node, self._node.clock.at(self._began_s)
        around, totals = node.statistics.neighbourhood, node.local.tallies.totals
        peers = (n for n, p in around.peers.items() if p.history.heard_at > since and n != GATEWAYS)
        present = filter(around.in_contact, around.peers.keys() - {GATEWAYS})
        met = sorted({*peers, *present, *self._carriers()})
        moved = totals["sent_bytes"], totals["received_bytes"]
        return _Activity(met, moved, self._parts.is_moving_files())

    def _discarded_files(self) -> int:
        return sum(span.files for span in self._node.local.recording.discards.spans)

    def _report(self, unsent_bytes: list[int], timed_out: bool = False) -> SyncReport:
        met, moved, _ = self._activity()
        own = [
            item for item in self._node.local.items.values() if item.at_source and not item.ended
        ]
        left = [item for item in own if not item.has_left_whole]
        return {
            "met": met,
            "given_bytes": moved[0] - self._before[0],
            "taken_bytes": moved[1] - self._before[1],
            "left_files": sum(item.files for item in left) + len(unsent_bytes),
            "left_bytes": sum(item.file.size_bytes for item in left) + sum(unsent_bytes),
            "carried_files": sum(item.files for item in own) - sum(item.files for item in left),
            "discarded_files": max(self._discarded_files() - self._discarded_before, 0),
            "timed_out": timed_out,
        }
