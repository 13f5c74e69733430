"""What both clients do. Each call has a connection of its own, so a restart breaks no client."""

import datetime
import math
import os
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from agent.api import sources
from agent.api.client import MAX_CHUNK_BYTES, Client, NotRunningError, ask_status
from agent.api.records import Item, NotDeliveredError, Status, read
from agent.errors import PackmuleError
from agent.routing.terms import parse_priority
from agent.storage.folder import StateFolder
from agent.units import parse_duration

PathLike = str | os.PathLike[str]
Content = PathLike | bytes | bytearray | memoryview
Duration = str | float | datetime.timedelta

_PATIENCE_S = 60.0
_LOOK_S = 5.0  # how far a daemon that hangs can make `wait` overrun
_FIRST_POLL_S = 0.05
_LAST_POLL_S = 1.0


class Calls:
    def __init__(self, state: PathLike | None) -> None:
        chosen = state or os.environ.get("PACKMULE_STATE")
        self._folder = StateFolder.find(Path(chosen) if chosen else None)

    def check(self) -> None:
        Client(self._folder, starting=True).close()

    def send(
        self,
        content: Content,
        name: PathLike | None,
        deadline: Duration | None,
        priority: str | float | None,
        redundancy: float | None,
        drop_late: bool,
        abandoned: threading.Event,
    ) -> Item:
        wishes = {
            "priority": None if priority is None else parse_priority(str(priority)),
            "redundancy": redundancy,
            "drop_late": drop_late,
        }
        usual_name, chunks, size_bytes = _open(content)
        if not (name := usual_name if name is None else os.fspath(name)):
            raise PackmuleError('bytes need a name for the inbox, as in name="reading.csv"')
        deadline_s = None if deadline is None else _seconds(deadline)
        with Client(self._folder, starting=True) as client:
            sent = client.send(name, _until(abandoned, chunks), size_bytes, deadline_s, **wishes)
        return read(Item, sent)

    def item(self, item: Item | str, patience_s: float = _PATIENCE_S) -> Item:
        ids = [item if isinstance(item, str) else item.id]
        return read(Item, ask_status(self._folder, ids, patience_s)["items"][0])

    def status(self) -> Status:
        report = ask_status(self._folder, patience_s=_PATIENCE_S)
        return read(Status, {**report, "items": tuple(read(Item, i) for i in report["items"])})

    def if_delivered(self, item: Item | str, timeout: Duration | None) -> Item | None:
        limit_s = _LOOK_S if timeout is None else max(_seconds(timeout), _LAST_POLL_S)
        try:
            fresh = self.item(item, min(limit_s, _LOOK_S))
        except NotRunningError:
            return None  # the item is on disk, and goes on when the daemon does
        if fresh.state in ("expired", "cancelled"):
            raise NotDeliveredError(fresh)
        return fresh if fresh.state == "delivered" else None


def pauses(timeout: Duration | None) -> Iterator[float]:
    """How long to sleep before each look at an item. Ends when the time is up."""
    until_s = math.inf if timeout is None else time.monotonic() + _seconds(timeout)
    yield 0.0
    pause_s = _FIRST_POLL_S
    while (left_s := until_s - time.monotonic()) > 0:
        yield min(pause_s, left_s)
        pause_s = min(1.2 * pause_s, _LAST_POLL_S)


def _seconds(duration: Duration) -> float:
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    return parse_duration(duration) if isinstance(duration, str) else float(duration)


def _open(content: Content) -> tuple[str, Iterable[bytes], int | None]:
    if isinstance(content, bytes | bytearray | memoryview):
        data = bytes(content)
        starts = range(0, len(data), MAX_CHUNK_BYTES)
        return "", (data[start : start + MAX_CHUNK_BYTES] for start in starts), len(data)
    if os.path.isdir(content):
        raise PackmuleError(f"{content} is a folder: send each file, with a name like 'a/b.txt'")
    source = sources.single(Path(content))
    return source.name, source.chunks(), source.size_bytes


def _until(abandoned: threading.Event, chunks: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk
        if abandoned.is_set():
            raise PackmuleError("the send was cancelled")
