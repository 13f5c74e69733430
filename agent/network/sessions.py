"""One authenticated link to each peer, however it was reached."""

import asyncio
import contextlib
import hashlib
import logging
import ssl
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any

from agent.network.caps import Gate, Pacer
from agent.network.link import Link, LinkTiming, make_context
from agent.security.certificates import Member, NotAuthenticError, read_member
from agent.security.identity import Identity

MAX_SESSIONS = 256
_SIMULTANEOUS_S = 1.0
_HANG_UPS = 3  # sessions closed without a word; one or two happen when both sides dial
_COMPLAIN_EVERY_S = 60.0

log = logging.getLogger(__name__)


def instance_name(fleet_id: str, name: str) -> str:
    """Tells a fleet's members apart without broadcasting their names."""
    return f"{fleet_id}-{hashlib.sha256(f'{fleet_id}/{name}'.encode()).hexdigest()[:16]}"


class Sessions:
    """The node's authenticated links, of which it keeps at most one to each peer.

    Peers are known here by their mDNS instance names. A revoked peer is refused. Links are accepted
    only inside `holding`, which closes them all when it ends. Only the event loop may touch it.
    """

    def __init__(
        self,
        identity: Identity,
        identity_file: Path,
        pulse: LinkTiming,
        serve: Callable[[Member, Link], Coroutine[Any, Any, None]],
        is_revoked: Callable[[Member], bool],
        pacer: Pacer | None = None,
    ) -> None:
        """`serve` runs once for each link, until it closes."""
        self.instance = instance_name(identity.fleet_id, identity.name)
        self.collector = ""  # the collector's instance name, once it has been met
        self.pulse = pulse
        self.pacer = pacer
        self.shunned: set[str] = set()  # the instances that were found to be revoked
        self.hung_up_by: set[str] = set()  # the names of nodes that keep hanging up on this one
        self.running = False
        self._identity = identity
        self._contexts = {
            dialled: make_context(identity, identity_file, server_side=not dialled)
            for dialled in (False, True)
        }
        self._serve = serve
        self._is_revoked = is_revoked
        # How many times in a row each instance has hung up.
        self._hang_ups: Counter[str] = Counter()
        self._tasks = asyncio.TaskGroup()
        self._links: dict[str, Link] = {}
        self._complained_at: dict[str, float] = {}

    @contextlib.asynccontextmanager
    async def holding(self) -> AsyncIterator[None]:
        async with self._tasks:
            self.running = True
            try:
                yield
            finally:
                self.running = False
                for link in self._links.values():
                    link.close("this node is stopping")

    async def secure(
        self,
        attach: Callable[[Link], Awaitable[object]],
        dialled: bool,
        pulse: LinkTiming | None = None,
        gate: Gate | None = None,
    ) -> str:
        """Start a session on the transport that `attach` gives the link. Returns who is there."""

        def wanted(certificate: bytes) -> bool:
            """An address may lead to a node that is connected already. Leave that session alone."""
            try:
                return not dialled or self.needs(self._identify(certificate)[1])
            except NotAuthenticError:
                return False

        link = Link(self._contexts[dialled], pulse or self.pulse, dialled, wanted, self.pacer, gate)
        await attach(link)
        await link.handshake()
        return self._adopt(link)

    @property
    def at_collector(self) -> bool:
        return not self.needs(self.collector)

    @property
    def is_capped(self) -> bool:
        """Whether the link to the collector has a gate. Any thread may ask."""
        link = self._links.get(self.collector)
        return link is not None and link.is_capped

    def is_unwelcome(self, instance: str) -> bool:
        return instance in self.shunned or self._hang_ups[instance] >= _HANG_UPS

    async def until_needed(self, instance: str) -> None:
        while not self.needs(instance):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.pulse.heartbeat_s):
                    await self._links[instance].closed.wait()

    def _adopt(self, link: Link) -> str:
        try:
            member, instance = self._identify(link.certificate)
        except NotAuthenticError as error:
            link.close(str(error))
            raise ssl.SSLCertVerificationError(str(error)) from error
        self._links = {key: old for key, old in self._links.items() if not old.closed.is_set()}
        if self._is_revoked(member):
            self.shunned.add(instance)
            self.complain(f"refused {member.name}: it is revoked")
            link.close("it is revoked")
        elif len(self._links) >= MAX_SESSIONS and instance not in self._links:
            self.complain(f"refused a peer: there are {MAX_SESSIONS} sessions already")
            link.close("too many sessions")
        elif instance == self.instance or not self.running or self._keeps_old(instance, link):
            link.close("not needed")
        if link.closed.is_set():
            return instance
        if old := self._links.get(instance):
            heard_s = link.opened_at_s - old.heard_at_s
            if heard_s < self.pulse.heartbeat_s and not (old.dialled or link.dialled):
                self.complain(
                    f"{member.name} dialled again while still connected; "
                    "if this goes on, two devices may share one invite"
                )
            old.close("a new session took its place")
        self._links[instance] = link
        self.shunned.discard(instance)  # a successor has the same name
        if member.is_collector:
            self.collector = instance
        self._tasks.create_task(self._hold(member, instance, link))
        return instance

    async def _hold(self, member: Member, instance: str, link: Link) -> None:
        await self._serve(member, link)
        if link.greeted:
            del self._hang_ups[instance]
            self.hung_up_by.discard(member.name)
        elif link.dialled:
            self._hang_ups[instance] += 1
            if self._hang_ups[instance] >= _HANG_UPS:
                self.hung_up_by.add(member.name)
                self.complain(
                    f"{member.name} keeps hanging up: this node may be revoked, or it is too busy"
                )

    def _keeps_old(self, instance: str, new: Link) -> bool:
        """When both dial at once, both keep the link that the first in order dialled.

        Otherwise the new link wins: a peer dials only when its own end of the old one is dead.
        """
        if (old := self._links.get(instance)) is None:
            return False
        at_once_s = max(_SIMULTANEOUS_S, 2 * min(old.handshake_s, new.handshake_s))
        crossed = old.dialled != new.dialled and new.opened_at_s - old.opened_at_s < at_once_s
        return crossed and old.dialled == (self.instance < instance)

    def _identify(self, certificate: bytes) -> tuple[Member, str]:
        member = read_member(certificate, self._identity.authority)
        return member, instance_name(self._identity.fleet_id, member.name)

    def needs(self, instance: str) -> bool:
        return instance not in self._links or not self._links[instance].is_lively

    def lively(self) -> list[str]:
        return [instance for instance, link in self._links.items() if link.is_lively]

    def complain(self, message: str) -> None:
        now_s = self.pulse.now_s()
        before = self._complained_at.items()
        self._complained_at = {said: at for said, at in before if now_s - at < _COMPLAIN_EVERY_S}
        if message not in self._complained_at and len(self._complained_at) < 32:
            self._complained_at[message] = now_s
            log.warning("%s", message)
