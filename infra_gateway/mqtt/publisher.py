"""Passing events from the store to the broker, each at least once.

An event is stored in the same commit as its receipt, and stays while the broker is down or refuses
it. Only a `progress` gives way: to a newer one or, if refused, to any event.
"""

import asyncio
import json
from collections import deque

from agent.daemon.service import Service
from agent.inbox.events import BROKER
from agent.storage.index.events import Event
from infra_gateway.mqtt.client import BrokerClient, BrokerRefusedError, Reporter

_BATCH = 64
_POLL_S = 0.2
_RETRY_S = 1.0
_SETTLE_S = 10.0  # a broker that dies may lose what it has just taken, so that is sent again
_GRACE_S = 30.0  # after a broker's restart, subscribers may come back later than we do


class Publisher:
    """Publishes the stored events in order, and deletes each a while after the broker took it.

    It lasts for one connection to the broker. It runs on the event loop, and reaches the store
    through the engine.
    """

    def __init__(self, client: BrokerClient, service: Service, root: str, report: Reporter) -> None:
        self._client = client
        self._service = service
        self._root = root
        self._report = report
        self._now_s = asyncio.get_running_loop().time
        self._began_s = self._now_s()
        self._published: deque[tuple[float, int]] = deque()  # when, and the serial
        self._last_serial = 0

    async def run(self) -> None:
        while True:
            await self.forget(self._now_s() - _SETTLE_S)
            batch = await self._due(self._last_serial)
            for event in batch:
                await self._publish(event)
                self._published.append((self._now_s(), event.serial))
                self._last_serial = event.serial
            if not batch:
                await asyncio.sleep(_POLL_S)

    async def forget(self, before_s: float) -> None:
        """Delete the events that the broker took before this moment."""
        serials = []
        while self._published and self._published[0][0] < before_s:
            serials.append(self._published.popleft()[1])
        if serials:
            await self._service.attempt(self._service.node.index.events.remove, *serials)

    async def _due(self, after: int) -> list[Event]:
        events = self._service.node.index.events
        return await self._service.attempt(events.due, BROKER, 0, after, _BATCH) or []

    async def _publish(self, event: Event) -> None:
        kind = event.body["event"]
        while True:
            try:
                heard = await self._client.tell(f"{self._root}/{kind}", json.dumps(event.body))
            except BrokerRefusedError as refusal:
                self._report(refusal.problem._replace(cure=f"events are kept: {refusal.cure}"))
                if kind == "progress" and await self._due(event.serial):
                    return  # an ACL that leaves these out must not hold up the others
            else:
                self._report(None)
                if heard or self._now_s() - self._began_s > _GRACE_S:
                    return
            await asyncio.sleep(_RETRY_S)
