"""The client for asyncio code."""

import asyncio
import threading
from typing import Self

from agent.api.calls import Calls, Content, Duration, PathLike, pauses
from agent.api.records import Item, Status


class AsyncClient:
    """As `Client`. Files and the socket are read on other threads, so the loop never blocks."""

    def __init__(self, state: PathLike | None = None) -> None:
        self._calls = Calls(state)

    async def __aenter__(self) -> Self:
        await asyncio.to_thread(self._calls.check)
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
    ) -> Item:
        """If this is cancelled, nothing is queued unless all had been read already."""
        abandoned = threading.Event()
        try:
            return await asyncio.to_thread(
                self._calls.send,
                content,
                name,
                deadline,
                priority,
                redundancy,
                drop_late,
                abandoned,
            )
        finally:
            abandoned.set()

    async def wait(self, item: Item | str, timeout: Duration | None = None) -> Item:  # noqa: ASYNC109
        for pause_s in pauses(timeout):
            await asyncio.sleep(pause_s)
            if delivered := await asyncio.to_thread(self._calls.if_delivered, item, timeout):
                return delivered
        raise TimeoutError("there is no receipt yet; the item stays queued")

    async def item(self, item: Item | str) -> Item:
        return await asyncio.to_thread(self._calls.item, item)

    async def status(self) -> Status:
        return await asyncio.to_thread(self._calls.status)
