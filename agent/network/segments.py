"""Smaller TCP segments, for a path that drops large packets and does not say so.

On such a path a connection opens, and then stalls at its first large packet. A peer that leaves
range stalls a link too, but is not there to be dialled again at once. So a connection that closely
follows a stall asks for small segments. TCP agrees on their size as it connects, and that holds for
both directions, so it is enough that one side asks.
"""

import asyncio
import contextlib
import math
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

SMALL_BYTES = 512  # with its headers, this is under the 576 bytes that any IPv4 path must carry
_REMEMBERED_S = 3600.0
_MOST_HOSTS = 1024
_RETRANSMITS_AT = 2  # in Linux's `struct tcp_info`


class Watched(Protocol):
    closed_at_s: float  # infinite while it is open

    @property
    def is_stalled(self) -> bool: ...


@dataclass
class _Path:
    link: Watched  # the latest
    small_until_s: float


class SegmentSizes:
    """Remembers the latest link with each host, and so which hosts need small segments.

    Only the event loop may touch it.
    """

    def __init__(self, now_s: Callable[[], float], soon_s: float) -> None:
        """A connection that comes within `soon_s` of a stall shows that the peer had not left."""
        self._now_s, self._soon_s = now_s, soon_s
        self._paths: dict[str, _Path] = {}
        self._listener_timer: asyncio.TimerHandle | None = None

    def prepare(self, connection: socket.socket, host: str) -> None:
        """Call this before dialling the host."""
        path = self._paths.get(_plain(host))
        if path and (self._has_just_stalled(path) or self._now_s() < path.small_until_s):
            _ask_for(connection, SMALL_BYTES)

    def note_caller(self, listener: socket.socket, connection: socket.socket) -> None:
        """Have the listener ask for a while, if a caller is back after a stall and has not asked.

        An older version never asks. The listener cannot ask of one host alone.
        """
        with contextlib.suppress(OSError):
            path = self._paths.get(_plain(connection.getpeername()[0]))
            is_large = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) > SMALL_BYTES
            if path and is_large and self._has_just_stalled(path):
                _ask_for(listener, SMALL_BYTES)
                if self._listener_timer:
                    self._listener_timer.cancel()
                loop = asyncio.get_running_loop()
                self._listener_timer = loop.call_later(self._soon_s, _ask_for, listener, 0)

    def watch(self, connection: socket.socket, link: Watched) -> None:
        """Call this for each new link, whichever side has dialled."""
        with contextlib.suppress(OSError):  # it was reset already
            host, small_until_s = _plain(connection.getpeername()[0]), -math.inf
            if path := self._paths.pop(host, None):
                is_back = self._has_just_stalled(path)
                small_until_s = self._now_s() + _REMEMBERED_S if is_back else path.small_until_s
            self._paths[host] = _Path(link, small_until_s)
            if len(self._paths) > _MOST_HOSTS:
                del self._paths[next(iter(self._paths))]

    def _has_just_stalled(self, path: _Path) -> bool:
        return self._now_s() - path.link.closed_at_s < self._soon_s and path.link.is_stalled


def is_resending(connection: socket.socket | None) -> bool:
    """Whether TCP has had to send its oldest segment again, and is still waiting. Linux says."""
    if connection is not None and sys.platform == "linux":
        with contextlib.suppress(OSError):
            state = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _RETRANSMITS_AT + 1)
            return state[_RETRANSMITS_AT] > 0
    return False


def _ask_for(end: socket.socket, segment_bytes: int) -> None:
    """With 0, the system chooses."""
    with contextlib.suppress(OSError):
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, segment_bytes)


def _plain(host: str) -> str:
    return host.removeprefix("::ffff:").partition("%")[0]
