"""Sessions between edges and the collector, through the broker.

Each is the usual TLS session, in a tunnel. So the broker can neither read nor forge anything, an
edge lets go of a piece only on the collector's own word, and the session's window bounds what the
broker has to queue.
"""

import asyncio
import dataclasses
import secrets

from agent.base.errors import reason
from agent.base.problems import Problem
from agent.base.schema import NAME_PATTERN
from agent.config.settings import Config
from agent.network.sessions import MAX_SESSIONS, Sessions
from infra_gateway.mqtt.allowance import Allowance
from infra_gateway.mqtt.client import (
    SLOWER,
    BrokerClient,
    BrokerRefusedError,
    Reporter,
    heartbeat_s,
)
from infra_gateway.mqtt.tunnel import HEADER, Tunnel

_BEATS_MISSED = 4
_STEADY_S = 2.0
_TOO_MANY = 3  # this many short sessions in a row are reported as a problem
_FIRST_RETRY_S = 0.25
_LAST_RETRY_S = 4.0


class Bridge:
    """Runs sessions through the broker: an edge dials the collector, which accepts every edge.

    It has at most one tunnel for each edge, and lasts for one connection to the broker. Only the
    event loop may touch it.
    """

    def __init__(
        self,
        client: BrokerClient,
        sessions: Sessions,
        root: str,
        report: Reporter,
        config: Config,
        allowance: Allowance,
    ) -> None:
        self._allowance = allowance
        self._client = client
        self._sessions = sessions
        self._root = root
        self._report = report
        self._tunnels: dict[str, Tunnel] = {}  # by edge
        self._tasks = asyncio.TaskGroup()
        self._short_sessions = 0
        beat_s = heartbeat_s(config)
        timeout_s = max(SLOWER * config.timeout_s, _BEATS_MISSED * (config.mqtt_heartbeat_s or 0))
        self._pulse = dataclasses.replace(sessions.pulse, heartbeat_s=beat_s, timeout_s=timeout_s)

    async def run(self, edge: str | None) -> None:
        """Serve as the named edge, or as the collector for None. Raises when the broker is lost."""
        try:
            await self._client.listen(f"{self._root}/{edge}/down" if edge else f"{self._root}/+/up")
        except BrokerRefusedError as refusal:
            self._report(refusal.problem)  # events need no subscription, so they go on
        async with self._tasks:
            if edge:
                self._tasks.create_task(self._keep_dialling(edge))
            async for topic, payload in self._client.heard():
                name = topic.split("/")[-2]
                if len(payload) >= HEADER.size and NAME_PATTERN.fullmatch(name):
                    self._take(name, payload, accepts=edge is None)

    def _take(self, edge: str, payload: bytes, accepts: bool) -> None:
        (tunnel_id, number), data = HEADER.unpack_from(payload), payload[HEADER.size :]
        tunnel = self._tunnels.get(edge)
        if tunnel and tunnel.id == tunnel_id:
            tunnel.feed(number, data)
        elif not accepts or not data:
            pass
        elif number == 0 and (tunnel or len(self._tunnels) < MAX_SESSIONS):
            if tunnel:
                tunnel.fail("a new session took its place")
            tunnel = self._tunnels[edge] = Tunnel(self._client, self._down(edge), tunnel_id)
            tunnel.feed(number, data)
            self._tasks.create_task(self._hold(edge, tunnel, dialled=False))
        else:  # an unknown tunnel, as after a restart: hang up, to spare the edge its timeout
            hang_up = HEADER.pack(tunnel_id, 0)
            self._tasks.create_task(self._client.post(self._down(edge), hang_up))

    def _down(self, edge: str) -> str:
        return f"{self._root}/{edge}/down"

    async def _keep_dialling(self, edge: str) -> None:
        loop, pause_s = asyncio.get_running_loop(), _FIRST_RETRY_S
        longest_s = max(_LAST_RETRY_S, self._allowance.retry_s)
        while True:
            # The collector is on this network, so no tunnel is needed.
            if self._sessions.at_collector:
                self._report(None)
                await self._sessions.until_needed(self._sessions.collector)
            tunnel = Tunnel(self._client, f"{self._root}/{edge}/up", secrets.token_bytes(8))
            self._tunnels[edge], began_s = tunnel, loop.time()
            await self._hold(edge, tunnel, dialled=True)
            lasted = loop.time() - began_s > _LAST_RETRY_S
            pause_s = _FIRST_RETRY_S if lasted else min(2 * pause_s, longest_s)
            await asyncio.sleep(pause_s)

    async def _hold(self, edge: str, tunnel: Tunnel, dialled: bool) -> None:
        """Start a session on the tunnel, and publish its messages until it ends."""
        greeting = self._tasks.create_task(self._greet(edge, tunnel, dialled))
        try:
            await tunnel.pump()
        except BrokerRefusedError as refusal:
            greeting.cancel()
            self._report(refusal.problem)
        except ConnectionError:
            greeting.cancel()
            if dialled:
                cause = "the collector is not at this broker, or may not read from it"
                self._report(Problem("broker", cause, "give it the same `mqtt`, and check the ACL"))
        finally:
            tunnel.fail("the broker is lost")
            if self._tunnels.get(edge) is tunnel:
                del self._tunnels[edge]

    async def _greet(self, edge: str, tunnel: Tunnel, dialled: bool) -> None:
        gate = self._allowance.allows if self._allowance else None
        try:
            await self._sessions.secure(tunnel.attach, dialled, self._pulse, gate)
        except TimeoutError:
            cure = (
                f"check that both {edge} and the collector run, "
                f"and that its ACL lets them use {self._root}/{edge}/up and down"
            )
            self._report(Problem("broker", "no answer through the broker", cure))
        except OSError as error:
            if dialled:
                cause = f"no session with the collector: {reason(error)}"
                self._report(Problem("broker", cause, "check that it runs, and see its log"))
            else:
                self._sessions.complain(f"no session with {edge} at the broker: {reason(error)}")
        else:
            await asyncio.sleep(_STEADY_S if dialled else 0)
            self._short_sessions = self._short_sessions + 1 if dialled and tunnel.why_ended else 0
            if not self._short_sessions:
                self._report(None)
            elif self._short_sessions >= _TOO_MANY:
                cause = f"sessions with the collector end at once ({tunnel.why_ended})"
                cure = (
                    "this edge may be revoked; if not, set `mqtt_max_packet` to the broker's limit"
                )
                self._report(Problem("broker", cause, cure))
