"""What every listener shares: accepting callers, and a limited number of places for them."""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import AsyncIterator, Callable, Hashable, Iterator
from typing import Generic, TypeVar

from agent.base.errors import reason

Guest = TypeVar("Guest", bound=Hashable)

_AFTER_FAILURE_S = 0.1


async def callers(
    listener: socket.socket, complain: Callable[[str], object]
) -> AsyncIterator[tuple[socket.socket, str]]:
    """Yield each caller's connection and host, one at a time, so that no burst outruns a limit."""
    listener.setblocking(False)
    while True:
        try:
            connection, (host, *_) = await asyncio.get_running_loop().sock_accept(listener)
        except OSError as error:
            complain(f"cannot accept a connection: {reason(error)}")
            await asyncio.sleep(_AFTER_FAILURE_S)
        else:
            yield connection, host.removeprefix("::ffff:")
            await asyncio.sleep(0)  # sock_accept does not yield while connections are queued


class Places(Generic[Guest]):
    """A limited number of places, of which no client can take so many as to keep another out.

    Past the limit, the client that has the most loses one: its oldest idle one, or else its oldest.
    A newcomer counts as idle, so a client whose places are all busy is refused one more. Only the
    event loop may touch it.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._clients: dict[Guest, Hashable] = {}  # oldest first
        self._busy: set[Guest] = set()

    def enter(self, guest: Guest, client: Hashable) -> Guest | None:
        """Give the guest a place. Returns the one that must go for it, which may be itself."""
        self._clients[guest] = client
        if len(self._clients) <= self._most:
            return None
        counts = Counter(self._clients.values())
        displaced = min(self._clients, key=lambda g: (-counts[self._clients[g]], g in self._busy))
        self.leave(displaced)
        return displaced

    def leave(self, guest: Guest) -> None:
        self._clients.pop(guest, None)

    @contextlib.contextmanager
    def busy(self, guest: Guest) -> Iterator[None]:
        self._busy.add(guest)
        try:
            yield
        finally:
            self._busy.discard(guest)
