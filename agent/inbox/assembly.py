"""Rebuilding an item from its pieces. Touches nothing shared, so it can run beside the engine."""

import contextlib
import errno
import io
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from agent.base import schema
from agent.base.errors import reason
from agent.host import disk
from agent.inbox.growing import Tail
from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.security.certificates import Member, NotAuthenticError
from agent.security.cipher import TAG_BYTES
from agent.security.sealing import Opener
from agent.storage import compression, crate_format, erasure
from agent.storage.payload import PayloadFile, UnreadableError

_TRIES = 3  # a bad read looks just like a bad item, but does not come again
CheckRunning = Callable[[], object]  # raises once the node is stopping
_Fill = Callable[[BinaryIO], object]  # writes the opened pieces


@dataclass(frozen=True)
class Job:
    item_id: bytes
    source: Member
    folder: str  # in the inbox
    layout: Layout
    held: PieceSet
    opener: Opener
    payload: Path
    earlier: Path | None  # where a delivery that was cut short meant to put the file
    name: str
    tail: Tail | None = None  # of the file that it is to be added to
    entry: crate_format.CrateEntry | None = (
        None  # of a file from a crate, which has no payload file
    )


@dataclass(frozen=True)
class Outcome:
    """One of the first four is set."""

    path: Path | None = None  # there the file is whole, verified and durable
    damaged: PieceSet = NO_PIECES  # on this disk; they can be sent again
    invalid: str = ""  # every piece is as the source signed it, and yet they do not open
    failure: str = ""  # a disk's complaint; worth another try
    tail: Tail | None = None  # of the file that a part is in


def assemble(job: Job, staged: Path, check_running: CheckRunning, checked: bool = False) -> Outcome:
    """Raises OSError if the staged file cannot be written. It is not yet synced.

    Reading it back tests its checksum. Only if that fails need it be `checked` here, to learn why.
    """

    def write(fill: _Fill) -> None:
        if job.opener.contents.compressed:
            _expand(job, fill, staged, check_running)
        else:
            _write(job, fill, staged)
        if checked:
            with staged.open("rb") as file:
                job.opener.check(iter(lambda: file.read(disk.FLUSH_BYTES), b""))

    return _with_pieces(job, write, check_running) or Outcome(path=staged)


def packed_beside(staged: Path) -> Path:
    """Where a big file lies until it has been expanded."""
    return staged.with_stem(f"trial-{staged.name}")


def open_crate(job: Job) -> list[crate_format.CrateEntry] | Outcome:
    entries: list[crate_format.CrateEntry] = []

    def read(fill: _Fill) -> None:
        fill(content := io.BytesIO())
        try:
            entries.extend(crate_format.decode(content.getvalue()))
        except schema.FormatError as error:
            raise NotAuthenticError(str(error)) from None

    return _with_pieces(job, read, lambda: None) or entries


def _with_pieces(
    job: Job, use: Callable[[_Fill], None], check_running: CheckRunning
) -> Outcome | None:
    """What went wrong, if anything."""
    if entry := job.entry:
        try:
            use(
                lambda file: file.writelines(
                    itertools.starmap(job.opener.open, entry.layout.cut(entry.sealed))
                )
            )
        except NotAuthenticError as error:
            return Outcome(invalid=str(error))
        return None
    try:
        payload = PayloadFile(job.payload, job.layout.piece_bytes)
    except OSError:
        return Outcome(damaged=job.held)
    with payload:
        failure = invalid = ""
        for _ in range(_TRIES):
            try:
                use(lambda file: _fill(job, payload, file, check_running))
                return None
            except UnreadableError as error:
                failure = f"cannot read its pieces: {reason(error)}"
            except NotAuthenticError as error:
                invalid = str(error)
            payload.forget_cached()
            if damaged := payload.damaged(job.source, job.item_id, job.layout, job.held):
                return Outcome(damaged=damaged)
    return Outcome(failure=failure) if failure else Outcome(invalid=invalid)


def _write(job: Job, fill: _Fill, staged: Path) -> None:
    with staged.open("w+b") as file:
        _require_reach(file, job.layout.size_bytes - TAG_BYTES * job.layout.pieces)
        fill(file)


def _expand(job: Job, fill: _Fill, staged: Path, check_running: CheckRunning) -> None:
    size_bytes, packed = job.opener.contents.file.size_bytes, packed_beside(staged)
    with contextlib.ExitStack() as stack:
        source: BinaryIO = io.BytesIO()
        if job.layout.size_bytes > disk.FLUSH_BYTES:
            stack.callback(packed.unlink, missing_ok=True)
            source = stack.enter_context(packed.open("w+b"))
        fill(source)
        source.seek(0)
        with staged.open("wb") as file:
            _require_reach(file, size_bytes)
            for chunk in compression.expand(source, size_bytes):
                check_running()
                file.write(chunk)


def _require_reach(file: BinaryIO, size_bytes: int) -> None:
    """Linux refuses to seek past a file system's limit, which spares writing up to it."""
    try:
        file.seek(max(size_bytes, 0))
        file.seek(0)
    except OSError as error:
        code = errno.EFBIG if error.errno == errno.EINVAL else error.errno or errno.EIO
        raise OSError(code, os.strerror(code)) from error


def _decoded(
    job: Job, payload: PayloadFile, check_running: CheckRunning
) -> Iterator[tuple[int, bytes]]:
    """The plain pieces that never came, a stripe at a time."""
    layout = job.layout
    if layout.everything <= job.held:
        return
    for stripe, held in enumerate(stripes.by_stripe(layout, job.held)):
        check_running()
        indices = held[: layout.width(stripe)]
        if indices[-1] >= len(indices):
            symbols = payload.read_stripe(layout, stripe, indices)
            for index, symbol in erasure.decode(symbols, indices).items():
                number = layout.number(stripe, index)
                yield number, symbol[: layout.length(number)].tobytes()


def _fill(job: Job, payload: PayloadFile, file: BinaryIO, check_running: CheckRunning) -> None:
    """Write the decoded pieces, and then the plain ones between them."""
    for number, sealed in _decoded(job, payload, check_running):
        file.seek(number * (job.layout.piece_bytes - TAG_BYTES))
        file.write(job.opener.open(number, sealed))
    file.seek(0)
    held, on_disk = set(job.held), not isinstance(file, io.BytesIO)
    for number in range(job.layout.pieces):
        check_running()
        if on_disk and (number + 1) % (disk.FLUSH_BYTES // job.layout.piece_bytes) == 0:
            disk.start_sync(file.fileno())
        if number in held:
            file.write(job.opener.open(number, payload.read(job.layout, number)[1]))
        else:
            file.seek(job.layout.length(number) - TAG_BYTES, os.SEEK_CUR)
