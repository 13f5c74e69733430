"""Rebuilding an item from its pieces. Touches nothing shared, so it can run beside the engine."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from agent.errors import reason
from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.security.certificates import Member, NotAuthenticError
from agent.security.sealing import TAG_BYTES, Opener
from agent.storage import disk, erasure
from agent.storage.payload import PayloadFile


@dataclass(frozen=True)
class Job:
    item_id: bytes
    source: Member
    layout: Layout
    held: PieceSet
    opener: Opener
    payload: Path
    staged: Path


@dataclass(frozen=True)
class Outcome:
    """All fields empty means that the staged file is whole, verified and durable."""

    damaged: PieceSet = NO_PIECES  # on this disk; they can be sent again
    invalid: str = ""  # the source signed something that does not open; no resending cures it
    failure: str = ""  # the disk's complaint; worth another try


class _StoppedError(Exception):
    pass


def assemble(job: Job, stop: threading.Event) -> Outcome:
    try:
        payload = PayloadFile(job.payload, job.layout.piece_bytes)
    except FileNotFoundError:
        return Outcome(damaged=job.held)
    except OSError as error:
        return Outcome(failure=reason(error))
    try:
        with payload:
            return _write(job, payload, stop)
    except _StoppedError:
        return Outcome(failure="the gateway is stopping")
    except OSError as error:
        return Outcome(failure=reason(error))


def _write(job: Job, payload: PayloadFile, stop: threading.Event) -> Outcome:
    try:
        with job.staged.open("w+b") as file:
            for number, sealed in _decoded(job, payload, stop):
                file.seek(number * (job.layout.piece_bytes - TAG_BYTES))
                file.write(job.opener.open(number, sealed))
            file.seek(0)
            job.opener.check(_completed(job, payload, file, stop))
            file.flush()
            disk.sync(file.fileno())
    except NotAuthenticError as error:
        damaged = payload.damaged(job.source, job.item_id, job.layout, job.held)
        return Outcome(damaged=damaged) if damaged else Outcome(invalid=str(error))
    disk.sync_path(job.staged.parent)
    return Outcome()


def _decoded(job: Job, payload: PayloadFile, stop: threading.Event) -> Iterator[tuple[int, bytes]]:
    """The plain pieces that never came, a stripe at a time."""
    layout = job.layout
    for stripe, held in enumerate(stripes.by_stripe(layout, job.held)):
        if stop.is_set():
            raise _StoppedError
        indices = held[: layout.width(stripe)]
        if indices[-1] >= len(indices):
            symbols = payload.read_stripe(layout, stripe, indices)
            for index, symbol in erasure.decode(symbols, indices).items():
                number = layout.number(stripe, index)
                yield number, symbol[: layout.length(number)].tobytes()


def _completed(
    job: Job, payload: PayloadFile, file: BinaryIO, stop: threading.Event
) -> Iterator[bytes]:
    """The content in order. The plain pieces are written between the decoded ones on the way."""
    held = set(job.held)
    for number in range(job.layout.pieces):
        if stop.is_set():
            raise _StoppedError
        if (number + 1) % (disk.FLUSH_BYTES // job.layout.piece_bytes) == 0:
            disk.start_sync(file.fileno())
        if number in held:
            file.write(chunk := job.opener.open(number, payload.read(job.layout, number)[1]))
            yield chunk
        else:
            yield file.read(job.layout.length(number) - TAG_BYTES)
