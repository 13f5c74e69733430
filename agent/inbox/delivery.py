"""Putting items in the inbox: all of a delivery that waits for a disk, beside the engine."""

import contextlib
import errno
import os
from collections.abc import Callable, Container, Sequence
from pathlib import Path

from agent.base.errors import reason
from agent.base.units import format_size
from agent.host import disk
from agent.host.workers import Overlapped
from agent.inbox import growing
from agent.inbox.assembly import CheckRunning, Job, Outcome, assemble, packed_beside
from agent.inbox.folder import Inbox, require_room
from agent.inbox.growing import Tail
from agent.inbox.head_start import HeadStart
from agent.inbox.publishing import Move

Intend = Callable[[dict[bytes, Path]], Container[bytes]]
_INTERRUPTED = Outcome(failure="its delivery was interrupted")


def deliver(
    jobs: Sequence[Job],
    head_start: HeadStart,
    spare_bytes: int,
    intend: Intend,
    check_running: CheckRunning,
    overlapped: Overlapped,
) -> list[Outcome]:
    """`intend` makes it durable where each item's file is about to go, and says which are to.

    The jobs share their waits for the disk, but each succeeds or fails by itself.
    """
    outcomes: dict[bytes, Outcome] = {}
    try:
        with _Batch(head_start, spare_bytes, intend, check_running, overlapped, outcomes) as batch:
            batch.run(jobs)
    except OSError as error:
        outcomes = {job.item_id: _failure(job, head_start.inbox, error) for job in jobs} | outcomes
    return [outcomes.get(job.item_id, _INTERRUPTED) for job in jobs]


class _Batch(contextlib.ExitStack):
    """Each stage gives a job's outcome, or None if the job goes on."""

    def __init__(
        self,
        head_start: HeadStart,
        spare_bytes: int,
        intend: Intend,
        check_running: CheckRunning,
        overlapped: Overlapped,
        outcomes: dict[bytes, Outcome],
    ) -> None:
        super().__init__()
        self._head_start, self._inbox = head_start, head_start.inbox
        self._spare_bytes, self._intend = spare_bytes, intend
        self._check_running, self._overlapped = check_running, overlapped
        self._outcomes = outcomes
        self._staged: dict[Path, Job] = {}
        self._tails: dict[Path, Tail] = {}  # of parts that begin a file
        self.callback(self._clear_away)

    def run(self, jobs: Sequence[Job]) -> None:
        staging = self._inbox.staging()
        self._staged = {staging / job.item_id.hex(): job for job in jobs}
        for path in self._pending():
            self._try(self._write, path)
        self._overlapped(lambda path: self._try(self._check, path), self._pending())
        for path in self._pending():
            self._try(self._append, path)
        moves = [Move(p, self._staged[p].folder, self._staged[p].name) for p in self._pending()]
        for path, result in self._inbox.publish(moves, self._before).items():
            if isinstance(result, Path):
                tail = self._tails.get(path)
                outcome = Outcome(
                    path=result, tail=tail and tail._replace(path=os.fsencode(result))
                )
                self._outcomes[self._staged.pop(path).item_id] = outcome
            else:
                job = self._staged[path]
                self._outcomes[job.item_id] = _failure(job, self._inbox, result)

    def _pending(self) -> list[Path]:
        return [path for path, job in self._staged.items() if job.item_id not in self._outcomes]

    def _try(self, stage: Callable[[Job, Path], Outcome | None], staged: Path) -> None:
        job = self._staged[staged]
        try:
            outcome = stage(job, staged)
        except OSError as error:
            outcome = _failure(job, self._inbox, error)
        if outcome:
            self._outcomes[job.item_id] = outcome

    def _write(self, job: Job, staged: Path) -> Outcome | None:
        _, size_bytes, sha256 = job.opener.contents.file
        # A staged file that is missing proves nothing: it may have gone any other way.
        if job.earlier and self._inbox.holds(job.earlier, size_bytes, sha256):
            with contextlib.ExitStack() as stack:
                if self._reopen(stack, job) is None:  # or it is only an earlier part, just the same
                    for path in (job.earlier.parent, staged.parent):
                        disk.sync_path(path)
                    fd = stack.enter_context(disk.opened(job.earlier))
                    return Outcome(path=job.earlier, tail=Tail.of(job.earlier, fd, size_bytes))
        staged.unlink(missing_ok=True)  # it may be a second name of a file that was delivered
        if self._head_start.finish(job, staged, self._check_running):
            return None
        require_room(staged.parent, size_bytes + self._spare_bytes)
        outcome = assemble(job, staged, self._check_running)
        return None if outcome.path else outcome

    def _check(self, job: Job, staged: Path) -> Outcome | None:
        """A file that reads back wrong is written once more, which shows where the fault lies."""
        if self._reads_back(job, staged):
            return None
        if not (outcome := assemble(job, staged, self._check_running, checked=True)).path:
            return outcome
        if self._reads_back(job, staged):
            return None
        raise OSError(errno.EIO, "the file did not read back as it was written")

    def _reads_back(self, job: Job, staged: Path) -> bool:
        """The whole file, from the drive, after its last write."""
        contents = job.opener.contents
        with disk.opened(staged, os.O_RDWR) as fd:
            disk.set_modified(fd, contents.modified_ns)
            disk.sync(fd)
            if contents.part:
                self._tails[staged] = Tail.of(staged, fd, contents.file.size_bytes)
        return self._inbox.holds(staged, *contents.file[1:])

    def _append(self, job: Job, staged: Path) -> Outcome | None:
        with contextlib.ExitStack() as stack:
            if job.tail is None or (fd := self._reopen(stack, job)) is None:
                return None
            if os.fstat(fd).st_dev != staged.stat().st_dev:  # so it is under a bare mount point
                return None
            if not self._before({staged: job.tail.place}):
                return _INTERRUPTED
            tail = growing.append(fd, job.tail, staged, job.opener.contents)
            return Outcome(path=tail.place, tail=tail)

    def _reopen(self, stack: contextlib.ExitStack, job: Job) -> int | None:
        if job.tail is None:
            return None
        begun_bytes = job.opener.contents.file.size_bytes * (job.earlier == job.tail.place)
        return growing.reopen(stack, self._inbox.path, job.tail, begun_bytes)

    def _before(self, paths: dict[Path, Path]) -> set[Path]:
        wanted = self._intend({self._staged[each].item_id: path for each, path in paths.items()})
        return {each for each in paths if self._staged[each].item_id in wanted}

    def _clear_away(self) -> None:
        for path, job in self._staged.items():
            self._inbox.discard(path)
            if job.opener.contents.compressed:
                self._inbox.discard(packed_beside(path))


def _failure(job: Job, inbox: Inbox, error: OSError) -> Outcome:
    cause, size_bytes = reason(error), job.opener.contents.file.size_bytes
    if error.errno == errno.EFBIG:
        size_bytes += job.tail.size_bytes if job.tail else 0
        cause = (
            f"its file system cannot hold a file of {format_size(size_bytes)} "
            "(FAT32 stops at 4 GiB), so move the inbox to one that can"
        )
    return Outcome(failure=f"cannot write to the inbox {inbox.path}: {cause}")
