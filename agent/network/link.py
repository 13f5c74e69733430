"""One TLS connection to a peer, kept alive by heartbeats."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from agent.errors import reason
from agent.protocol.framing import HEARTBEAT

_MAX_UNREAD_BYTES = 4 << 20
_MAX_UNSENT_BYTES = 32 << 20  # far above the window: only a peer that does not read gets here


@dataclass(frozen=True)
class Pulse:
    heartbeat_s: float
    timeout_s: float
    now_s: Callable[[], float]  # real seconds, suspend included


class Link(asyncio.Protocol):
    def __init__(self, pulse: Pulse, dialled: bool) -> None:
        self.dialled = dialled
        self.opened_at_s = self.heard_at_s = self._sent_at_s = pulse.now_s()
        self.certificate = b""
        self.closed = asyncio.Event()
        self.why_closed = ""
        self._pulse = pulse
        self._unread: list[bytes] = []
        self._unread_bytes = 0
        self._readable = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.certificate = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        self.opened_at_s = self.heard_at_s = self._pulse.now_s()
        self._beat()

    def data_received(self, data: bytes) -> None:
        self.heard_at_s = self._pulse.now_s()
        self._unread.append(data)
        self._unread_bytes += len(data)
        self._readable.set()
        if self._unread_bytes > _MAX_UNREAD_BYTES:
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._mark_closed(reason(exc) if exc else "the peer hung up")

    async def read(self) -> bytes:
        """All that has come since the last call; empty once the link is closed and drained."""
        while not self._unread and not self.closed.is_set():
            self._readable.clear()
            await self._readable.wait()
        if self._unread_bytes > _MAX_UNREAD_BYTES and not self.closed.is_set():
            self.heard_at_s = self._pulse.now_s()  # the silence was of our making
            self._transport.resume_reading()
        data, self._unread, self._unread_bytes = b"".join(self._unread), [], 0
        return data

    def write(self, frames: list[bytes]) -> None:
        """Each frame ends a TLS record, so a cut wastes no frame that had crossed whole."""
        if self.closed.is_set():
            return
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self.close("the peer does not read")
            return
        self._sent_at_s = self._pulse.now_s()
        self._transport.writelines(frames)

    def close(self, why: str) -> None:
        """Drop the connection at once. A polite close would wait on a peer that may be gone."""
        if not self.closed.is_set():
            self._mark_closed(why)
            self._transport.abort()

    def _mark_closed(self, why: str) -> None:
        self.why_closed = self.why_closed or why
        self.closed.set()
        self._readable.set()

    def _beat(self) -> None:
        pulse, now_s = self._pulse, self._pulse.now_s()
        if now_s - self.heard_at_s > pulse.timeout_s and self._unread_bytes <= _MAX_UNREAD_BYTES:
            self.close("it went silent")
        if self.closed.is_set():
            return
        if now_s - self._sent_at_s > pulse.heartbeat_s / 2:
            self.write([HEARTBEAT])
        asyncio.get_running_loop().call_later(pulse.heartbeat_s, self._beat)
