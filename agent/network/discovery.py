"""Finding peers by mDNS.

A ServiceBrowser backs off and trusts its cache, so it can miss a returning peer for minutes. This
asks afresh several times a second, and at once when a link changes, and takes every answer as a
sighting. Only peers with a lively session are told not to answer.

A node's instance name is `<fleet id>-<16 hex digits>`, from the SHA-256 of `<fleet id>/<name>`.
deploy/networks.md lists where the questions depart from RFC 6762.
"""

import asyncio
import contextlib
import ipaddress
import itertools
import logging
import sys
import time
from collections.abc import Callable

from zeroconf import (
    DNSAddress,
    DNSOutgoing,
    DNSPointer,
    DNSQuestion,
    DNSService,
    IPVersion,
    RecordUpdate,
    RecordUpdateListener,
    ServiceInfo,
    Zeroconf,
)
from zeroconf.asyncio import AsyncZeroconf

from agent.base.address import Address
from agent.base.errors import reason
from agent.config.settings import Config
from agent.network import metered
from agent.network.interfaces import LocalAddress, local_addresses, watching
from agent.network.sessions import Sessions

SERVICE_TYPE = "_packmule._tcp.local."
# On macOS and the BSDs, an IPv6 socket gets no IPv4 multicast, so each family has its own.
FAMILIES = (IPVersion.All,) if sys.platform == "linux" else (IPVersion.V4Only, IPVersion.V6Only)

_TYPE_PTR, _CLASS_IN, _UNICAST_REPLY = 12, 1, 0x8000
_RETRY_S = 1.0
_AFTER_EVENT_S = (0.05, 0.15, 0.3, 0.5)  # a link is seldom ready at its first event
# This many nodes in range with no session slow the questions as much as one peer does.
_STRANGERS_PER_PEER = 2.5
_MAX_INTERVAL_S = 15.0
_MAX_PEERS = 1024
_MAX_ADDRESSES = 8
_MAX_KNOWN = 24  # as many known answers as fit one packet; more would delay every reply
_KNOWN_TTL_S = 4500
_RESCAN_S = 5.0
# The least time between two questions to NetworkManager, each of which starts a process.
_METERED_SOON_S = 5.0
_METERED_ANYWAY_S = 300.0
_MULTICAST_EVERY = 5

_Sighted = Callable[[str, list[Address]], None]

log = logging.getLogger(__name__)


def question_interval_s(alone_s: float, in_range: int, connected: int) -> float:
    """A group of connected nodes asks as often as one node alone, so traffic stays level."""
    crowding = max(connected + 1, in_range / _STRANGERS_PER_PEER)
    return max(min(alone_s * crowding, _MAX_INTERVAL_S), alone_s)


class Discovery(RecordUpdateListener):
    """Announces this node by mDNS, and asks for its peers, on one family of addresses.

    It calls `sighted` for every answer from another node of this fleet. It follows the host's
    addresses as they change, and starts afresh after a system error. Only the event loop may touch
    it.
    """

    def __init__(
        self,
        sessions: Sessions,
        config: Config,
        listening: Address,
        sighted: _Sighted,
        family: IPVersion,
    ) -> None:
        super().__init__()
        self._family = family
        self._metered: frozenset[str] = frozenset()
        self._moved = asyncio.Event()  # the addresses have changed
        self._sessions = sessions
        self._config = config
        self._listening = listening
        self._sighted = sighted
        self._instance = sessions.instance
        self._local: set[LocalAddress] = set()
        self._seen_at: dict[str, float] = {}

    async def run(self) -> None:
        complaint = ""
        while True:
            try:
                await self._serve()
            except OSError as error:
                if complaint != (complaint := reason(error)):
                    log.warning("discovery is not working (%s); trying again", complaint)
                await asyncio.sleep(_RETRY_S)

    async def _serve(self) -> None:
        try:
            mdns = AsyncZeroconf(interfaces=[], ip_version=self._family)
        except OSError:  # a kernel without IPv6
            if self._family != IPVersion.All:
                raise
            mdns = AsyncZeroconf(interfaces=[], ip_version=IPVersion.V4Only)
        changed = asyncio.Event()
        self._local = set()
        async with mdns:
            zeroconf = mdns.zeroconf
            zeroconf.async_add_listener(self, None)
            with watching(changed.set):
                changed.set()
                try:
                    async with asyncio.TaskGroup() as tasks:
                        if not self._config.interfaces:
                            tasks.create_task(self._follow_metered(changed))
                        await self._keep_asking(zeroconf, changed, tasks)
                except* OSError as errors:
                    raise errors.exceptions[0] from None

    async def _follow_metered(self, changed: asyncio.Event) -> None:
        """Track which interfaces are metered, in its own task so that no meeting waits for it."""
        while True:
            self._moved.clear()
            before, self._metered = self._metered, await asyncio.to_thread(metered.marked)
            if self._metered != before:
                changed.set()
            await asyncio.sleep(_METERED_SOON_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_METERED_ANYWAY_S):
                    await self._moved.wait()

    async def _keep_asking(
        self, zeroconf: Zeroconf, changed: asyncio.Event, tasks: asyncio.TaskGroup
    ) -> None:
        soon: list[float] = []
        rescan_at = 0.0
        for turn in itertools.count():
            if changed.is_set():
                soon = list(_AFTER_EVENT_S)
            if changed.is_set() or time.monotonic() > rescan_at:
                rescan_at = time.monotonic() + _RESCAN_S
                await self._rescan(zeroconf, tasks, changed)
            # Programs that share port 5353 on one host take each other's unicast replies, so
            # some questions ask for a multicast one.
            unicast = _UNICAST_REPLY if turn % _MULTICAST_EVERY != 1 else 0
            question = DNSOutgoing(0)
            question.add_question(DNSQuestion(SERVICE_TYPE, _TYPE_PTR, _CLASS_IN | unicast))
            connected = self._sessions.lively()
            for instance in (self._instance, *connected[:_MAX_KNOWN]):
                name = f"{instance}.{SERVICE_TYPE}"
                known = DNSPointer(SERVICE_TYPE, _TYPE_PTR, _CLASS_IN, _KNOWN_TTL_S, name)
                question.add_answer_at_time(known, 0)
            zeroconf.async_send(question)

            recent = time.monotonic() - 2 * _MAX_INTERVAL_S
            self._seen_at = {peer: at for peer, at in self._seen_at.items() if at > recent}
            alone_s = self._config.discovery_interval_s
            usual_s = question_interval_s(alone_s, len(self._seen_at), len(connected))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(soon.pop(0), usual_s) if soon else usual_s):
                    await changed.wait()

    async def _rescan(
        self, zeroconf: Zeroconf, tasks: asyncio.TaskGroup, changed: asyncio.Event
    ) -> None:
        after_event = changed.is_set()
        changed.clear()
        found = local_addresses(self._config.interfaces, self._metered)
        before, self._local = self._local, self._usable(found)
        if before - self._local:
            # zeroconf compares addresses alone, and would miss one that moved to another interface.
            await zeroconf.async_update_interfaces(self._as_interfaces(before & self._local))
        if self._local != before:
            self._moved.set()
            info = self._service()
            if zeroconf.registry.async_get_info_name(info.key):
                await zeroconf.async_update_service(info)
            else:
                await zeroconf.async_register_service(info, cooperating_responders=True)
        if self._local != before or after_event:  # an IPv6 address can be bound only after a while
            # In the background: it returns only after announcing for most of a second.
            tasks.create_task(zeroconf.async_update_interfaces(self._as_interfaces(self._local)))
            await asyncio.sleep(0.005)

    def _usable(self, local: set[LocalAddress]) -> set[LocalAddress]:
        """The addresses on which the listener can be reached."""
        host = self._listening.host.partition("%")[0]
        bound = ipaddress.ip_address(host or "::")
        return {
            address
            for address in local
            if (ip := address.interface.ip) == bound
            or (bound.is_unspecified and ip.version <= bound.version)
            if not (ip.version == 6 and ip.is_loopback)  # has no multicast
        }

    def _service(self) -> ServiceInfo:
        ips = [address.interface.ip for address in self._local]
        outward = [ip for ip in ips if not ip.is_loopback]
        return ServiceInfo(
            SERVICE_TYPE,
            f"{self._instance}.{SERVICE_TYPE}",
            port=self._listening.port,
            server=f"{self._instance}.local.",
            addresses=[ip.packed for ip in outward or ips],
        )

    def async_update_records(self, zc: Zeroconf, now: float, records: list[RecordUpdate]) -> None:
        live = [update.new for update in records if not update.new.is_expired(now)]
        for service in live:
            if not isinstance(service, DNSService) or not service.key.endswith(SERVICE_TYPE):
                continue
            instance = service.key.partition(".")[0]
            if len(self._seen_at) < _MAX_PEERS:
                self._seen_at[instance] = time.monotonic()
            same_fleet = instance.partition("-")[0] == self._instance.partition("-")[0]
            if same_fleet and instance != self._instance:
                found = [
                    r for r in live if isinstance(r, DNSAddress) and r.key == service.server_key
                ]
                self._sighted(instance, [Address(h, service.port) for h in self._hosts(found)])

    def _hosts(self, records: list[DNSAddress]) -> list[str]:
        """Where to dial, best first: on one of our networks before elsewhere, IPv4 before IPv6."""
        ranked = set()
        for record in records:
            if len(record.address) not in (4, 16):
                continue
            ip = ipaddress.ip_address(record.address)
            near = {local.ifindex for local in self._local if ip in local.interface.network}
            scopes = [""]
            if ip.version == 6 and ip.is_link_local:
                scopes = [f"%{index}" for index in ([record.scope_id] if record.scope_id else near)]
            ranked |= {(not near, ip.version, f"{ip}{scope}") for scope in scopes}
        return [host for *_, host in sorted(ranked)[:_MAX_ADDRESSES]]

    def _as_interfaces(self, local: set[LocalAddress]) -> list[str | int]:
        """The addresses of this family, as zeroconf names them: IPv4 by address, IPv6 by index."""
        other = {IPVersion.V4Only: 6, IPVersion.V6Only: 4}.get(self._family)
        own = [each for each in local if each.interface.version != other]
        return list({str(a.interface.ip) if a.interface.version == 4 else a.ifindex for a in own})
