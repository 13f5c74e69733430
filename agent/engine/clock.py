"""The node's own clock: seconds since it first ran, never set back and never set by the date."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

_MAX_BELIEVABLE_GAP_S = 365 * 86400.0
_NEVER = -1.0
_ROUNDING_S = 1e-5


class MachineClocks(Protocol):
    """The computer's clocks, from which a node's own clock is made.

    `running_s` and `awake_s` only ever rise within one boot. `date_s` may step either way, so it is
    believed only as far as the last two methods allow. Any thread may read them.
    """

    def running_s(self) -> float: ...
    def awake_s(self) -> float: ...
    def boot_id(self) -> str: ...
    def date_s(self) -> float: ...
    def date_is_synchronised(self) -> bool: ...
    def date_is_from_battery(self) -> bool: ...


@dataclass(frozen=True)
class Anchor:
    """A reading of the node's clock beside the machine's, from which to go on after a restart."""

    now: float
    boot_id: str = ""
    running_s: float = 0.0
    date_s: float | None = None  # the date, only if it could be trusted
    # The battery clock's date may be wrong, so it is compared only with another of its kind.
    battery_date_s: float | None = None
    epoch_s: float | None = None  # the date at this clock's zero, when that was last known
    gap_at: float | None = None  # when the first reboot came after the epoch was last known
    awake_s: float = 0.0
    # When it last started after being off for an unknown time. An older version did not say.
    uncounted_at: float | None = None


class Missed(NamedTuple):
    """Time that passed at or after a moment on the node's clock, and that the clock left out."""

    at: float
    length_s: float


class Clock:
    """The node's own time in seconds, which goes on from an `Anchor` after a restart.

    It never runs backwards and never jumps while the node runs, whatever happens to the date.
    `speed` is how many of its seconds pass in a real one. Any thread may read the time; `anchor`
    and `take_missed` change its state, so they are for the engine's thread.
    """

    def __init__(self, machine: MachineClocks, anchor: Anchor | None, speed: float = 1.0) -> None:
        self.speed = speed
        self.running_s, self.date_s = machine.running_s, machine.date_s
        self._machine = machine
        self._boot_id = machine.boot_id()
        self._started_s = machine.running_s()
        self._start = 0.0
        self._woke_s, self._awake_before_s = machine.awake_s(), anchor.awake_s if anchor else 0.0
        self._epoch_s: float | None = None
        self._gap_at: float | None = None
        self._uncounted_at = _NEVER
        if anchor:
            self._go_on_from(anchor)

    def now(self) -> float:
        return self.at(self.running_s())

    def has_counted_since(self, at: float) -> bool:
        """Say whether no time has been left out since this moment."""
        return at > self._uncounted_at + _ROUNDING_S

    def uptime_s(self) -> float:
        """Return the time since the daemon started."""
        return max(self.now() - self._start, 0.0)

    def awake_s(self) -> float:
        """Return how long the node has run in all. Unlike `now`, this owes nothing to any date."""
        return self._awake_before_s + (self._machine.awake_s() - self._woke_s) * self.speed

    def at(self, running_s: float) -> float:
        return self._start + (running_s - self._started_s) * self.speed

    def date_offset_s(self) -> float:
        """What to add to a time on this clock to get the date, as the machine now has it."""
        return self._machine.date_s() * self.speed - self.now()

    def date_at(self, at: float) -> float:
        """Return the date, as the machine now has it, of a time on this clock."""
        return (at + self.date_offset_s()) / self.speed

    def leave_gap_to_estimates(self) -> bool:
        """Say whether the time spent switched off is unknown. If so, it is never `take_missed`."""
        if self._machine.date_is_synchronised() or self._machine.date_is_from_battery():
            return False
        self._epoch_s = self._gap_at = None
        return True

    def anchor(self) -> Anchor:
        machine, running_s = self._machine, self.running_s()
        now, date_s, battery_date_s = self.at(running_s), None, None
        if machine.date_is_synchronised():
            date_s = machine.date_s()
            if self._gap_at is None:
                self._epoch_s = date_s - now / self.speed
        elif machine.date_is_from_battery():
            battery_date_s = machine.date_s()
        dates = date_s, battery_date_s, self._epoch_s, self._gap_at
        return Anchor(now, self._boot_id, running_s, *dates, self.awake_s(), self._uncounted_at)

    def take_missed(self) -> Missed | None:
        """Return the time that the clock left out over a reboot, once the date is synchronised.

        It is returned only once. The clock does not jump for it, since that would age all that has
        begun since the boot.
        """
        machine, gap_at = self._machine, self._gap_at
        if gap_at is None or self._epoch_s is None or not machine.date_is_synchronised():
            return None
        before_s, self._epoch_s = self._epoch_s, machine.date_s() - self.now() / self.speed
        self._gap_at = None
        return Missed(gap_at, _believable_s(self._epoch_s - before_s) * self.speed)

    def _go_on_from(self, anchor: Anchor) -> None:
        self._epoch_s, self._gap_at = anchor.epoch_s, anchor.gap_at
        # An anchor with a date but no epoch was stored by an older version.
        if self._epoch_s is None and anchor.date_s is not None:
            self._epoch_s = anchor.date_s - anchor.now / self.speed
        self._uncounted_at = anchor.now if anchor.uncounted_at is None else anchor.uncounted_at
        if self._boot_id and self._boot_id == anchor.boot_id:
            off_s = max(self._started_s - anchor.running_s, 0.0)
        else:
            off_s = self._time_off_s(anchor)
            if not off_s:
                self._uncounted_at = anchor.now
            if self._gap_at is None and self._epoch_s is not None:
                self._gap_at = anchor.now
        self._start = anchor.now + off_s * self.speed

    def _time_off_s(self, anchor: Anchor) -> float:
        """Estimate how long the node was switched off.

        Too little is safe, since data is then kept longer. So what is unknown counts as 0.
        """
        machine, before_s = self._machine, anchor.date_s
        is_synchronised = machine.date_is_synchronised()
        if not (is_synchronised or machine.date_is_from_battery()):
            return 0.0  # a date that nothing vouches for may lie ahead as well as behind
        if before_s is None and anchor.epoch_s is not None and anchor.gap_at is None:
            before_s = anchor.epoch_s + anchor.now / self.speed
        # Synchronising also sets the battery clock, which may have been wrong until then.
        if before_s is None and not is_synchronised:
            before_s = anchor.battery_date_s
        return 0.0 if before_s is None else _believable_s(machine.date_s() - before_s)


def _believable_s(gap_s: float) -> float:
    return gap_s if 0 < gap_s < _MAX_BELIEVABLE_GAP_S else 0.0
