"""The node's own clock: seconds since it first ran, never set back and never set by the date."""

from dataclasses import dataclass
from typing import Protocol

_MAX_BELIEVABLE_GAP_S = 365 * 86400.0


class MachineClocks(Protocol):
    def running_s(self) -> float: ...
    def boot_id(self) -> str: ...
    def date_s(self) -> float: ...
    def date_is_synchronised(self) -> bool: ...


@dataclass(frozen=True)
class Anchor:
    """A reading of the node's clock beside the machine's, from which to go on after a restart."""

    now: float
    boot_id: str = ""
    running_s: float = 0.0
    date_s: float | None = None  # only if it could be trusted


class Clock:
    def __init__(self, machine: MachineClocks, anchor: Anchor | None, speed: float = 1.0) -> None:
        self.speed = speed
        self.running_s = machine.running_s
        self._machine = machine
        self._boot_id = machine.boot_id()
        self._started_s = machine.running_s()
        self._start = anchor.now + self._time_off_s(anchor) * speed if anchor else 0.0

    def now(self) -> float:
        return self.at(self.running_s())

    def uptime_s(self) -> float:
        """Since the daemon started."""
        return max(self.now() - self._start, 0.0)

    def at(self, running_s: float) -> float:
        return self._start + (running_s - self._started_s) * self.speed

    def date_offset_s(self) -> float:
        """What to add to a time on this clock to get the date, as the machine now has it."""
        return self._machine.date_s() * self.speed - self.now()

    def anchor(self) -> Anchor:
        machine, running_s = self._machine, self.running_s()
        date_s = machine.date_s() if machine.date_is_synchronised() else None
        return Anchor(self.at(running_s), self._boot_id, running_s, date_s)

    def _time_off_s(self, anchor: Anchor) -> float:
        """Too little is safe, since data is then kept longer. So what is unknown counts as 0."""
        if self._boot_id and self._boot_id == anchor.boot_id:
            return max(self._started_s - anchor.running_s, 0.0)
        if anchor.date_s is None:
            return 0.0
        # A device without a battery wakes in the past, never in the future.
        gap_s = self._machine.date_s() - anchor.date_s
        return gap_s if 0 < gap_s < _MAX_BELIEVABLE_GAP_S else 0.0
