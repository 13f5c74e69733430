"""Listening and dialling, so that there is one authenticated link to each peer in range."""

import asyncio
import contextlib
import errno
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Callable, Collection, Coroutine
from pathlib import Path
from typing import Any

from agent.errors import PackmuleError, reason
from agent.network.address import DEFAULT_PORT, Address
from agent.network.discovery import Discovery, instance_name
from agent.network.link import Link, Pulse
from agent.network.tls import make_context
from agent.security.certificates import Member, NotAuthenticError, read_member
from agent.security.identity import Identity

_CONNECT_TIMEOUT_S = 2.5
_NEXT_ADDRESS_S = 0.1
_YIELD_S = 0.03  # how long the node that is second in order lets the first one dial
_SIMULTANEOUS_S = 1.0
_AFTER_REFUSAL_S = 5.0
_SNUBS = 3  # sessions closed without a word; one or two happen when both sides dial
_MAX_HANDSHAKES = 128
MAX_SESSIONS = 256
_COMPLAIN_EVERY_S = 60.0

log = logging.getLogger(__name__)


def open_listener(address: Address | None) -> socket.socket:
    """With no address: the default port, or any free one if another node on this host has it."""
    host, port = address or Address("", DEFAULT_PORT)
    try:
        if not host and socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        family, *_, where = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(where, family=family, dualstack_ipv6=host == "::")
    except (OSError, UnicodeError) as error:
        if address is None and getattr(error, "errno", 0) == errno.EADDRINUSE:
            log.warning("port %d is taken, so this node takes a free one", port)
            return open_listener(Address("", 0))
        cause = reason(error).partition(" (while")[0]
        raise PackmuleError(
            f"cannot listen on {Address(host, port)}: {cause}; choose another with --listen"
        ) from error


class Connector:
    def __init__(
        self,
        identity: Identity,
        identity_file: Path,
        pulse: Pulse,
        serve: Callable[[Member, Link], Coroutine[Any, Any, None]],
        revoked: Callable[[], Collection[str]],
    ) -> None:
        """`serve` runs once for each link, until it closes."""
        self._identity = identity
        self._instance = instance_name(identity.fleet_id, identity.name)
        self._contexts = {
            dialled: make_context(identity, identity_file, server_side=not dialled)
            for dialled in (False, True)
        }
        self._pulse = pulse
        self._serve = serve
        self._revoked = revoked
        self._shunned: set[str] = set()  # instance names, found to be revoked
        self._snubs: Counter[str] = Counter()  # in a row, by instance name
        self._tasks = asyncio.TaskGroup()
        self._links: dict[str, Link] = {}  # by instance name
        self._dialling: set[str] = set()
        self._handshakes: dict[asyncio.Task[None], str] = {}  # with the caller's host, oldest first
        self._complained_at: dict[str, float] = {}
        self._running = False

    async def run(
        self,
        listener: socket.socket,
        peers: Collection[Address],
        interfaces: Collection[str] | None,
        interval_s: float,
    ) -> None:
        """Until cancelled. Discovery runs on the named interfaces: all if empty, none if None."""
        async with self._tasks:
            self._running = True
            for address in peers:
                self._tasks.create_task(self._keep_dialling(address))
            if interfaces is not None:
                listening = Address(*listener.getsockname()[:2])
                discovery = Discovery(
                    self._instance, listening, interfaces, interval_s, self._sighted, self._lively
                )
                self._tasks.create_task(discovery.run())
            try:
                await self._keep_accepting(listener)
            finally:
                self._running = False
                for link in self._links.values():
                    link.close("this node is stopping")

    async def _keep_accepting(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            try:
                connection, (host, *_) = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                self._complain(f"cannot accept a connection: {reason(error)}")
                await asyncio.sleep(0.1)
                continue
            self._make_way()
            task = self._tasks.create_task(self._accept(connection, host.removeprefix("::ffff:")))
            self._handshakes[task] = host
            task.add_done_callback(lambda done: self._handshakes.pop(done, None))
            await asyncio.sleep(0)  # sock_accept does not yield while connections are queued

    async def _accept(self, connection: socket.socket, host: str) -> None:
        try:
            await self._secure(connection, dialled=False)
        except OSError as error:
            self._failed(host, error)

    def _make_way(self) -> None:
        """At the limit, the busiest host loses its oldest handshake, so it bars no other."""
        if len(self._handshakes) >= _MAX_HANDSHAKES:
            ((busiest, _),) = Counter(self._handshakes.values()).most_common(1)
            oldest = next(task for task, host in self._handshakes.items() if host == busiest)
            del self._handshakes[oldest]
            oldest.cancel()

    async def _keep_dialling(self, address: Address) -> None:
        while True:
            pause_s = self._pulse.heartbeat_s / 2
            started_at_s = self._pulse.now_s()
            try:
                instance = await self._dial(address)
            except (OSError, UnicodeError) as error:
                pause_s = _AFTER_REFUSAL_S if self._failed(str(address), error) else pause_s
            else:
                if instance == self._instance:
                    return  # one list of peers may be shared by all that are on it
                if instance in self._shunned or self._snubs[instance] >= _SNUBS:
                    pause_s = _AFTER_REFUSAL_S
                while not self._needs(instance):
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(self._pulse.heartbeat_s):
                            await self._links[instance].closed.wait()
            await asyncio.sleep(started_at_s + pause_s - self._pulse.now_s())

    def _sighted(self, instance: str, addresses: list[Address]) -> None:
        wanted = self._running and instance not in self._shunned and self._needs(instance)
        if wanted and instance not in self._dialling and len(self._dialling) < _MAX_HANDSHAKES:
            self._dialling.add(instance)
            self._tasks.create_task(self._call_on(instance, addresses))

    async def _call_on(self, instance: str, addresses: list[Address]) -> None:
        """Try a peer's addresses in turn, without waiting for the slow ones to fail."""

        async def attempt(address: Address, delay_s: float) -> None:
            await asyncio.sleep(delay_s)
            if self._needs(instance):
                try:
                    await self._dial(address)
                except OSError as error:
                    self._failed(str(address), error)

        first_s = _YIELD_S if instance < self._instance else 0
        for place, address in enumerate(addresses):
            self._tasks.create_task(attempt(address, first_s + place * _NEXT_ADDRESS_S))
        # A later sighting may try again while these still wait, since it may bring new addresses.
        await asyncio.sleep(first_s + len(addresses) * _NEXT_ADDRESS_S + 0.4)
        self._dialling.discard(instance)

    async def _dial(self, address: Address) -> str:
        """Returns the instance name of whoever turns out to be there."""
        return await self._secure(await _connect(address), dialled=True)

    async def _secure(self, connection: socket.socket, dialled: bool) -> str:
        def wanted(certificate: bytes) -> bool:
            """An address may lead to a node that is connected already. Leave that session alone."""
            try:
                return not dialled or self._needs(self._identify(certificate)[1])
            except NotAuthenticError:
                return False

        link = Link(self._contexts[dialled], self._pulse, dialled, wanted)
        with contextlib.suppress(OSError):  # already reset, as the handshake will find
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().create_connection(lambda: link, sock=connection)
        await link.handshake()
        return self._adopt(link)

    def _adopt(self, link: Link) -> str:
        try:
            member, instance = self._identify(link.certificate)
        except NotAuthenticError as error:
            link.close(str(error))
            raise ssl.SSLCertVerificationError(str(error)) from error
        self._links = {key: old for key, old in self._links.items() if not old.closed.is_set()}
        if member.name in self._revoked():
            self._shunned.add(instance)
            self._complain(f"refused {member.name}: it is revoked")
            link.close("it is revoked")
        elif len(self._links) >= MAX_SESSIONS and instance not in self._links:
            self._complain(f"refused a peer: there are {MAX_SESSIONS} sessions already")
            link.close("too many sessions")
        elif instance == self._instance or not self._running or self._keeps_old(instance, link):
            link.close("not needed")
        if link.closed.is_set():
            return instance
        if old := self._links.get(instance):
            heard_s = link.opened_at_s - old.heard_at_s
            if heard_s < self._pulse.heartbeat_s and not (old.dialled or link.dialled):
                self._complain(
                    f"{member.name} dialled again while still connected; "
                    "if this goes on, two devices may share one invite"
                )
            old.close("a new session took its place")
        self._links[instance] = link
        self._tasks.create_task(self._hold(member, instance, link))
        return instance

    async def _hold(self, member: Member, instance: str, link: Link) -> None:
        await self._serve(member, link)
        if link.greeted:
            del self._snubs[instance]
        elif link.dialled:
            self._snubs[instance] += 1
            if self._snubs[instance] >= _SNUBS:
                self._complain(
                    f"{member.name} keeps hanging up: this node may be revoked, or it is too busy"
                )

    def _keeps_old(self, instance: str, new: Link) -> bool:
        """When both dial at once, both keep the link that the first in order dialled.

        Otherwise the new link wins: a peer dials only when its own end of the old one is dead.
        """
        if (old := self._links.get(instance)) is None:
            return False
        crossed = old.dialled != new.dialled and new.opened_at_s - old.opened_at_s < _SIMULTANEOUS_S
        return crossed and old.dialled == (self._instance < instance)

    def _identify(self, certificate: bytes) -> tuple[Member, str]:
        member = read_member(certificate, self._identity.authority)
        return member, instance_name(self._identity.fleet_id, member.name)

    def _needs(self, instance: str) -> bool:
        return instance not in self._links or not self._links[instance].is_lively

    def _lively(self) -> list[str]:
        return [instance for instance, link in self._links.items() if link.is_lively]

    def _failed(self, where: str, error: Exception) -> bool:
        """Log a failure to link. True if it was a refusal, which trying again will not cure."""
        if isinstance(error, ssl.SSLCertVerificationError):
            self._complain(f"refused {where}: its certificate is not from this fleet")
            return True
        if isinstance(error, ssl.SSLError):
            self._complain(f"no TLS session with {where}: {error.reason or reason(error)}")
            return True
        if isinstance(error, socket.gaierror | UnicodeError):
            self._complain(f"cannot look up the peer {where}: {reason(error)}")
        else:
            log.debug("no link with %s: %s", where, reason(error))
        return False

    def _complain(self, message: str) -> None:
        now_s = self._pulse.now_s()
        self._complained_at = {
            said: at for said, at in self._complained_at.items() if now_s - at < _COMPLAIN_EVERY_S
        }
        if message not in self._complained_at and len(self._complained_at) < 32:
            self._complained_at[message] = now_s
            log.warning("%s", message)


async def _connect(address: Address) -> socket.socket:
    """A TCP connection within a short time: a fresh attempt beats the kernel's back-off."""
    loop = asyncio.get_running_loop()
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
    failure = OSError("no address")
    for family, kind, protocol, _, where in found:
        try:
            with contextlib.ExitStack() as unless_connected:
                connection = unless_connected.enter_context(socket.socket(family, kind, protocol))
                connection.setblocking(False)
                async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                    await loop.sock_connect(connection, where)
                unless_connected.pop_all()
                return connection
        except OSError as error:
            failure = error
    raise failure
