"""The one way out: staging each file, reading it back, placing it, and signing for it."""

import contextlib
import errno
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from agent.config.settings import Settings
from agent.engine.duty import Steps
from agent.host import disk
from agent.host.workers import Overlapped, in_turn
from agent.inbox import log_ends
from agent.inbox.folder import require_room
from agent.inbox.hook_files import HookFiles
from agent.inbox.publishing import Move, publish
from agent.inbox.read_back import MisreadError, ReadBack
from agent.inbox.scheduler import SETBACKS, DeliveryJob, DeliveryScheduler, Outcome
from agent.security.cipher import TAG_BYTES
from agent.storage import compression

_EARLY_ROUND_BYTES = 4 * disk.FLUSH_BYTES  # whole items wait no longer than this takes to write
_CANCELLED = OSError(errno.ECANCELED, "its delivery was interrupted")


class WayOut:
    """Takes every file from its pieces to its receipt, whatever its kind and wherever it lands.

    It waits for the inbox's drive, so it runs beside the engine, on one thread at a time.
    """

    def __init__(
        self, scheduler: DeliveryScheduler, settings: Settings, overlapped: Overlapped
    ) -> None:
        self._scheduler, self._inbox = scheduler, scheduler.inbox
        self._settings, self._overlapped = settings, overlapped
        self._spares = HookFiles(scheduler.inbox)
        self.begun: Path | None = None  # the staged file of an item that is still arriving
        self._caught_up_with: int | None = None  # the opening of the index that knows the inbox

    def deliver(self, steps: Steps, jobs: Sequence[DeliveryJob]) -> None:
        """Stage each unpacked file, read it back, place it, and have its receipt signed.

        The jobs share their waits for the drive, but each succeeds or fails by itself.
        """
        inbox, staged = self._inbox, dict[bytes, ReadBack]()
        outcomes: dict[bytes, Outcome] = {job.id: job.placed for job in jobs if job.placed}

        def for_each(
            stage: Callable[[DeliveryJob], ReadBack | None], run: Overlapped = in_turn
        ) -> None:
            """Run a stage on each job that is not over: none has placed its file, or failed."""

            def attempt(job: DeliveryJob) -> None:
                try:
                    if placed := stage(job):
                        outcomes[job.id] = placed
                except SETBACKS as setback:
                    outcomes[job.id] = setback

            run(attempt, [job for job in jobs if job.id not in outcomes])

        def find_again(job: DeliveryJob) -> ReadBack | None:
            return job.landing.find_again(inbox, job.intended) if job.intended else None

        def read_back(job: DeliveryJob) -> None:
            staged[job.id] = self._read_back(steps, job, paths[job.id])
            if job.needs_spare:
                self._spares.keep(job.id.hex(), paths[job.id], bool(job.opener.contents.part))

        def place(job: DeliveryJob) -> ReadBack | None:
            def intend(place: Path) -> None:
                if not self._intend(steps, [(job, place)]):
                    raise OSError(*_CANCELLED.args)

            return job.landing.place(inbox, staged[job.id], job.intended, intend)

        paths: dict[bytes, Path] = {}
        try:
            folder = inbox.staging()
            paths |= {job.id: folder / job.id.hex() for job in jobs}
            for_each(find_again)
            for_each(lambda job: self._stage(steps, job, paths[job.id]))
            for_each(read_back, self._overlapped)
            if any(job.needs_spare for job in jobs):
                self._spares.sync()
            for_each(place)
            outcomes |= self._give_names(steps, [j for j in jobs if j.id not in outcomes], staged)
        except OSError as error:
            outcomes = {job.id: outcomes.get(job.id, error) for job in jobs}
        finally:
            for path in paths.values():
                inbox.discard(path)
        if any(isinstance(outcome, OSError) for outcome in outcomes.values()):
            self.look(steps)  # if the whole inbox is in trouble, no file is to be blamed
        ended = [(job, outcomes.get(job.id, _CANCELLED)) for job in jobs]
        log_ends.write_copies(inbox, steps.call(self._scheduler.conclude, ended))

    def look(self, steps: Steps) -> None:
        """Tell the scheduler what keeps files out of the inbox, if anything.

        Any thread but the engine's may call this.
        """
        with self._inbox.lock:
            trouble, openings = self._inbox.look(), self._scheduler.index.openings
            if not trouble and openings != self._caught_up_with:
                index, copies = self._scheduler.index, log_ends.read_copies(self._inbox)
                steps.call(lambda: log_ends.catch_up(index.facts, copies))
                if self._caught_up_with is None:  # later, a delivery may be under way
                    self._spares.sweep(lambda ids: steps.call(self._scheduler.owed_among, ids))
                self._caught_up_with = openings
            if trouble != self._scheduler.trouble:
                steps.call(self._scheduler.note_inbox, trouble)

    def stage_early(self, steps: Steps, job: DeliveryJob | None) -> bool:
        """Stage what has come of a big file, so that its receipt follows its last piece sooner.

        What was begun for another file is given up. Says whether more can be done at once.
        Nothing depends on this: the finished file is read back whole, like any other.
        """
        if self.begun and not (job and self.begun.name == job.id.hex()):
            self._inbox.discard(self.begun)
            self.begun = None
        if not job:
            return False
        layout, folder = job.file.layout, self._inbox.staging()
        self.begun = path = folder / job.id.hex()
        first, at_hand = _pieces_in(path, job), (layout.everything - job.file.stored.held).bits
        end = (at_hand & -at_hand).bit_length() - 1 if at_hand else layout.pieces  # the first gap
        if (end - first) * layout.piece_bytes < disk.FLUSH_BYTES:
            return False
        # The staged file must never take the room that the item's own pieces need.
        require_room(folder, 2 * layout.size_bytes + self._settings.current.min_free_bytes)
        numbers = range(first, min(end, first + _EARLY_ROUND_BYTES // layout.piece_bytes))
        _write(steps, job, path, numbers)
        return True

    def _stage(self, steps: Steps, job: DeliveryJob, path: Path, check: bool = False) -> None:
        """Write the whole file out of sight, going on from what was staged early."""
        first = 0
        if path == self.begun:
            self.begun, first = None, _pieces_in(path, job)
        if not first:
            path.unlink(missing_ok=True)  # it may be a second name of a file that was delivered
            spare_bytes = self._settings.current.min_free_bytes // 2
            require_room(path.parent, job.landing.room_bytes + spare_bytes)

        def write() -> None:
            _write(steps, job, path, range(first, job.file.layout.pieces))
            if check:
                with path.open("rb") as file:
                    job.opener.check(iter(lambda: file.read(disk.FLUSH_BYTES), b""))

        job.file.stored.retrying(write)

    def _read_back(self, steps: Steps, job: DeliveryJob, path: Path) -> ReadBack:
        """Sync a staged file and read it back.

        A file that reads back wrong is written once more, which shows where the fault lies.
        """

        def read() -> ReadBack:
            with disk.opened(path, os.O_RDWR) as fd:
                disk.set_modified(fd, job.opener.contents.modified_ns)
                disk.sync(fd)
                return ReadBack(path, fd, job.opener.contents.file)

        with contextlib.suppress(MisreadError):
            return read()
        self._stage(steps, job, path, check=True)
        return read()

    def _give_names(
        self, steps: Steps, jobs: list[DeliveryJob], staged: dict[bytes, ReadBack]
    ) -> Iterator[tuple[bytes, Outcome]]:
        by_path = {staged[job.id].path: job for job in jobs}

        def intend(places: dict[Path, Path]) -> set[Path]:
            wanted = self._intend(steps, [(by_path[path], to) for path, to in places.items()])
            return {staged[job.id].path for job in wanted}

        def move(path: Path, job: DeliveryJob) -> Move:
            number = functools.partial(job.landing.number, self._inbox)
            return Move(path, job.folder, job.landing.name, number)

        moves = list(itertools.starmap(move, by_path.items()))
        for path, place in publish(self._inbox.path, moves, intend).items():
            file_id = by_path[path].id
            yield file_id, staged[file_id].renamed(place) if isinstance(place, Path) else place

    def _intend(self, steps: Steps, places: list[tuple[DeliveryJob, Path]]) -> list[DeliveryJob]:
        steps.check_running()
        return steps.attempt(self._scheduler.intend, places) or []


def _pieces_in(path: Path, job: DeliveryJob) -> int:
    """Count the whole pieces that a staged file has."""
    size_bytes = path.stat().st_size if path.exists() else 0
    return size_bytes // (job.file.layout.piece_bytes - TAG_BYTES)


def _write(steps: Steps, job: DeliveryJob, path: Path, numbers: range) -> None:
    """Open these pieces, and write them to their place in the staged file. It is not synced."""
    contents, unsynced_bytes = job.opener.contents, 0
    sealed = job.file.read(numbers, path.parent, steps.check_running)
    chunks: Iterator[bytes] = itertools.starmap(job.opener.open, sealed)
    if contents.compressed:
        chunks = compression.expand(chunks, contents.file.size_bytes)
    with path.open("r+b" if numbers.start else "wb") as file:
        _require_reach(file, contents.file.size_bytes)
        file.seek(numbers.start * (job.file.layout.piece_bytes - TAG_BYTES))
        for chunk in chunks:
            steps.check_running()
            if (unsynced_bytes := unsynced_bytes + file.write(chunk)) >= disk.FLUSH_BYTES:
                disk.start_sync(file.fileno())
                unsynced_bytes = 0


def _require_reach(file: BinaryIO, size_bytes: int) -> None:
    """Raise OSError if the file system cannot hold a file of this size.

    Linux refuses to seek past a file system's limit, which spares writing up to it.
    """
    try:
        file.seek(size_bytes)
    except OSError as error:
        code = errno.EFBIG if error.errno == errno.EINVAL else error.errno or errno.EIO
        raise OSError(code, os.strerror(code)) from error
