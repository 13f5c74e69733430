"""The daemon's ways to its carriers' desk: `carry`, sticks that are plugged in, and a page."""

import asyncio
import socket
from typing import Any

from agent.carrier.pack import Stream
from agent.carrier.plugged import PluggedSticks
from agent.carrier.remote import RemoteMedium
from agent.carrier.summary import VisitSummary
from agent.daemon.service import Service


class CarrierService:
    """Gives each carrier a thread, since a stick or a phone may be slow. It runs on the loop."""

    def __init__(self, service: Service) -> None:
        self._service, self._steps, self._desk = service, service.steps, service.parts.desk
        self._plugged = PluggedSticks(service.node, self._desk)
        service.conversations["carry"] = self._converse

    async def run(self) -> None:
        if self._service.node.config.carry:
            await self._service.keep_doing(self._plugged)

    async def take_in(self, carrier: str, stream: Stream) -> VisitSummary:
        return await asyncio.to_thread(self._desk.take_in, self._steps, carrier, stream)

    async def make_pack(self, carrier: str, fd: int, most_bytes: int) -> VisitSummary:
        return await asyncio.to_thread(self._desk.make_pack, self._steps, carrier, fd, most_bytes)

    async def _converse(self, request: dict[str, Any], connection: socket.socket) -> VisitSummary:
        steps = self._steps
        medium = RemoteMedium(connection, steps.check_running)
        report = await asyncio.to_thread(self._desk.exchange, steps, medium, medium.progress)
        if request.get("unattended"):
            await asyncio.to_thread(self._plugged.signal, steps, not report["problem"])
        return report
