"""Caps on what a node sends: what waits under one, and the pace that all its links share."""

import asyncio
import math
import typing
from collections.abc import Callable

from agent.base import schema
from agent.protocol.messages import TransferMessage

PACKET_BYTES = 1400
_HEADER_BYTES = 72  # IPv6, and TCP with timestamps
_TURN_S = 0.01
_BURST_S = 0.1  # so that a timer that comes late loses nothing
_HOLDING_S = 2.0
_TRANSFER_STARTS = tuple(
    schema.pack((kind.__name__.lower(), None))[:-1] for kind in typing.get_args(TransferMessage)
)

Release = Callable[[int], int]  # sends at most so many bytes, and says how many
Gate = Callable[[int], bool]  # whether so many more bytes of transfers may go now


def is_transfer(frame: bytes) -> bool:
    """Transfers keep their order. Receipts, health and the like may overtake them."""
    return frame.startswith(_TRANSFER_STARTS, 4)


def with_headers(size_bytes: int) -> int:
    return size_bytes + _HEADER_BYTES * math.ceil(size_bytes / PACKET_BYTES)


class Pacer:
    """Keeps what all of a node's links send, together, under one rate.

    Links that have something to send take turns, of a packet or more. Only the event loop may touch
    it.
    """

    def __init__(self, bits_per_s: float) -> None:
        self.bits_per_s = bits_per_s
        self._bytes_per_s = bits_per_s / 8
        self._turn_bytes = max(int(self._bytes_per_s * _TURN_S), PACKET_BYTES)
        self._loop = asyncio.get_running_loop()
        self._free_at_s = self._held_at_s = -math.inf
        self._waiting: dict[Release, None] = {}
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_holding(self) -> bool:
        return self._loop.time() < self._held_at_s + _HOLDING_S

    def queue(self, release: Release) -> None:
        """Call `release` at each of its turns, until it sends less than a turn allows."""
        self._waiting[release] = None
        if self._timer is None:
            self._serve()

    def charge(self, size_bytes: int) -> None:
        """Count bytes against the rate, including those that were sent without waiting.

        The debt is capped, so that data moves again soon after a burst of those.
        """
        now_s = self._loop.time()
        most_s = now_s + 2 * with_headers(self._turn_bytes) / self._bytes_per_s + 1
        spent_s = with_headers(size_bytes) / self._bytes_per_s
        self._free_at_s = min(max(self._free_at_s, now_s - _BURST_S) + spent_s, most_s)

    def _serve(self) -> None:
        self._timer, now_s, more = None, self._loop.time(), False
        while self._waiting and self._free_at_s <= now_s:
            del self._waiting[release := next(iter(self._waiting))]
            self.charge(size_bytes := release(self._turn_bytes))
            if size_bytes == self._turn_bytes:
                self._waiting[release], more = None, True
        if self._waiting:
            self._held_at_s = self._free_at_s if more else self._held_at_s
            self._timer = self._loop.call_at(self._free_at_s, self._serve)
