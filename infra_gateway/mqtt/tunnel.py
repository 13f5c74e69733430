"""A byte stream over a pair of topics, on which a link runs as it would on a socket.

The edge dials, and draws the tunnel's id. Message 0 goes at QoS 1, so that a refusal is seen, and
the rest at QoS 0, so the broker stores none. An empty message also answers an unknown id. Heartbeat
and timeout are five times the usual, since a backhaul may be metered.
"""

import asyncio
import struct

from agent.network.link import Link
from infra_gateway.mqtt.client import BrokerClient

HEADER = struct.Struct(">8sQ")  # the tunnel's id, and the message's number in its direction
# A message is a sign of life only once all of it has crossed, so only a fast link gets large ones.
_SMALL_BYTES = (16 << 10) - HEADER.size
# AWS IoT announces larger packets than this, but hangs up on a larger payload.
_LARGE_BYTES = (128 << 10) - HEADER.size
_FAST_BACKLOG_BYTES = 3 << 19  # more than any one piece, so the window has grown
_MAX_HELD_BYTES = 16 << 20  # well above the window: only a peer that ignores it gets here


class Tunnel(asyncio.Transport):
    """An asyncio transport for one link, whose bytes travel as numbered MQTT messages.

    A message with no data ends the tunnel. So does a gap in the numbers: nothing is sent again,
    since the next session resumes anyway. Only the event loop may touch it.
    """

    def __init__(self, client: BrokerClient, topic: str, tunnel_id: bytes) -> None:
        super().__init__()
        self.id = tunnel_id
        self._client = client
        self._topic = topic
        self._link: Link | None = None
        self._unsent = bytearray()
        self._held = bytearray()  # what has come in while the link does not read
        self._chunk_bytes = _SMALL_BYTES
        self._paused = True
        self._expected = 0
        self._ended = False
        self._wake = asyncio.Event()

    @property
    def why_ended(self) -> str:
        return self._link.why_closed if self._link else ""

    async def attach(self, link: Link) -> None:
        self._link = link
        link.connection_made(self)
        if self._ended:
            link.connection_lost(None)
        self.resume_reading()

    async def pump(self) -> None:
        """Publish what the link writes, until the end. Only the first message is confirmed."""
        number, room_bytes = 0, self._client.room_bytes(self._topic) - HEADER.size
        while not self._ended:
            if not self._unsent:
                self._wake.clear()
                await self._wake.wait()
                continue
            # With no room at all, `tell` says so.
            size_bytes = max(min(self._chunk_bytes, room_bytes), 1)
            message = HEADER.pack(self.id, number) + self._unsent[:size_bytes]
            del self._unsent[:size_bytes]
            if number:
                await self._client.post(self._topic, message)
            elif not await self._client.tell(self._topic, message):
                raise ConnectionError(f"nobody listens on {self._topic}")
            number += 1
        await self._client.post(self._topic, HEADER.pack(self.id, number))

    def feed(self, number: int, data: bytes) -> None:
        if not data:
            self.fail("the peer hung up")
        elif number != self._expected:
            self.fail("the broker lost a message")
        elif len(self._held) > _MAX_HELD_BYTES:
            self.fail("the peer ignores the window")
        elif self._paused or self._held or self._link is None:
            self._held += data
        elif not self._ended:
            self._link.data_received(data)
        self._expected += 1

    def fail(self, why: str) -> None:
        self.abort()
        if self._link:
            self._link.connection_lost(ConnectionError(why))

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._unsent += data
        if len(self._unsent) > _FAST_BACKLOG_BYTES:
            self._chunk_bytes = _LARGE_BYTES
        self._wake.set()

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def pause_reading(self) -> None:
        self._paused = True

    def resume_reading(self) -> None:
        self._paused = False
        asyncio.get_running_loop().call_soon(self._release)

    def abort(self) -> None:
        self._ended = True
        self._wake.set()

    def _release(self) -> None:
        if self._held and self._link and not (self._paused or self._ended):
            data, self._held = bytes(self._held), bytearray()
            self._link.data_received(data)
