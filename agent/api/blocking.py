"""The client for ordinary code."""

import threading
import time
from typing import Self

from agent.api.calls import Calls, Content, Duration, PathLike, pauses
from agent.api.records import Item, Status


class Client:
    """Talks to this host's daemon. Threads can share one, and it outlasts the daemon's restarts."""

    def __init__(self, state: PathLike | None = None) -> None:
        self._calls = Calls(state)

    def __enter__(self) -> Self:
        """Fails early if the daemon is not running."""
        self._calls.check()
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
    ) -> Item:
        """Queue the file at a path, or bytes. Returns once the daemon has its own copy on disk."""
        never = threading.Event()
        return self._calls.send(content, name, deadline, priority, redundancy, drop_late, never)

    def wait(self, item: Item | str, timeout: Duration | None = None) -> Item:
        """Wait for the receipt. Raises NotDeliveredError or TimeoutError."""
        for pause_s in pauses(timeout):
            time.sleep(pause_s)
            if delivered := self._calls.if_delivered(item, timeout):
                return delivered
        raise TimeoutError("there is no receipt yet; the item stays queued")

    def item(self, item: Item | str) -> Item:
        """An item as it is now. An id can be cut to its first digits."""
        return self._calls.item(item)

    def status(self) -> Status:
        return self._calls.status()
