"""The operating system's clocks."""

import ctypes
import time
from pathlib import Path

_TIME_ERROR = 5  # what ntp_gettime returns while the date is not synchronised


class Machine:
    def running_s(self) -> float:
        """Seconds since boot, suspend included. On macOS, CLOCK_MONOTONIC counts suspend."""
        return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))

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
