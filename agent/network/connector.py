"""Listening and dialling, over TCP."""

import asyncio
import contextlib
import errno
import logging
import socket
import ssl
from collections.abc import Sequence
from typing import Any

from agent.base.address import DEFAULT_PORT, Address
from agent.base.errors import PackmuleError, reason
from agent.base.problems import Problem
from agent.config.settings import Config
from agent.network.discovery import FAMILIES, Discovery
from agent.network.link import Link, stretched_s
from agent.network.places import Places, callers
from agent.network.segments import SegmentSizes
from agent.network.sessions import Sessions

_EVERYWHERE = Address("", DEFAULT_PORT)
_CONNECT_TIMEOUT_S = 2.5
_GREETING_S = 0.4  # a handshake is left alone for this long: more of them would choke a slow link
_NEXT_ADDRESS_S = 0.1
_YIELD_S = 0.03  # how long the node that is second in order lets the first one dial
_AFTER_REFUSAL_S = 5.0
_MAX_HANDSHAKES = 128

log = logging.getLogger(__name__)


def open_listener(
    address: Address | None, usual: Address = _EVERYWHERE, option: str = "--listen"
) -> socket.socket:
    """Open a listening socket.

    With no address it takes the usual port, or any free one if another node on this host has that.
    """
    host, port = address or usual
    try:
        if not host and socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        family, *_, where = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(where, family=family, dualstack_ipv6=host == "::")
    except (OSError, UnicodeError) as error:
        if address is None and getattr(error, "errno", 0) == errno.EADDRINUSE:
            log.warning("port %d is taken, so this node takes a free one", port)
            return open_listener(Address(host, 0))
        cause = reason(error).partition(" (while")[0]
        cause = f"cannot listen on {Address(host, port)}: {cause}"
        problem = Problem("port", cause, f"choose another with {option}")
        raise PackmuleError.of(problem, "; ") from error


class Connector:
    """Makes a node's TCP connections: it accepts callers, and dials static and discovered peers.

    It hands each connection to `Sessions`, which decides whether to keep it. The number of
    handshakes under way is bounded. Only the event loop may touch it.
    """

    def __init__(self, sessions: Sessions, config: Config) -> None:
        self._sessions = sessions
        self._config = config
        self._patience_s = stretched_s(_CONNECT_TIMEOUT_S, config)
        self._tasks = asyncio.TaskGroup()
        self._dialling: set[str] = set()
        self._greeted: set[Address] = set()  # addresses with which a handshake has just begun
        self._handshakes: Places[asyncio.Task[None]] = Places(_MAX_HANDSHAKES)
        self._segments = SegmentSizes(sessions.pulse.now_s, 1.5 * sessions.pulse.handshake_s)

    async def run(self, listener: socket.socket) -> None:
        """Accept, dial and discover peers until cancelled."""
        sessions, config = self._sessions, self._config
        async with sessions.holding(), self._tasks:
            for address in config.peers:
                self._tasks.create_task(self._keep_dialling(address))
            if config.discovery:
                listening = Address(*listener.getsockname()[:2])
                for family in FAMILIES:
                    discovery = Discovery(sessions, config, listening, self._sighted, family)
                    self._tasks.create_task(discovery.run())
            try:
                await self._keep_accepting(listener)
            finally:
                sessions.running = False

    async def _keep_accepting(self, listener: socket.socket) -> None:
        async for connection, host in callers(listener, self._sessions.complain):
            self._segments.note_caller(listener, connection)
            task = self._tasks.create_task(self._accept(connection, host))
            task.add_done_callback(self._handshakes.leave)
            if displaced := self._handshakes.enter(task, host):
                displaced.cancel()

    async def _accept(self, connection: socket.socket, host: str) -> None:
        try:
            await self._secure(connection, dialled=False)
        except OSError as error:
            self._failed(host, error)

    async def _keep_dialling(self, address: Address) -> None:
        while True:
            pause_s = self._sessions.pulse.heartbeat_s / 2
            started_at_s = self._sessions.pulse.now_s()
            try:
                instance = await self._secure(await self._reach(address), dialled=True)
            except (OSError, UnicodeError) as error:
                pause_s = _AFTER_REFUSAL_S if self._failed(str(address), error) else pause_s
            else:
                if instance == self._sessions.instance:
                    return  # one list of peers may be shared by all that are on it
                if self._sessions.is_unwelcome(instance):
                    pause_s = _AFTER_REFUSAL_S
                await self._sessions.until_needed(instance)
            await asyncio.sleep(started_at_s + pause_s - self._sessions.pulse.now_s())

    def _sighted(self, instance: str, addresses: list[Address]) -> None:
        sessions = self._sessions
        wanted = sessions.running and instance not in sessions.shunned and sessions.needs(instance)
        if wanted and instance not in self._dialling and len(self._dialling) < _MAX_HANDSHAKES:
            self._dialling.add(instance)
            self._tasks.create_task(self._call_on(instance, addresses))

    async def _call_on(self, instance: str, addresses: list[Address]) -> None:
        """Try a peer's addresses in turn, without waiting for the slow ones to fail."""

        async def attempt(address: Address, delay_s: float) -> None:
            await asyncio.sleep(delay_s)
            if self._sessions.needs(instance) and address not in self._greeted:
                try:
                    found = await _look_up(address)
                    await self._greet(address, await self._connect(found))
                except OSError as error:
                    self._failed(str(address), error)

        first_s = _YIELD_S if instance < self._sessions.instance else 0
        for place, address in enumerate(addresses):
            self._tasks.create_task(attempt(address, first_s + place * _NEXT_ADDRESS_S))
        # A later sighting may try again while these still wait, since it may bring new addresses.
        await asyncio.sleep(first_s + len(addresses) * _NEXT_ADDRESS_S + 0.4)
        self._dialling.discard(instance)

    async def _greet(self, address: Address, connection: socket.socket) -> None:
        """Start a session on the connection, unless one has just begun with that address.

        On a slow path, several attempts connect one after the other, and the first will do.
        """
        if address in self._greeted:
            connection.close()
            return
        self._greeted.add(address)
        greeting_s, loop = stretched_s(_GREETING_S, self._config), asyncio.get_running_loop()
        timer = loop.call_later(greeting_s, self._greeted.discard, address)
        try:
            await self._secure(connection, dialled=True)
        finally:
            if loop.time() < timer.when():
                timer.cancel()
                self._greeted.discard(address)

    async def _reach(self, address: Address) -> socket.socket:
        """Connect to a static peer.

        The first attempt stays open, in case the peer is distant. Fresh attempts run beside it,
        since the kernel's own retries come ever more slowly.
        """
        found = await _look_up(address)
        attempts = [asyncio.create_task(self._connect(found))]
        try:
            while True:
                done, _ = await asyncio.wait(
                    attempts, timeout=_CONNECT_TIMEOUT_S, return_when=asyncio.FIRST_COMPLETED
                )
                if done:
                    attempts.remove(first := done.pop())
                    return first.result()
                if len(attempts) > 1:
                    _abandon(attempts.pop())
                attempts.append(asyncio.create_task(self._connect(found)))
        finally:
            for attempt in attempts:
                _abandon(attempt)

    async def _connect(self, found: Sequence[tuple[Any, ...]]) -> socket.socket:
        loop, failure = asyncio.get_running_loop(), OSError("no address")
        for family, kind, protocol, _, where in found:
            try:
                with contextlib.ExitStack() as undo:
                    connection = undo.enter_context(socket.socket(family, kind, protocol))
                    connection.setblocking(False)
                    self._segments.prepare(connection, where[0])
                    async with asyncio.timeout(self._patience_s):
                        await loop.sock_connect(connection, where)
                    undo.pop_all()
                    return connection
            except OSError as error:
                failure = error
        raise failure

    async def _secure(self, connection: socket.socket, dialled: bool) -> str:
        """Start a session on the connection, and return the instance name of whoever is there."""
        loop = asyncio.get_running_loop()
        with contextlib.suppress(OSError):  # already reset, as the handshake will find
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        async def attach(link: Link) -> None:
            await loop.create_connection(lambda: link, sock=connection)
            self._segments.watch(connection, link)

        return await self._sessions.secure(attach, dialled)

    def _failed(self, where: str, error: Exception) -> bool:
        """Log a failure to link. True if it was a refusal, which trying again will not cure."""
        if isinstance(error, ssl.SSLCertVerificationError):
            self._sessions.complain(f"refused {where}: its certificate is not from this fleet")
            return True
        if isinstance(error, ssl.SSLError):
            self._sessions.complain(f"no TLS session with {where}: {error.reason or reason(error)}")
            return True
        if isinstance(error, socket.gaierror | UnicodeError):
            self._sessions.complain(f"cannot look up the peer {where}: {reason(error)}")
        else:
            log.debug("no link with %s: %s", where, reason(error))
        return False


def _abandon(attempt: asyncio.Task[socket.socket]) -> None:
    if not attempt.cancel() and not attempt.cancelled() and not attempt.exception():
        attempt.result().close()


async def _look_up(address: Address) -> Sequence[tuple[Any, ...]]:
    try:
        return socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        return await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
