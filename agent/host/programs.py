"""Running one of the user's own programs."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import IO

_CHECK_S = 0.05


def run(
    command: Sequence[str],
    timeout_s: float,
    check_running: Callable[[], object],
    stdin: IO[bytes] | None = None,
    output: IO[bytes] | None = None,
) -> int | None:
    """Returns its exit status, or None if it ran out of time. Raises OSError if it cannot start.

    The program and its children are ended when the time is up, or when `check_running` raises.
    """
    check_running()
    until_s = time.monotonic() + timeout_s
    with subprocess.Popen(
        command, stdin=stdin, stdout=output, stderr=output, start_new_session=True
    ) as process:
        try:
            while (left_s := until_s - time.monotonic()) > 0:
                check_running()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    return process.wait(min(left_s, _CHECK_S))
            return None
        finally:
            if process.returncode is None:
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
