"""Rebuilding an item from its pieces. Touches nothing shared, so it can run beside the engine."""

import threading
from dataclasses import dataclass
from pathlib import Path

from agent.errors import reason
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.security.certificates import Member, NotAuthenticError
from agent.security.sealing import Opener
from agent.storage import disk
from agent.storage.payload import PayloadFile


@dataclass(frozen=True)
class Job:
    item_id: bytes
    source: Member
    layout: Layout
    opener: Opener
    payload: Path
    staged: Path


@dataclass(frozen=True)
class Outcome:
    """All fields empty means that the staged file is whole, verified and durable."""

    damaged: PieceSet = NO_PIECES  # on this disk; they can be sent again
    invalid: str = ""  # the source signed something that does not open; no resending cures it
    failure: str = ""  # the disk's complaint; worth another try


def assemble(job: Job, stop: threading.Event) -> Outcome:
    try:
        payload = PayloadFile(job.payload, job.layout.piece_bytes)
    except FileNotFoundError:
        return Outcome(damaged=job.layout.everything)
    except OSError as error:
        return Outcome(failure=reason(error))
    try:
        with payload:
            return _write(job, payload, stop)
    except OSError as error:
        return Outcome(failure=reason(error))


def _write(job: Job, payload: PayloadFile, stop: threading.Event) -> Outcome:
    try:
        with job.staged.open("wb") as file:
            for number in range(job.layout.pieces):
                if stop.is_set():
                    return Outcome(failure="the gateway is stopping")
                file.write(job.opener.open(number, payload.read(job.layout, number)[1]))
            job.opener.finish()
            file.flush()
            disk.sync(file.fileno())
    except NotAuthenticError as error:
        damaged = payload.damaged(job.source, job.item_id, job.layout, job.layout.everything)
        return Outcome(damaged=damaged) if damaged else Outcome(invalid=str(error))
    disk.sync_path(job.staged.parent)
    return Outcome()
