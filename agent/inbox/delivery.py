"""Putting items in the inbox: all of a delivery that waits for a disk, beside the engine."""

import contextlib
import errno
import os
import shutil
import threading
from collections.abc import Callable, Container, Sequence
from pathlib import Path

from agent.errors import reason
from agent.inbox.assembly import Job, Outcome, StoppedError, assemble
from agent.inbox.folder import Inbox
from agent.inbox.publishing import Move
from agent.storage import disk
from agent.storage.overlap import overlapped
from agent.units import format_size

Intend = Callable[[dict[bytes, Path]], Container[bytes]]
_INTERRUPTED = Outcome(failure="its delivery was interrupted")


def deliver(
    jobs: Sequence[Job], inbox: Inbox, spare_bytes: int, intend: Intend, stop: threading.Event
) -> list[Outcome]:
    """`intend` makes it durable where each item's file is about to go, and says which are to.

    The jobs share their waits for the disk, but each succeeds or fails by itself.
    """
    outcomes: dict[bytes, Outcome] = {}
    staged: dict[Path, Job] = {}

    def check(path: Path) -> None:
        contents = (job := staged[path]).opener.contents
        try:
            with disk.opened(path, os.O_RDWR) as fd:
                disk.sync(fd)
            if not inbox.holds(path, contents.size_bytes, contents.sha256):
                raise OSError(errno.EIO, "the file did not read back as it was written")
        except OSError as error:
            outcomes[job.item_id] = _failure(job, inbox, error)

    def before(paths: dict[Path, Path]) -> set[Path]:
        wanted = intend({staged[source].item_id: path for source, path in paths.items()})
        return {source for source in paths if staged[source].item_id in wanted}

    def pending() -> dict[Path, Job]:
        return {path: job for path, job in staged.items() if job.item_id not in outcomes}

    try:
        staging = inbox.staging()
        for job in jobs:
            staged[path := staging / job.item_id.hex()] = job
            if outcome := _stage(job, path, inbox, spare_bytes, stop):
                outcomes[job.item_id] = outcome
        overlapped(check, list(pending()))
        moves = [Move(path, j.folder, j.opener.contents.name) for path, j in pending().items()]
        for path, result in inbox.publish(moves, before).items():
            if isinstance(result, Path):
                outcomes[staged.pop(path).item_id] = Outcome(path=result)
            else:
                outcomes[staged[path].item_id] = _failure(staged[path], inbox, result)
    except StoppedError:
        pass
    except OSError as error:
        outcomes = {job.item_id: _failure(job, inbox, error) for job in jobs} | outcomes
    finally:
        for path in staged:
            with contextlib.suppress(OSError):
                path.unlink()
    return [outcomes.get(job.item_id, _INTERRUPTED) for job in jobs]


def _stage(
    job: Job, staged: Path, inbox: Inbox, spare_bytes: int, stop: threading.Event
) -> Outcome | None:
    """None if the file is written, and its delivery goes on."""
    contents = job.opener.contents
    try:
        # A staged file that is missing proves nothing: it may have gone any other way.
        if job.earlier and inbox.holds(job.earlier, contents.size_bytes, contents.sha256):
            for path in (job.earlier.parent, staged.parent):
                disk.sync_path(path)
            return Outcome(path=job.earlier)
        staged.unlink(missing_ok=True)  # it may be a second name of a file that was delivered
        _require_room(staged.parent, contents.size_bytes + spare_bytes)
        outcome = assemble(job, staged, stop)
    except OSError as error:
        return _failure(job, inbox, error)
    return None if outcome.path else outcome


def _failure(job: Job, inbox: Inbox, error: OSError) -> Outcome:
    cause = reason(error)
    if error.errno == errno.EFBIG:
        cause = (
            f"its file system cannot hold a file of {format_size(job.opener.contents.size_bytes)} "
            "(FAT32 stops at 4 GiB), so move the inbox to one that can"
        )
    return Outcome(failure=f"cannot write to the inbox {inbox.path}: {cause}")


def _require_room(folder: Path, size_bytes: int) -> None:
    """So that a doomed attempt does not fill the disk. Some shares report no size at all."""
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free <= size_bytes:
        raise OSError(errno.ENOSPC, "its disk has no room")
