"""The `sync` command, for a script that runs just before the power goes off."""

import contextlib
import fcntl
import os
import pwd
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from agent.api.client import ControlConnection, NotRunningError
from agent.base.errors import PackmuleError
from agent.base.passing import count
from agent.base.report_types import SyncReport
from agent.base.units import format_size, parse_duration
from agent.cli import options, output
from agent.cli.options import option
from agent.host import disk
from agent.host.state_folder import StateFolder

NOBODY_MET, SOME_LEFT = 3, 4
_START_S = 1.0  # this much of the time to start a daemon counts as part of the look
_GRACE_S = 60.0  # beyond the timeout, for a daemon that is in the middle of a large file
_STICK_SCRIPT = Path(sys.prefix, "stick.sh")


def sync(
    look: Annotated[str, option("TIME", "How long to look for a peer or a stick.")] = "20s",
    timeout: Annotated[str, option("TIME", "Return after this long in any case.")] = "10m",
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Move all that can move now, then return. It needs no running daemon.

    The exit status is 3 if nobody was met, and 4 if some files have still to leave.

    Example: packmule sync --look 30s
    """
    look_s = options.parsed("--look", look, parse_duration) or 0.0
    timeout_s = options.parsed("--timeout", timeout, parse_duration) or 0.0
    if not 0 < timeout_s <= 86400:
        raise PackmuleError("--timeout: give more than 0, and a day at most")
    folder, began_s = StateFolder.find(state), time.monotonic()
    with _alone(folder, timeout_s), _connected(folder, timeout_s + _GRACE_S) as client:
        look_s -= min(time.monotonic() - began_s, _START_S)
        _serve_sticks(folder, timeout_s)
        spent_s = time.monotonic() - began_s
        times = {"look_s": max(look_s, 0.0), "timeout_s": max(timeout_s - spent_s, 0.0)}
        report: SyncReport = client.request("sync", begun_s_ago=spent_s, **times)
    output.answer(json, report, *_lines(report))
    if not report["met"] or report["left_files"] or report["timed_out"]:
        raise typer.Exit(SOME_LEFT if report["met"] else NOBODY_MET)


@contextlib.contextmanager
def _alone(folder: StateFolder, patience_s: float) -> Iterator[None]:
    """Wait for any other `sync`, since a daemon that it started would end with it.

    The lock is on the identity, which never changes, and which no daemon locks.
    """
    until_s = time.monotonic() + patience_s
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # what follows names the cause
            fd = stack.enter_context(disk.opened(folder.identity, os.O_RDONLY))
            while time.monotonic() < until_s:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.1)
        yield


@contextlib.contextmanager
def _connected(folder: StateFolder, patience_s: float) -> Iterator[ControlConnection]:
    """Connect to the daemon. If there is none, one runs until the block or this process ends."""
    with contextlib.ExitStack() as stack:
        try:
            client = ControlConnection(folder, folder.is_announced(), patience_s)
        except NotRunningError:
            command = sys.executable, "-P", "-m", "agent", "agent", "--for-sync"
            environment = os.environ | {"PACKMULE_STATE": str(folder.path)}
            prefix, user = _as_owner(folder)
            daemon = subprocess.Popen(
                [*prefix, *command], stdin=subprocess.PIPE, env=environment, **user
            )
            client = _await_start(folder, stack.enter_context(daemon), patience_s)
        with client:
            yield client


def _await_start(
    folder: StateFolder, daemon: "subprocess.Popen[bytes]", patience_s: float
) -> ControlConnection:
    until_s = time.monotonic() + patience_s
    while time.monotonic() < until_s:
        has_ended = daemon.poll() is not None
        # If the service has started meanwhile, it serves as well.
        with contextlib.suppress(NotRunningError):
            return ControlConnection(folder, has_ended and folder.is_announced(), patience_s)
        if has_ended:
            raise PackmuleError("no daemon runs, and one could not be started")
        time.sleep(0.02)
    daemon.kill()
    raise PackmuleError("no daemon runs, and one did not start in time")


def _as_owner(folder: StateFolder) -> tuple[list[str], dict[str, Any]]:
    """Return a prefix for a command, and options for its process, to run it as the service does.

    Root must leave no file in the folder that the service could not use. And without the right to
    take leases, the daemon cannot tell whether another user's recording is open.
    """
    status = folder.path.stat()
    if os.geteuid() == status.st_uid:
        return [], {}
    if os.geteuid() != 0:
        raise PackmuleError(
            f"no daemon runs, and only root or the owner of {folder.path} can start one"
        )
    groups = [status.st_gid]
    with contextlib.suppress(KeyError):
        groups = os.getgrouplist(pwd.getpwuid(status.st_uid).pw_name, status.st_gid)
    prefix = ["setpriv", f"--reuid={status.st_uid}", f"--regid={status.st_gid}"]
    prefix += f"--groups={','.join(map(str, groups))}", "--inh-caps=+lease", "--ambient-caps=+lease"
    with contextlib.suppress(OSError):  # macOS has no such program, and a container no such right
        if subprocess.run([*prefix, "true"], capture_output=True, check=False).returncode == 0:
            return prefix, {"umask": 0o027}
    user = {"user": status.st_uid, "group": status.st_gid, "extra_groups": groups}
    return [], user | {"umask": 0o027}


def _serve_sticks(folder: StateFolder, timeout_s: float) -> None:
    """Serve again any stick that udev has had served, since only root can mount it."""
    if os.geteuid() == 0 and _STICK_SCRIPT.exists():
        environment = os.environ | {"PACKMULE_STATE": str(folder.path)}
        command = "timeout", f"{timeout_s:f}", str(_STICK_SCRIPT), "--all"
        subprocess.run(command, env=environment, stdout=sys.stderr, check=False)


def _lines(report: SyncReport) -> Iterator[str]:
    yield f"Met {output.names(report['met'])}." if report["met"] else "Met nobody."
    if report["given_bytes"] or report["taken_bytes"]:
        gave, took = format_size(report["given_bytes"]), format_size(report["taken_bytes"])
        yield f"Gave {gave}, and took {took}."
    if report["carried_files"]:
        yield f"On the way, with no receipt yet: {count(report['carried_files'], 'file')}."
    if report["discarded_files"]:
        yield f"Discarded {count(report['discarded_files'], 'file')}, to keep `min_free`."
    left = f"{count(report['left_files'], 'file')} ({format_size(report['left_bytes'])})"
    yield f"Still to leave: {left}." if report["left_files"] else "Nothing is waiting to leave."
    yield f"{'Time ran out. ' if report['timed_out'] else ''}The power can be switched off."
