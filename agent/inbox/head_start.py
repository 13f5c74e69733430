"""Writing a big file to the inbox's staging folder while its later pieces are still arriving.

Its receipt then follows its last piece sooner, often within the same contact. Nothing depends on
it: the finished file is read back whole like any other, and after any mishap it is assembled from
its pieces in the usual way.
"""

import os
from pathlib import Path

from agent.host import disk
from agent.inbox.assembly import CheckRunning, Job
from agent.inbox.folder import Inbox, require_room
from agent.security.certificates import NotAuthenticError
from agent.storage.payload import PayloadFile

_ROUND_BYTES = 4 * disk.FLUSH_BYTES  # whole items wait for no more than this


class HeadStart:
    """For one item at a time. It waits for the drive, so it is not for the engine."""

    def __init__(self, inbox: Inbox) -> None:
        self.inbox = inbox
        self.item_id = b""
        self._draft: _Draft | None = None

    def advance(self, job: Job | None, spare_bytes: int) -> bool:
        """Says whether more can be done now. What was begun for any other item is given up."""
        is_new = self.item_id != (item_id := job.item_id if job else b"")
        if is_new:
            self.give_up()
            self.item_id = item_id
        try:
            if job and is_new:
                self._draft = _Draft(job, self.inbox.staging())
            if job and (draft := self._draft) and draft.due_bytes(job) >= disk.FLUSH_BYTES:
                # It must never take the room that its own pieces need.
                require_room(draft.path.parent, 2 * job.layout.size_bytes + spare_bytes)
                draft.extend(job)
                return draft.due_bytes(job) >= disk.FLUSH_BYTES
        except (OSError, NotAuthenticError):
            self.give_up()
        return False

    def finish(self, job: Job, staged: Path, check_running: CheckRunning) -> bool:
        """Says whether the job's file is now at `staged`. It has yet to be read back."""
        if job.item_id != self.item_id or not (draft := self._draft):
            return False
        try:
            if not job.layout.everything <= job.held:  # some are to be decoded
                return False
            while draft.due_bytes(job):
                check_running()
                draft.extend(job)
            draft.path.rename(staged)
            return True
        except (OSError, NotAuthenticError):
            return False
        finally:
            self.give_up()

    def give_up(self) -> None:
        if self._draft:
            self.inbox.discard(self._draft.path)
        self._draft = None


class _Draft:
    """It is closed between rounds, so that its drive can be unmounted."""

    def __init__(self, job: Job, staging: Path) -> None:
        self.path = staging / f"trial-early-{job.item_id.hex()}"
        self.path.write_bytes(b"")
        self._pieces = 0

    def due_bytes(self, job: Job) -> int:
        """Of the pieces that are at hand, and follow on without a gap."""
        lacking = job.layout.everything - job.held
        end = lacking.lowest() if lacking else job.layout.pieces
        return max(end - self._pieces, 0) * job.layout.piece_bytes

    def extend(self, job: Job) -> None:
        layout, first = job.layout, self._pieces
        self._pieces += min(self.due_bytes(job), _ROUND_BYTES) // layout.piece_bytes
        with self.path.open("r+b") as file, PayloadFile(job.payload, layout.piece_bytes) as payload:
            file.seek(0, os.SEEK_END)
            for number in range(first, self._pieces):
                file.write(job.opener.open(number, payload.read(layout, number)[1]))
            file.flush()
            disk.start_sync(file.fileno())
