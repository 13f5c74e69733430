"""A costly look at the node, shared by all who ask at about the same time."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

from agent.daemon.service import Service

T = TypeVar("T")

_FRESH_S = 0.2
_IDLE_SHARE = 20  # however many ask, looking takes about a twentieth of the engine's time


class CachedView(Generic[T]):
    """A cached result of `look`, which is reused for longer the more it cost to compute.

    Call `get` on the event loop. All callers share one result, so none may change it.
    """

    def __init__(self, look: Callable[[], T]) -> None:
        """`look` runs on the engine's thread."""
        self._look = look
        self._looking = asyncio.Lock()
        self._stale_at_s = 0.0

    async def get(self, service: Service) -> T:
        now_s = asyncio.get_running_loop().time
        async with self._looking:
            if now_s() >= self._stale_at_s:
                self._seen, cost_s = await service.call(self._timed, now_s)
                self._stale_at_s = now_s() + max(_FRESH_S, _IDLE_SHARE * cost_s)
        return self._seen

    def _timed(self, now_s: Callable[[], float]) -> tuple[T, float]:
        began_s = now_s()
        return self._look(), now_s() - began_s
