"""The duty of putting items in the inbox as they become whole."""

import contextlib
import math
import threading
from pathlib import Path

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine.duty import Steps
from agent.engine.node import Node
from agent.inbox.delivery import deliver
from agent.inbox.head_start import HeadStart
from agent.inbox.recipient import Recipient


class Delivering:
    """Takes jobs from the recipient, does them on the inbox's drive, and reports how they went.

    It runs beside the engine, so that contacts go on however slow that drive is.
    """

    poll_s = 1.0

    def __init__(self, node: Node, recipient: Recipient) -> None:
        self._node, self.recipient, self.inbox = node, recipient, recipient.inbox
        # Most devices are never sent a file, and need not have the usual folder made or watched.
        self.is_watched = bool(node.identity.is_collector or node.config.inbox)
        self._one_look = threading.Lock()
        self._head_start = HeadStart(self.inbox)

    def work(self, steps: Steps) -> float:
        recipient = self.recipient
        with contextlib.suppress(PackmuleError):  # the engine has logged it
            if self.is_watched or not recipient.is_idle:
                self._look(steps)
            self._deliver_due(steps)
            if recipient.expects_big or self._head_start.item_id:
                job = steps.call(recipient.early_job)
                if self._head_start.advance(job, self._node.config.min_free_bytes):
                    return 0.0
            if recipient.is_idle and not self._head_start.item_id:
                return math.inf
        return self.poll_s

    def try_inbox(self, steps: Steps, accept: bool) -> Problem | None:
        """What `packmule inbox` does: rehearse a delivery, after accepting the folder if asked."""
        with self._one_look:
            if accept:
                self.inbox.accept()
            trouble = self.inbox.look(rehearse=True)
        self._look(steps)
        return trouble

    def _look(self, steps: Steps) -> None:
        with self._one_look:
            if (trouble := self.inbox.look()) != self.recipient.trouble:
                steps.call(self.recipient.note_inbox, trouble)

    def _deliver_due(self, steps: Steps) -> None:
        node, recipient = self._node, self.recipient

        def intend(paths: dict[bytes, Path]) -> set[bytes]:
            steps.check_running()
            return steps.attempt(recipient.intend, paths) or set()

        while jobs := steps.call(recipient.next_jobs):
            spare_bytes = node.config.min_free_bytes // 2
            outcomes = deliver(
                jobs,
                self._head_start,
                spare_bytes,
                intend,
                steps.check_running,
                node.machine.overlapped,
            )
            if any(outcome.failure for outcome in outcomes):
                self._look(steps)
            steps.call(recipient.conclude, jobs, outcomes)
