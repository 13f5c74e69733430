"""The duty of putting items in the inbox as they become whole."""

import contextlib
import math

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine.duty import Steps
from agent.inbox.scheduler import SETBACKS, DeliveryScheduler
from agent.inbox.way_out import WayOut


class DeliveryDuty:
    """Takes jobs from the scheduler, and sends them the one way out.

    It runs beside the engine, so that contacts go on however slow the inbox's drive is.
    """

    poll_s = 1.0

    def __init__(self, scheduler: DeliveryScheduler, way_out: WayOut, is_watched: bool) -> None:
        """An inbox that is not watched is made and looked at only when a file comes for it."""
        self.scheduler, self.inbox, self.is_watched = scheduler, scheduler.inbox, is_watched
        self._way_out = way_out

    def work(self, steps: Steps) -> float:
        scheduler, way_out = self.scheduler, self._way_out
        with contextlib.suppress(PackmuleError):  # the engine has logged it
            if self.is_watched or not scheduler.is_idle:
                way_out.look(steps)
            while (jobs := steps.call(scheduler.next_jobs)) is not None:
                if jobs:
                    way_out.deliver(steps, jobs)
            if scheduler.early or way_out.begun:
                job = steps.call(scheduler.early_job)
                try:
                    if way_out.stage_early(steps, job):
                        return 0.0
                except SETBACKS:  # the file will be staged when it is whole, like any other
                    steps.call(scheduler.early.pop, job.id if job else b"", None)
                    way_out.stage_early(steps, None)
            if scheduler.is_idle and not way_out.begun:
                return math.inf
        return self.poll_s

    def try_inbox(self, steps: Steps, accept: bool) -> Problem | None:
        """Rehearse a delivery for `packmule inbox`, after accepting the folder if asked."""
        with self.inbox.lock:
            if accept:
                self.inbox.accept()
            trouble = self.inbox.look(rehearse=True)
        self._way_out.look(steps)
        return trouble
