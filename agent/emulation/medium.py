"""What joins the nodes of an emulation: radios on loopback, or wires between namespaces."""

import abc
import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from typing import Protocol

from agent.base.address import LOOPBACK
from agent.base.errors import PackmuleError
from agent.config.settings import Config
from agent.emulation.netns import Namespace, Wire, require_namespaces
from agent.emulation.radio import Radio
from agent.emulation.scenario import LinkSpec, Scenario

MAX_NAMESPACES = 64
CUTS = ("nftables", "link")

_MIN_TIMEOUT_S = 0.6  # real seconds; any less, and a busy host looks like a cut
_NODES_AT_EASE = 40  # above this, heartbeats slow down in proportion


class Switch(Protocol):
    """The means to bring one emulated link into range and to cut it."""

    @property
    def is_up(self) -> bool: ...

    @property
    def moved_bytes(self) -> int: ...

    async def come_up(self, bytes_per_s: float) -> None:
        """Bring the link into range, at a rate in bytes per real second, not scenario second."""

    async def cut(self) -> None: ...


class Network(abc.ABC):
    """The network between an emulation's nodes.

    After `open`, `switches` has a switch for each link that has a contact after the warm-up. Only
    the emulator's event loop may touch it.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._played = [
            link for link in scenario.links if link.windows and link.windows[-1].end_s > 0
        ]
        self.switches: list[tuple[LinkSpec, Switch]] = []

    @abc.abstractmethod
    async def open(self, stack: contextlib.AsyncExitStack) -> None:
        """Make the links, all out of range. The stack takes them down."""

    def settings(self, name: str) -> Mapping[str, object]:
        """The settings that the named node needs in its configuration to use this medium."""
        return {}

    def enter(self, name: str) -> Sequence[str]:
        """The words to put before the node's command. Nodes that need none can share a process."""
        return ()

    def listening(self, ports: Mapping[str, int]) -> None:  # noqa: B027 (optional)
        """Take note of the nodes' ports, once all of the nodes have started."""


class Loopback(Network):
    """A medium in which each link is a `Radio` on loopback. It needs no privileges."""

    async def open(self, stack: contextlib.AsyncExitStack) -> None:
        self._radios = [(link, await stack.enter_async_context(Radio())) for link in self._played]
        self.switches = list(self._radios)

    def settings(self, name: str) -> Mapping[str, object]:
        least_s = _MIN_TIMEOUT_S * max(len(self._scenario.nodes) / _NODES_AT_EASE, 1)
        return {
            "listen": f"{LOOPBACK}:0",
            "discovery": False,
            "peers": [f"{LOOPBACK}:{r.port}" for link, r in self._radios if link.ends[0] == name],
            "timeout": max(Config.timeout_s / self._scenario.speed, least_s),
            "heartbeat": max(Config.heartbeat_s / self._scenario.speed, least_s / 6),
        }

    def listening(self, ports: Mapping[str, int]) -> None:
        for link, radio in self._radios:
            radio.target_port = ports[link.ends[1]]


class Namespaces(Network):
    """A medium in which each node has a network namespace, and each link is a `Wire`.

    The nodes keep their default network settings and are told no address, so they must discover
    each other. It needs root.
    """

    def __init__(self, scenario: Scenario, cut: str) -> None:
        require_namespaces()
        if len(scenario.nodes) > MAX_NAMESPACES:
            raise PackmuleError(
                f"--netns runs {MAX_NAMESPACES} nodes at most, and these are {len(scenario.nodes)}"
            )
        super().__init__(scenario)
        self._silent = cut == "nftables"
        self._hosts: dict[str, Namespace] = {}

    async def open(self, stack: contextlib.AsyncExitStack) -> None:
        for node in self._scenario.nodes:
            self._hosts[node.name] = stack.enter_context(contextlib.closing(Namespace()))
        for place, link in enumerate(self._played):
            one, other = (self._hosts[name] for name in link.ends)
            wire = Wire(f"air{place}", one, other, f"10.{place // 256}.{place % 256}")
            if self._silent:
                wire.set_loss(100)
                wire.set_state(up=True)
            self.switches.append((link, _WireSwitch(wire, self._silent)))
            await asyncio.sleep(0)  # so that Ctrl-C is heard

    def enter(self, name: str) -> Sequence[str]:
        return self._hosts[name].enter


class _WireSwitch:
    """A `Switch` for a wire, which counts only the bytes sent while the link was in range.

    If `silent`, a cut drops every packet and tells neither end. Otherwise it sets the link down.
    """

    def __init__(self, wire: Wire, silent: bool) -> None:
        self._wire = wire
        self._silent = silent
        self._bytes_per_s = 0.0
        self._before_bytes = 0  # what the wire had sent when this contact began
        self._earlier_bytes = 0  # what the wire moved in the contacts that are over
        self.is_up = False

    @property
    def moved_bytes(self) -> int:
        current_bytes = self._wire.sent()[0] - self._before_bytes if self.is_up else 0
        return self._earlier_bytes + current_bytes

    async def come_up(self, bytes_per_s: float) -> None:
        if bytes_per_s != self._bytes_per_s:
            await asyncio.to_thread(self._wire.set_rate, 8 * bytes_per_s)
        self._bytes_per_s, self._before_bytes = bytes_per_s, self._wire.sent()[0]
        await self._set(up=True)

    async def cut(self) -> None:
        if self.is_up:
            self._earlier_bytes = self.moved_bytes
            await self._set(up=False)

    async def _set(self, up: bool) -> None:
        self.is_up = up
        if self._silent:
            await asyncio.to_thread(self._wire.set_loss, 0 if up else 100)
        else:
            await asyncio.to_thread(self._wire.set_state, up)
