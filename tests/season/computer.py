"""A computer with its own clocks, randomness and power, and the real daemon's parts on it."""

import contextlib
import dataclasses
import gc
import math
import os
import random
import shutil
import traceback

from agent.base.errors import PackmuleError
from agent.daemon.parts import NodeParts
from agent.daemon.run import open_node
from agent.daemon.syncing import Sync
from agent.engine.duty import Steps
from agent.engine.engine import Engine
from agent.engine.status import report as node_status
from agent.host.machine import Machine
from agent.host.state_folder import StateFolder
from agent.host.workers import in_turn
from agent.members import enrolment
from agent.outbox import snapshots
from infra_gateway.fleet import Fleet
from tests.season import disks
from tests.season.disks import kernel
from tests.season.plan import DAY, HOUR

FIRST_DATE_S = 1_800_000_000.0
_BOOT_S = 20.0
_PROMPT_RUNS = 5  # of a duty that keeps asking for another; after those it is called ever later
_LATEST_S = 0.25  # of a round


class PowerCut(BaseException):
    """No `except Exception` in the daemon may catch it."""


class Daemon(Steps):
    """What the daemon's process holds, but for its sockets and threads.

    A real daemon also polls each duty about once a second. Here that is done only when something
    has happened to the computer, since nothing else could have changed what the duty finds.
    """

    def __init__(self, computer, stack):
        super().__init__()
        self._computer, self._timeline = computer, computer.timeline
        folder, config = computer.folder, computer.config
        identity = enrolment.load_identity(folder)
        self.node = node = stack.enter_context(open_node(folder, identity, config, computer))
        self.fleet = Fleet.of(node) if identity.is_collector else None
        self.parts = parts = NodeParts(node)
        self.engine = Engine(node, self._emit, parts.intake)
        self.commands, self.desk, self.delivering = parts.commands, parts.desk, parts.delivering
        self._duties = {"tick": self._tick, "deliver": self.delivering.work}
        self._duties["small files"] = parts.small_files.work
        if config.outbox:
            self._duties["outbox"] = parts.outbox(config.outbox).work
        if parts.vitals:
            self._duties["vitals"] = parts.vitals.work
        if parts.hooks:
            self._duties["hooks"] = parts.hooks.work
        self._due_s = dict.fromkeys(self._duties, 0.0)
        self._runs = dict.fromkeys(self._duties, 0)
        self._working = set()
        self.step_at_s = math.inf
        self.links = []

    def run_step(self, action):
        result = self.engine.step(action)
        if self._working == {"desk"}:  # deliveries get a turn between a carrier's steps
            self._work("deliver")
        return result

    def serve(self, method, *arguments):
        """Serve a carrier by this method of the desk."""
        self._working.add("desk")
        try:
            return method(self.desk, self, *arguments)
        finally:
            self._working.remove("desk")

    def sync(self):
        return Sync(self.parts, self, 0.0).run(0.0, 600.0, self.engine.checkpoint)

    def pause(self, seconds):
        self._timeline.now_s += max(seconds, 1.0)
        self.work_due()

    def poll(self):
        """Make every duty due, as it would be within a second."""
        self._due_s = dict.fromkeys(self._duties, 0.0)
        self._runs = dict.fromkeys(self._duties, 0)

    def catch_up(self):
        """Do what a real daemon would have done by now, however long this one has been left."""
        self._due_s["tick"] = self._due_s["small files"] = 0.0
        self.work_due()

    def work_due(self):
        for name in self._duties:
            self._work(name)
        if self.step_at_s <= self._timeline.now_s:
            self.attempt(lambda: None)

    @property
    def next_s(self):
        """Being late is always allowed, so a duty that retries for days does not take for ever."""
        latest_s = _LATEST_S * self._computer.season.round_s
        return min(
            due_s + (min(4.0 ** min(extra, 20), latest_s) if extra > 0 else 0.0)
            for name, due_s in self._due_s.items()
            for extra in [self._runs[name] - _PROMPT_RUNS]
        )

    @property
    def is_delivering(self):
        return self._due_s["deliver"] <= self._timeline.now_s

    def _work(self, name):
        if self._due_s[name] <= self._timeline.now_s and name not in self._working:
            self._working.add(name)
            self._due_s[name] = math.inf
            try:
                wait_s = self._duties[name](self)
            finally:
                self._working.remove(name)
            self._due_s[name] = min(self._due_s[name], self._timeline.now_s + wait_s + 0.001)
            self._runs[name] += 1

    def _tick(self, _):
        heard_s = dict.fromkeys(self.links, self._computer.running_s())
        wait_s = self.attempt(self.engine.tick, heard_s)
        return 1.0 if wait_s is None else wait_s

    def _emit(self, output):
        if output.deliveries_due:
            self._due_s["deliver"] = 0.0
        if kernel.power_is_cut:
            return
        for link, frames in output.frames.items():
            link.write(self._computer, b"".join(frames))
        for link in output.hang_up:
            link.is_broken = True
        wait_s = math.inf if output.step_again_s is None else output.step_again_s
        self.step_at_s = self._timeline.now_s + wait_s


@dataclasses.dataclass
class _ArmedCut:
    changes_left: int
    unsynced: disks.Unsynced


class Computer(Machine):
    """One card in one device. A card that is replaced makes a new computer of the same name.

    All that happens on it goes through `run`, which gives it the disks' date and the randomness.
    """

    overlapped = staticmethod(in_turn)

    def __init__(self, season, name, label=None):
        self.season, self.timeline, self.name, self.label = (
            season,
            season.timeline,
            name,
            label or name,
        )
        self.card = season.disk(self.label, season.card_bytes(name))
        self.folder, self.outbox = StateFolder(self.card.path / "state"), self.card.path / "outbox"
        self.config = None
        self.daemon, self.is_on, self.is_dead = None, False, False
        self.recorders = []
        self.awake_span_s = math.inf  # after which it is switched off
        self.date_offset_s, self.is_synchronised, self.keeps_date = 0.0, True, True
        self.last_error = ""
        self.pending = []  # things that strike after so many more pieces of the daemon's work
        self._boots, self._booted_at_s, self._off_at_s = 0, 0.0, math.inf
        self._stack, self._cut, self._alarm_s = contextlib.ExitStack(), None, math.inf
        self._random = season.plan.stream("randomness", self.label)
        self._observer = disks.Observer(self._observe)

    # What the daemon sees of it

    def running_s(self):
        if kernel.power_is_cut:
            raise PowerCut
        return self.timeline.now_s - self._booted_at_s + _BOOT_S

    awake_s = running_s

    def processor_s(self):
        return 0.0

    def boot_id(self):
        return f"boot-{self._boots}"

    def date_s(self):
        return max(FIRST_DATE_S + self.timeline.now_s + self.date_offset_s, 0.0)

    def date_is_synchronised(self):
        return self.is_synchronised

    def date_is_from_battery(self):
        return False

    # Running things on it

    def run(self, action, *arguments, in_daemon=True):
        """Gives None if it failed: for a stated reason, by a crash, or for want of power."""
        kernel.date_ns, kernel.in_daemon = int(self.date_s() * 1000) * 10**6, in_daemon
        kernel.observer = self._observer if self._cut else disks.Observer()
        os.urandom = random._urandom = self._random.randbytes
        result, crash, self.last_error = None, None, ""
        try:
            result = action(*arguments)
        except PackmuleError as error:
            self.last_error = str(error)
        except (Exception, PowerCut) as error:
            if not (in_daemon or kernel.power_is_cut):
                raise
            crash = "".join(traceback.format_exception(error, limit=-4))
        if kernel.power_is_cut:
            self._lose_power()
            return None
        kernel.in_daemon, kernel.observer = False, disks.Observer()
        if crash:
            self.last_error = "the daemon crashed"
            self.season.judge.crashed(self, crash)
            self._kill_daemon()
        return result

    def step(self, action, *arguments):
        """As a command does, through the control socket."""
        return self.daemon and self.run(self.daemon.call, action, *arguments)

    def status(self):
        """What `status --json` prints, or None."""
        return self.daemon and self.step(node_status, self.daemon.node, None)

    def work(self):
        """Do the duties that are due, and set the alarm for the next."""
        if self.daemon:
            self.run(self.daemon.work_due)
            self._strike_pending()
        if self.daemon and (next_s := self.daemon.next_s) < self._alarm_s:
            self._alarm_s = next_s
            self.timeline.at(next_s, self._ring, next_s)

    def poll(self):
        """Something has happened that a duty may notice."""
        if self.daemon:
            self.daemon.poll()
            self.work()
            self.season.judge.look_at_folders(self)

    def _ring(self, alarm_s):
        if alarm_s == self._alarm_s:
            self._alarm_s = math.inf
            self.work()
            self.season.judge.look_at_folders(self)

    def _strike_pending(self):
        due = [action for count, action in self.pending if count <= 1]
        self.pending = [(count - 1, action) for count, action in self.pending if count > 1]
        for action in due:
            action()

    # Power

    def wake(self):
        """Have it switched on and up to date. Says whether its daemon runs."""
        if self.is_dead:
            return False
        if not self.is_on:
            self._boot()
        if not self.daemon:  # systemd tries again and again
            self.start_daemon()
        elif self.daemon:
            self.run(self.daemon.catch_up)
        if (
            self.is_on
            and self.awake_span_s < math.inf
            and self._off_at_s < self.timeline.now_s + 600
        ):
            self._set_switch(600)
        return bool(self.daemon)

    def start_daemon(self):
        self.daemon = self.run(Daemon, self, self._stack)
        if self.is_on and not self.daemon:
            self.season.tell(self, f"its daemon cannot start: {self.last_error}")
            self._kill_daemon()
        self.poll()

    def stop_daemon(self):
        if daemon := self.daemon:
            self.run(daemon.catch_up)
            self.daemon and self.run(daemon.attempt, daemon.engine.stop)
            self.daemon = None
            self.run(self._stack.close)

    def switch_off(self):
        for recorder in self.recorders if self.is_on else ():
            self.run(recorder.stop, in_daemon=False)
        self.stop_daemon()
        self.is_on, self._off_at_s = False, self.timeline.now_s

    def arm_power_cut(self, changes):
        """It comes just before the daemon's n-th change to any disk, so inside a step."""
        if not self._cut:
            with disks.bypassed():
                self._cut = _ArmedCut(
                    changes, disks.Unsynced(self.season.root / f"limbo-{self.label}")
                )

    def disarm(self):
        self.pending = []
        if cut := self._cut:
            self._cut = None
            with disks.bypassed():
                cut.unsynced.close()

    def _boot(self):
        if self._boots and not self.keeps_date:  # it goes on from the date at which it stopped
            self.date_offset_s -= self.timeline.now_s - self._off_at_s
        self.is_on, self._boots, self._booted_at_s = True, self._boots + 1, self.timeline.now_s
        for path in self.season.memory.glob(f"{snapshots.prefix_of(self.folder)}*"):
            shutil.rmtree(path)
        if self.awake_span_s < math.inf:
            self.season.mark("sleep", self)
            self._set_switch(self.awake_span_s)
        for recorder in self.recorders:
            self.run(recorder.start, in_daemon=False)

    def _set_switch(self, after_s):
        self._off_at_s = self.timeline.now_s + after_s
        self.timeline.at(self._off_at_s, self._switch_off_if_due, self._off_at_s)

    def _switch_off_if_due(self, at_s):
        if self.is_on and at_s == self._off_at_s:
            if self.season.plan.has("sync") and self.daemon:
                self.season.mark("sync", self)
                self.season.judge.look_at_sync(self, self.run(self.daemon.sync))
            self.switch_off()
            self.season.judge.look_at_folders(self)

    def _observe(self, *change):
        cut = self._cut
        cut.changes_left -= kernel.in_daemon
        if cut.changes_left < 0:
            kernel.power_is_cut = True
        else:
            cut.unsynced.note(self.timeline.now_s, *change)

    def _kill_daemon(self):
        """Its files are closed, and nothing more is written."""
        before, kernel.power_is_cut, self.daemon = kernel.power_is_cut, True, None
        with contextlib.suppress(OSError):
            self._stack.close()
        gc.collect()  # for a connection that was still being opened
        kernel.power_is_cut = before

    def _lose_power(self):
        kernel.in_daemon, kernel.observer = False, disks.Observer()
        for recorder in self.recorders:
            recorder.drop()
        self._kill_daemon()
        kernel.power_is_cut, unsynced = False, self._cut.unsynced
        with disks.bypassed():
            lost = unsynced.lose_some(self.timeline.now_s, self._random)
        self.disarm()
        for disk in self.season.disks:
            if disk.number in unsynced.disk_numbers:
                disk.recount()
        self.is_on, self._off_at_s, self.last_error = (
            False,
            self.timeline.now_s,
            "the power was cut",
        )
        self.season.strike(
            "power_cuts", self, f"its power is cut, and {lost} unsynced changes are lost"
        )
        for recorder in self.recorders:
            recorder.take_stock()
        self.season.judge.look_at_folders(self, afresh=True)
        if self.awake_span_s == math.inf:
            self.timeline.after(self._random.choice([60, HOUR, DAY / 4]), self.wake)
