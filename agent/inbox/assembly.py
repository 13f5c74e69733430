"""Rebuilding an item from its pieces. Touches nothing shared, so it can run beside the engine."""

import errno
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from agent.errors import reason
from agent.inbox.growing import Tail
from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.security.certificates import Member, NotAuthenticError
from agent.security.cipher import TAG_BYTES
from agent.security.sealing import Opener
from agent.storage import compression, disk, erasure
from agent.storage.payload import PayloadFile, UnreadableError

_TRIES = 3  # a bad read looks just like a bad item, but does not come again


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


@dataclass(frozen=True)
class Outcome:
    """One of the first four is set."""

    path: Path | None = None  # there the file is whole, verified and durable
    damaged: PieceSet = NO_PIECES  # on this disk; they can be sent again
    invalid: str = ""  # every piece is as the source signed it, and yet they do not open
    failure: str = ""  # a disk's complaint; worth another try
    tail: Tail | None = None  # of the file that a part is in


class StoppedError(Exception):
    pass


def assemble(job: Job, staged: Path, stop: threading.Event, checked: bool = False) -> Outcome:
    """Raises OSError if the staged file cannot be written. It is not yet synced.

    Reading it back tests its checksum. Only if that fails need it be `checked` here, to learn why.
    """
    try:
        payload = PayloadFile(job.payload, job.layout.piece_bytes)
    except OSError:
        return Outcome(damaged=job.held)
    with payload:
        failure = invalid = ""
        for _ in range(_TRIES):
            try:
                if job.opener.contents.compressed:
                    _expand(job, payload, staged, stop)
                else:
                    _write(job, payload, staged, stop)
                if checked:
                    with staged.open("rb") as file:
                        job.opener.check(iter(lambda: file.read(disk.FLUSH_BYTES), b""))
                return Outcome(path=staged)
            except UnreadableError as error:
                failure = f"cannot read its pieces: {reason(error)}"
            except NotAuthenticError as error:
                invalid = str(error)
            payload.forget_cached()
            if damaged := payload.damaged(job.source, job.item_id, job.layout, job.held):
                return Outcome(damaged=damaged)
    return Outcome(failure=failure) if failure else Outcome(invalid=invalid)


def _write(job: Job, payload: PayloadFile, staged: Path, stop: threading.Event) -> None:
    with staged.open("w+b") as file:
        _require_reach(file, job.layout.size_bytes - TAG_BYTES * job.layout.pieces)
        for number, sealed in _decoded(job, payload, stop):
            file.seek(number * (job.layout.piece_bytes - TAG_BYTES))
            file.write(job.opener.open(number, sealed))
        _complete(job, payload, file, stop)


def _expand(job: Job, payload: PayloadFile, staged: Path, stop: threading.Event) -> None:
    size_bytes, packed = (
        job.opener.contents.file.size_bytes,
        staged.with_stem(f"trial-{staged.name}"),
    )
    try:
        _write(job, payload, packed, stop)
        with packed.open("rb") as source, staged.open("wb") as file:
            _require_reach(file, size_bytes)
            file.seek(0)
            for chunk in compression.expand(source, size_bytes):
                if stop.is_set():
                    raise StoppedError
                file.write(chunk)
    finally:
        packed.unlink(missing_ok=True)


def _require_reach(file: BinaryIO, size_bytes: int) -> None:
    """Linux refuses to seek past a file system's limit, which spares writing up to it."""
    try:
        file.seek(max(size_bytes, 0))
    except OSError as error:
        code = errno.EFBIG if error.errno == errno.EINVAL else error.errno or errno.EIO
        raise OSError(code, os.strerror(code)) from error


def _decoded(job: Job, payload: PayloadFile, stop: threading.Event) -> Iterator[tuple[int, bytes]]:
    """The plain pieces that never came, a stripe at a time."""
    layout = job.layout
    if layout.everything <= job.held:
        return
    for stripe, held in enumerate(stripes.by_stripe(layout, job.held)):
        if stop.is_set():
            raise StoppedError
        indices = held[: layout.width(stripe)]
        if indices[-1] >= len(indices):
            symbols = payload.read_stripe(layout, stripe, indices)
            for index, symbol in erasure.decode(symbols, indices).items():
                number = layout.number(stripe, index)
                yield number, symbol[: layout.length(number)].tobytes()


def _complete(job: Job, payload: PayloadFile, file: BinaryIO, stop: threading.Event) -> None:
    """Write the plain pieces between the decoded ones."""
    file.seek(0)
    held = set(job.held)
    for number in range(job.layout.pieces):
        if stop.is_set():
            raise StoppedError
        if (number + 1) % (disk.FLUSH_BYTES // job.layout.piece_bytes) == 0:
            disk.start_sync(file.fileno())
        if number in held:
            file.write(job.opener.open(number, payload.read(job.layout, number)[1]))
        else:
            file.seek(job.layout.length(number) - TAG_BYTES, os.SEEK_CUR)
