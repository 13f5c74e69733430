"""One TLS connection to a peer, kept alive by heartbeats.

The link drives TLS itself, rather than leave it to asyncio, so that any byte counts as a sign of
life. On a slow radio a single TLS record can take longer to cross than the timeout.
"""

import asyncio
import contextlib
import math
import ssl
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from cryptography.hazmat.primitives.serialization import Encoding

from agent.base.errors import reason
from agent.config.settings import Config
from agent.network.caps import Gate, Pacer, is_transfer
from agent.network.segments import is_resending
from agent.protocol.framing import HEARTBEAT, Boundaries
from agent.security.identity import Identity

_HANDSHAKE_TIMEOUT_S = 10.0
_GREETING_HANDSHAKES = (
    12  # a peer has the time of this many handshakes to send more than heartbeats
)
# A link is lively until it has been silent for this share of the timeout; a peer's heartbeats may
# be half the timeout apart.
_LIVELY = 0.8
_RECORD_BYTES = 16384
_SIGN_OF_LIFE_BYTES = 32  # a heartbeat fits, with its TLS record
_FLUSH_BYTES = 200_000  # the TLS buffer keeps the largest size that it ever had
_MAX_UNREAD_BYTES = 2 << 20
_ALL_UNREAD_BYTES = 16 << 20
_MAX_UNSENT_BYTES = 16 << 20  # well above the window: only a peer that does not read gets here


@dataclass(frozen=True)
class LinkTiming:
    """The timing of a link: its heartbeat, its timeouts, and the clock that they go by."""

    heartbeat_s: float
    timeout_s: float
    now_s: Callable[[], float]  # real seconds, suspend included
    handshake_s: float

    @classmethod
    def of(cls, config: Config, now_s: Callable[[], float]) -> "LinkTiming":
        handshake_s = stretched_s(_HANDSHAKE_TIMEOUT_S, config)
        return cls(config.heartbeat_s, config.timeout_s, now_s, handshake_s)


def stretched_s(usual_s: float, config: Config) -> float:
    """Every wait for the network grows with `timeout`, so that one setting suits a slow link."""
    return usual_s * max(config.timeout_s / Config.timeout_s, 1.0)


def make_context(identity: Identity, identity_file: Path, server_side: bool) -> ssl.SSLContext:
    """Build a context for mutual TLS 1.3 between members of one fleet."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # an address says nothing; the certificate names the peer
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(cadata=identity.authority.public_bytes(Encoding.DER))
    context.load_cert_chain(identity_file)
    if server_side:
        context.num_tickets = 0  # every session shows its certificate
    return context


class Link(asyncio.Protocol):
    """A TLS connection to one peer, over any asyncio transport.

    After the handshake it sends heartbeats, and closes itself if the peer goes silent or stops
    reading. A closed link never opens again. Under a pacer or a gate, the frames of transfers wait
    in order, and other frames overtake them. Only the event loop may touch it.
    """

    def __init__(
        self,
        context: ssl.SSLContext,
        pulse: LinkTiming,
        dialled: bool,
        wanted: Callable[[bytes], bool],
        pacer: Pacer | None = None,
        gate: Gate | None = None,
    ) -> None:
        """`wanted` is given the peer's certificate. If it returns False, the link closes."""
        self.dialled = dialled
        self.opened_at_s = self.heard_at_s = pulse.now_s()
        self.handshake_s = 0.0  # how long the handshake took, which is a round trip at least
        self.certificate = b""  # the peer's, once the handshake is done
        self.closed = asyncio.Event()
        self.why_closed = ""
        self.greeted = False  # the peer has said more than heartbeats
        self.closed_at_s = math.inf
        self._was_stalled = False
        self._pulse = pulse
        self._wanted = wanted
        self._pacer, self._gate = pacer, gate
        # Frames of transfers that wait for the pacer or the gate.
        self._deferred: deque[bytes] = deque()
        self._secured = False
        self._from_wire, self._to_wire = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._from_wire, self._to_wire, server_side=not dialled)
        self._failure: OSError | None = None
        self._unread: list[bytes] = []
        self._unread_bytes = 0
        self._read_ahead_bytes = _MAX_UNREAD_BYTES
        self._paused = False
        self._boundaries = Boundaries()
        self._changed = asyncio.Event()

    @property
    def is_lively(self) -> bool:
        """Whether the link is open and the peer was heard lately.

        If it is not lively and the peer is in range, dialling afresh is quicker than waiting for
        TCP to retry.
        """
        return not self.closed.is_set() and self._silence_s() < _LIVELY * self._pulse.timeout_s

    @property
    def is_stalled(self) -> bool:
        """Whether bytes have stopped crossing in either direction, or had when the link closed."""
        if self.closed.is_set():
            return self._was_stalled
        is_silent = self._silence_s() >= _LIVELY * self._pulse.timeout_s
        return is_silent or is_resending(self._transport.get_extra_info("socket"))

    @property
    def is_capped(self) -> bool:
        return self._gate is not None and not self.closed.is_set()

    def share_read_ahead(self, links: int) -> None:
        self._read_ahead_bytes = min(_ALL_UNREAD_BYTES // links, _MAX_UNREAD_BYTES)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._decrypt()

    def data_received(self, data: bytes) -> None:
        self.heard_at_s = self._pulse.now_s()
        self._from_wire.write(data)
        self._decrypt()
        if self._unread_bytes > self._read_ahead_bytes:
            self._paused = True
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._mark_closed(reason(exc) if exc else "the peer hung up")

    async def handshake(self) -> None:
        """Returns once the peer's certificate is verified, or raises OSError."""
        try:
            async with asyncio.timeout(self._pulse.handshake_s):
                await self._until(lambda: bool(self.certificate))
        except BaseException:
            self.close("no handshake")
            raise
        if not self.certificate:
            raise self._failure or ConnectionError(self.why_closed)
        self.handshake_s = self._pulse.now_s() - self.opened_at_s
        self.opened_at_s, self._secured = self._pulse.now_s(), True
        self._beat()

    async def read(self) -> bytes:
        """All that has come since the last call; empty once the link is closed and drained."""
        await self._until(lambda: bool(self._unread))
        if self._paused and not self.closed.is_set():
            self._paused = False
            self.heard_at_s = self._pulse.now_s()  # the silence was of our making
            self._transport.resume_reading()
        data, self._unread, self._unread_bytes = b"".join(self._unread), [], 0
        return data

    def write(self, frames: list[bytes]) -> None:
        """Send frames. Each ends a TLS record, so a cut wastes no frame that crossed whole."""
        if self._unsent_bytes() + sum(map(len, self._deferred)) > _MAX_UNSENT_BYTES:
            self.close("the peer does not read")
        if self.closed.is_set():
            return
        for frame in frames:
            if (self._pacer or self._gate) and is_transfer(frame):
                self._deferred.append(frame)
                continue
            self._tls.write(frame)
            if self._to_wire.pending > _FLUSH_BYTES:
                self._flush()
        self._flush()

    def close(self, why: str) -> None:
        """Drop the connection at once. A polite close would wait on a peer that may be gone."""
        if not self.closed.is_set():
            self._mark_closed(why)
            self._transport.abort()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition() and not self.closed.is_set():
            self._changed.clear()
            await self._changed.wait()

    def _decrypt(self) -> None:
        try:
            with contextlib.suppress(ssl.SSLWantReadError):
                if not self.certificate:
                    self._tls.do_handshake()
                    self.certificate = self._tls.getpeercert(binary_form=True) or b""
                    if not self._wanted(self.certificate):
                        self.close("not needed")
                while record := self._tls.read(_RECORD_BYTES):
                    if not self._boundaries.is_heartbeat(record):  # a heartbeat need wake nobody
                        self.greeted = True
                        self._unread.append(record)
                        self._unread_bytes += len(record)
                self.close("the peer hung up")
        except ssl.SSLError as error:
            self._failure = error
        self._flush()  # after a failure too: the alert tells the peer why
        if self._unread or not self._secured:
            self._changed.set()
        if self._failure:
            self.close(reason(self._failure))

    def _flush(self) -> None:
        if not (self._to_wire.pending or self._deferred):
            return
        if self._pacer and self._secured:
            self._pacer.queue(self._release)
        else:
            self._send_at_once(sys.maxsize)

    def _send_at_once(self, most_bytes: int) -> None:
        size_bytes = self._release(most_bytes)
        if self._pacer:
            self._pacer.charge(size_bytes)

    def _release(self, most_bytes: int) -> int:
        """Send at most so many bytes, and return how many were sent.

        A deferred frame is encrypted only now, since nothing can overtake it once it is.
        """
        if self.closed.is_set():
            return 0
        while self._deferred and self._to_wire.pending < most_bytes:
            if self._gate and not self._gate(self._unsent_bytes() + len(self._deferred[0])):
                break
            self._tls.write(self._deferred.popleft())
        if size_bytes := min(self._to_wire.pending, most_bytes):
            self._transport.write(self._to_wire.read(size_bytes))
        return size_bytes

    def _unsent_bytes(self) -> int:
        return self._transport.get_write_buffer_size() + self._to_wire.pending

    def _mark_closed(self, why: str) -> None:
        if not self.closed.is_set():
            self._was_stalled |= self.is_stalled  # a reset may have wiped what the system knew
            self.closed_at_s = self._pulse.now_s()
        self.why_closed = self.why_closed or why
        self.closed.set()
        self._changed.set()

    def _silence_s(self) -> float:
        return 0.0 if self._paused else self._pulse.now_s() - self.heard_at_s

    def _beat(self) -> None:
        pulse = self._pulse
        if self._silence_s() > pulse.timeout_s:
            self.close("it went silent")
        waited_s = pulse.now_s() - self.opened_at_s
        if not self.greeted and waited_s > _GREETING_HANDSHAKES * pulse.handshake_s:
            self.close("it never greeted")
        if self.closed.is_set():
            return
        self._was_stalled = self.is_stalled
        if not self._to_wire.pending:
            self._tls.write(HEARTBEAT)
        if self._pacer:  # however long the queue is, the peer hears something
            self._send_at_once(_SIGN_OF_LIFE_BYTES)
        self.write([])
        # All links beat at the same moments, so an idle node wakes once for them all.
        loop = asyncio.get_running_loop()
        loop.call_at(round(loop.time() / pulse.heartbeat_s + 1) * pulse.heartbeat_s, self._beat)
