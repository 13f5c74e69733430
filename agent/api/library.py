"""The Python API's two clients.

Each call opens its own connection, so a client goes on working after the daemon restarts.
"""

import asyncio
import datetime
import functools
import math
import os
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from agent.api import client, sources
from agent.api.client import (
    MAX_CHUNK_BYTES,
    ControlConnection,
    NotRunningError,
)
from agent.api.records import Item, NotDeliveredError, Status, read
from agent.base.errors import PackmuleError
from agent.base.units import parse_duration
from agent.host.state_folder import StateFolder
from agent.routing.terms import parse_priority

PathLike = str | os.PathLike[str]
Content = PathLike | bytes | bytearray | memoryview
Duration = str | float | datetime.timedelta

_PATIENCE_S = 60.0
_LOOK_S = 5.0  # how far a daemon that hangs can make `wait` overrun
_FIRST_POLL_S = 0.05
_LAST_POLL_S = 1.0
_NO_RECEIPT = "there is no receipt yet; the item stays queued"


class Client:
    """Talks to this host's daemon. Threads can share one, and it outlasts the daemon's restarts."""

    def __init__(self, state: PathLike | None = None) -> None:
        chosen = state or os.environ.get("PACKMULE_STATE")
        self._folder = StateFolder.find(Path(chosen) if chosen else None)
        self._abandoned = threading.Event()

    def __enter__(self) -> Self:
        """Fails early if the daemon is not running."""
        ControlConnection(self._folder, starting=True).close()
        return self

    def __exit__(self, *_: object) -> None:
        """No connection outlasts its call, so there is nothing to close."""

    def send(
        self,
        content: Content,
        *,
        name: PathLike | None = None,
        deadline: Duration | None = None,
        priority: str | float | None = None,
        redundancy: float | None = None,
        drop_late: bool = False,
        to: str | Iterable[str] | None = None,
        to_all: bool = False,
    ) -> Item:
        """Queue the file at a path, or bytes. Returns once the daemon has its own copy on disk."""
        wishes: dict[str, Any] = _wishes(priority, redundancy)
        devices = client.addressed(
            [to] if isinstance(to, str) else None if to is None else [*to], to_all
        )
        usual_name, chunks, size_bytes, modified_ns = _open(content)
        if not (name := usual_name if name is None else os.fspath(name)):
            raise PackmuleError('bytes need a name for the inbox, as in name="reading.csv"')
        deadline_s = _deadline_s(deadline)
        chunks = _until(self._abandoned, chunks)
        with ControlConnection(self._folder, starting=True) as connection:
            wishes |= {"drop_late": drop_late, "modified_ns": modified_ns}
            sent = connection.send(name, chunks, size_bytes, deadline_s, devices, **wishes)
        return read(Item, sent)

    def wait(self, item: Item | str, timeout: Duration | None = None) -> Item:
        """Wait for the receipt. Raises NotDeliveredError or TimeoutError."""
        for pause_s in _pauses(timeout):
            time.sleep(pause_s)
            if delivered := self._if_delivered(item, timeout):
                return delivered
        raise TimeoutError(_NO_RECEIPT)

    def retry(
        self,
        item: Item | str,
        *,
        deadline: Duration | None = None,
        priority: str | float | None = None,
        redundancy: float | None = None,
    ) -> Item:
        """Give an undelivered item a new deadline, and offer it afresh.

        `item` may be an Item, an id or the file's name.
        """
        text = item if isinstance(item, str) else item.id
        terms = {"deadline_s": _deadline_s(deadline), **_wishes(priority, redundancy)}
        return read(Item, client.ask_about(self._folder, "retry", text, **terms))

    def retry_late(
        self,
        *,
        deadline: Duration | None = None,
        priority: str | float | None = None,
        redundancy: float | None = None,
    ) -> tuple[Item, ...]:
        """Do what `retry` does for every late item of this node."""
        terms = {"deadline_s": _deadline_s(deadline), **_wishes(priority, redundancy)}
        retried = client.ask(self._folder, "retry_late", None, **terms)
        client.require_all(retried)
        return tuple(read(Item, each) for each in retried["items"])

    def item(self, item: Item | str) -> Item:
        """An item as it is now. An id can be cut to its first digits."""
        return self._item(item, _PATIENCE_S)

    def status(self) -> Status:
        report = client.ask_status(self._folder, patience_s=_PATIENCE_S)
        return read(Status, {**report, "items": tuple(read(Item, i) for i in report["items"])})

    def _item(self, item: Item | str, patience_s: float) -> Item:
        ids = [item if isinstance(item, str) else item.id]
        return read(Item, client.ask_status(self._folder, ids, patience_s)["items"][0])

    def _if_delivered(self, item: Item | str, timeout: Duration | None) -> Item | None:
        limit_s = _LOOK_S if timeout is None else max(_seconds(timeout), _LAST_POLL_S)
        try:
            fresh = self._item(item, min(limit_s, _LOOK_S))
        except NotRunningError:
            return None  # the item is on disk, and goes on when the daemon does
        if fresh.state in ("expired", "cancelled"):
            raise NotDeliveredError(fresh)
        return fresh if fresh.state == "delivered" else None


class AsyncClient:
    """The asyncio form of `Client`, with the same methods.

    It reads files and the socket on other threads, so it never blocks the event loop.
    """

    def __init__(self, state: PathLike | None = None) -> None:
        self._client = Client(state)

    async def __aenter__(self) -> Self:
        await asyncio.to_thread(self._client.__enter__)
        return self

    async def __aexit__(self, *_: object) -> None:
        pass

    async def send(
        self,
        content: Content,
        *,
        name: PathLike | None = None,
        deadline: Duration | None = None,
        priority: str | float | None = None,
        redundancy: float | None = None,
        drop_late: bool = False,
        to: str | Iterable[str] | None = None,
        to_all: bool = False,
    ) -> Item:
        """Queue a file or bytes, as `Client.send` does.

        If the call is cancelled, nothing is queued unless all the content had been read already.
        """
        # A separate client, so that cancelling this send abandons no other.
        sender = Client(self._client._folder.path)
        try:
            send = functools.partial(sender.send, content, name=name, to=to, to_all=to_all)
            send = functools.partial(send, deadline=deadline, drop_late=drop_late)
            return await asyncio.to_thread(send, priority=priority, redundancy=redundancy)
        finally:
            sender._abandoned.set()

    async def wait(self, item: Item | str, timeout: Duration | None = None) -> Item:  # noqa: ASYNC109
        for pause_s in _pauses(timeout):
            await asyncio.sleep(pause_s)
            if delivered := await asyncio.to_thread(self._client._if_delivered, item, timeout):
                return delivered
        raise TimeoutError(_NO_RECEIPT)

    async def retry(
        self,
        item: Item | str,
        *,
        deadline: Duration | None = None,
        priority: str | float | None = None,
        redundancy: float | None = None,
    ) -> Item:
        return await asyncio.to_thread(
            self._client.retry, item, deadline=deadline, priority=priority, redundancy=redundancy
        )

    async def retry_late(
        self,
        *,
        deadline: Duration | None = None,
        priority: str | float | None = None,
        redundancy: float | None = None,
    ) -> tuple[Item, ...]:
        return await asyncio.to_thread(
            self._client.retry_late, deadline=deadline, priority=priority, redundancy=redundancy
        )

    async def item(self, item: Item | str) -> Item:
        return await asyncio.to_thread(self._client.item, item)

    async def status(self) -> Status:
        return await asyncio.to_thread(self._client.status)


def _pauses(timeout: Duration | None) -> Iterator[float]:
    """How long to sleep before each look at an item. Ends when the time is up."""
    until_s = math.inf if timeout is None else time.monotonic() + _seconds(timeout)
    yield 0.0
    pause_s = _FIRST_POLL_S
    while (left_s := until_s - time.monotonic()) > 0:
        yield min(pause_s, left_s)
        pause_s = min(1.2 * pause_s, _LAST_POLL_S)


def _wishes(priority: str | float | None, redundancy: float | None) -> dict[str, float | None]:
    weight = None if priority is None else parse_priority(str(priority))
    return {"priority": weight, "redundancy": redundancy}


def _deadline_s(deadline: Duration | None) -> float | None:
    return None if deadline is None else _seconds(deadline)


def _seconds(duration: Duration) -> float:
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    return parse_duration(duration) if isinstance(duration, str) else float(duration)


def _open(content: Content) -> tuple[str, Iterable[bytes], int | None, int | None]:
    if isinstance(content, bytes | bytearray | memoryview):
        data = bytes(content)
        starts = range(0, len(data), MAX_CHUNK_BYTES)
        return "", (data[start : start + MAX_CHUNK_BYTES] for start in starts), len(data), None
    if os.path.isdir(content):
        raise PackmuleError(f"{content} is a folder: send each file, with a name like 'a/b.txt'")
    source = sources.single(Path(content))
    return source.name, source.chunks(), source.size_bytes, source.modified_ns


def _until(abandoned: threading.Event, chunks: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk
        if abandoned.is_set():
            raise PackmuleError("the send was cancelled")
