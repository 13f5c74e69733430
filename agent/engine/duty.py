"""Work that a node does beside its engine, because it waits for a disk or for another program.

A *duty* has no loop, timer or thread of its own. The daemon gives each a thread, and the season
test calls them one after another in virtual time, so both run the same code.
"""

import abc
from collections.abc import Callable
from typing import ParamSpec, Protocol, TypeVar

from agent.base.errors import PackmuleError
from agent.base.report_types import DaemonNotes
from agent.engine.clock import MachineClocks
from agent.host.workers import Overlapped

P = ParamSpec("P")
T = TypeVar("T")


class Host(MachineClocks, Protocol):
    """What a node needs of the computer that it runs on, beside its disks."""

    def processor_s(self) -> float:
        """Return the processor time that the calling thread has used."""

    @property
    def overlapped(self) -> Overlapped: ...


class StoppedError(Exception):
    """The node is stopping, so a duty leaves its work unfinished."""


class Steps(abc.ABC):
    """A duty's way onto the engine's thread. Any thread but the engine's own may use it."""

    def __init__(self) -> None:
        self.notes: DaemonNotes = {}  # what duties add to `status`
        self.is_stopping = False

    @abc.abstractmethod
    def run_step(self, action: Callable[[], T]) -> T:
        """Wait until the engine has run the action as one step, and has committed it."""

    @abc.abstractmethod
    def pause(self, seconds: float) -> None:
        """Wait, while the engine and the other duties go on."""

    def check_running(self) -> None:
        """Long work calls this often, so that the node can stop at once."""
        if self.is_stopping:
            raise StoppedError

    def call(self, action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run an action as one step. When this returns, its effects are durable."""
        self.check_running()
        return self.run_step(lambda: action(*args, **kwargs))

    def attempt(self, action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
        """Run an action as `call` does, but return None if it fails.

        It is for tidying up, so it works during a stop.
        """
        try:
            return self.run_step(lambda: action(*args, **kwargs))
        except PackmuleError:  # the engine has logged it, and recovered
            return None


class _WithinStep(Steps):
    """Runs each action at once, for code that takes `steps` but is called from inside a step."""

    def run_step(self, action: Callable[[], T]) -> T:
        return action()

    def pause(self, seconds: float) -> None:
        raise AssertionError("the engine must never wait")


WITHIN_STEP = _WithinStep()


class Duty(Protocol):
    """One kind of recurring work. It is called by one thread at a time."""

    @property
    def poll_s(self) -> float:
        """How often to call `work` in any case, since a folder can change unannounced."""

    def work(self, steps: Steps) -> float:
        """Do all that is due now.

        Returns the seconds until more is due if nothing else happens, which may be infinite.
        A call that comes early or late does no harm.
        """
