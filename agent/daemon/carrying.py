"""The daemon's ways to its carriers' desk: `carry`, sticks that are plugged in, and a page."""

import asyncio
import functools
import socket
from typing import Any

from agent.base.errors import PackmuleError
from agent.carrier.desk import FilesLeft
from agent.carrier.pack import Stream
from agent.carrier.remote import RemoteMedium
from agent.carrier.summary import VisitSummary
from agent.carrier.wishes import Answered, PackWishes
from agent.daemon.control import field
from agent.daemon.service import Service
from agent.protocol.pieces import PieceSet

_MOST_COMMANDS = 8  # how many `carry` commands are served at once


class CarrierService:
    """Gives each carrier a thread, since a stick or a phone may be slow. It runs on the loop."""

    def __init__(self, service: Service) -> None:
        self._service, self._steps, self._desk = service, service.steps, service.parts.desk
        self._plugged = service.parts.plugged
        self._commands = asyncio.Semaphore(_MOST_COMMANDS)
        # An older daemon would ignore the wishes for a thin pack, but refuses the second command.
        service.conversations |= dict.fromkeys(("carry", "carry_thin"), self._converse)

    async def run(self) -> None:
        if self._service.node.config.carry:
            await self._service.keep_doing(self._plugged)

    async def take_in(
        self, carrier: str, stream: Stream, answered: Answered | None
    ) -> VisitSummary:
        return await asyncio.to_thread(self._desk.take_in, self._steps, carrier, stream, answered)

    async def make_pack(
        self,
        carrier: str,
        fd: int,
        most_bytes: int,
        wishes: PackWishes,
        answered: Answered | None,
        taken: dict[bytes, PieceSet],
    ) -> VisitSummary:
        arguments = self._steps, carrier, fd, most_bytes, wishes, answered, taken
        return await asyncio.to_thread(self._desk.make_pack, *arguments)

    async def files_left(self, carrier: str, taken: dict[bytes, PieceSet]) -> FilesLeft:
        return await self._service.call(self._desk.files_left, carrier, taken)

    async def orders(self) -> int:
        return await self._service.call(self._desk.orders)

    async def _converse(self, request: dict[str, Any], connection: socket.socket) -> VisitSummary:
        if self._commands.locked():
            raise PackmuleError(f"{_MOST_COMMANDS} other exchanges are under way: try again soon")
        async with self._commands:
            is_unattended = bool(request.get("unattended"))
            wishes = PackWishes(field(request, "only", float | None), bool(request.get("reply")))
            serve = functools.partial(self._serve, connection.dup(), is_unattended, wishes)
            return await self._service.beside(serve)

    def _serve(
        self, connection: socket.socket, is_unattended: bool, wishes: PackWishes
    ) -> VisitSummary:
        with connection:
            medium = RemoteMedium(connection, self._steps.check_running)
            report = self._desk.exchange(self._steps, medium, medium.progress, wishes)
        if is_unattended:
            self._plugged.signal(self._steps, not report["problem"])
        return report
