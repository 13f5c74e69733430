"""Putting one item in the inbox: all of a delivery that waits for a disk, beside the engine."""

import contextlib
import errno
import shutil
import threading
from collections.abc import Callable
from pathlib import Path

from agent.errors import reason
from agent.inbox.assembly import Job, Outcome, StoppedError, assemble
from agent.inbox.folder import Inbox
from agent.storage import disk
from agent.units import format_size


def deliver(
    job: Job, inbox: Inbox, spare_bytes: int, intend: Callable[[Path], bool], stop: threading.Event
) -> Outcome:
    """`intend` makes it durable where the file is about to go, or says that it is not to."""
    contents = job.opener.contents

    def before(path: Path) -> None:
        if not intend(path):
            raise StoppedError

    try:
        staged = inbox.staging() / job.item_id.hex()
        try:
            # A staged file that is missing proves nothing: it may have gone any other way.
            if job.earlier and inbox.holds(job.earlier, contents.size_bytes, contents.sha256):
                for path in (job.earlier.parent, staged.parent):
                    disk.sync_path(path)
                return Outcome(path=job.earlier)
            staged.unlink(missing_ok=True)  # it may be a second name of a file that was delivered
            _require_room(staged.parent, contents.size_bytes + spare_bytes)
            if not (outcome := assemble(job, staged, stop)).path:
                return outcome
            if not inbox.holds(staged, contents.size_bytes, contents.sha256):
                raise OSError(errno.EIO, "the file did not read back as it was written")
            return Outcome(path=inbox.publish(staged, job.folder, contents.name, before))
        finally:
            with contextlib.suppress(OSError):
                staged.unlink()
    except StoppedError:
        return Outcome(failure="its delivery was interrupted")
    except OSError as error:
        cause = reason(error)
        if error.errno == errno.EFBIG:
            cause = (
                f"its file system cannot hold a file of {format_size(contents.size_bytes)} "
                "(FAT32 stops at 4 GiB), so move the inbox to one that can"
            )
        return Outcome(failure=f"cannot write to the inbox {inbox.path}: {cause}")


def _require_room(folder: Path, size_bytes: int) -> None:
    """So that a doomed attempt does not fill the disk. Some shares report no size at all."""
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free <= size_bytes:
        raise OSError(errno.ENOSPC, "its disk has no room")
