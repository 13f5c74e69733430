"""The operating system's clocks and threads."""

import ctypes
import math
import time
from pathlib import Path

from agent.host.overlap import overlapped

_TIME_ERROR = 5  # what ntp_gettime returns while the date is not synchronised
_AGREEMENT_S = 300.0
_READ_EVERY_S = 60.0  # a battery clock is on a slow bus, and every commit asks


class Machine:
    """The real computer's clocks and threads.

    A node reaches them through this object, so that a test can give it other clocks and no threads.
    """

    overlapped = staticmethod(overlapped)
    battery_clock = Path("/sys/class/rtc/rtc0/since_epoch")
    _battery_read_at_s = -math.inf
    _battery_date_s = math.inf  # what the battery clock said when it was last read

    def running_s(self) -> float:
        """Seconds since boot, suspend included. On macOS, CLOCK_MONOTONIC counts suspend."""
        return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))

    def awake_s(self) -> float:
        """Seconds since boot, without suspend."""
        return time.monotonic()

    def processor_s(self) -> float:
        return time.thread_time()

    def boot_id(self) -> str:
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return ""

    def date_s(self) -> float:
        return time.time()

    def date_is_synchronised(self) -> bool:
        ask = getattr(ctypes.CDLL(None), "ntp_gettime", None)
        return ask is not None and 0 <= ask(ctypes.create_string_buffer(256)) < _TIME_ERROR

    def date_is_from_battery(self) -> bool:
        """Whether a hardware clock agrees with the date.

        One without its battery starts from 1970 at each boot. Then it either disagrees, or gives
        a time switched off that is too short, which is safe.
        """
        if (now_s := self.running_s()) - self._battery_read_at_s >= _READ_EVERY_S:
            self._battery_read_at_s = now_s
            try:
                self._battery_date_s = float(self.battery_clock.read_text())
            except (OSError, ValueError):  # there is none, or it knows that it has stopped
                self._battery_date_s = math.inf
        battery_date_s = self._battery_date_s + now_s - self._battery_read_at_s
        return abs(self.date_s() - battery_date_s) < _AGREEMENT_S
