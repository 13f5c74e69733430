"""Runs forked from one warm process, each killed at a point of its own by stop.c."""

import ctypes
import os
import shutil
import signal
import sys
import traceback


def fork(action, *arguments):
    sys.stdout.flush()
    if pid := os.fork():
        return pid
    try:
        action(*arguments)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def wait(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def was_killed(status):
    assert status in (0, -signal.SIGKILL), f"the run ended with {status}"
    return status != 0


def watch(folder, listing, stop_at, part=""):
    """Points count from 1. With 0, this process only lists them."""
    fd = os.open(listing, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND)
    path = os.fsencode(folder.resolve())
    ctypes.CDLL(None).watch(path, part.encode(), fd, ctypes.c_long(stop_at))


def copy(source, target):
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("control.sock"))
