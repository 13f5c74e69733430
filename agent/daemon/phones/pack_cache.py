"""Packs that wait to be downloaded. They are files with no name, so a crash leaves none behind."""

import asyncio
import contextlib
import os
import secrets
import tempfile
import time
from dataclasses import dataclass, field
from typing import IO

from agent.base.errors import PackmuleError, failing_as
from agent.carrier.medium import EXTENSION
from agent.carrier.summary import VisitSummary
from agent.carrier.wishes import Answered, PackWishes
from agent.daemon.carrying import CarrierService
from agent.daemon.service import Service
from agent.security.passes import Pass

KEPT_S = 3600.0  # how long a pack is kept after it was last asked for
# Over plain HTTP, Chrome saves a download without a warning only if its name has one of a few
# endings. The others are mostly those of pictures and films, which a phone may convert.
_BROWSER_EXTENSION = ".txt"
_MEMORY_BYTES = 32 * 10**6
_MEMORY = "/dev/shm"
_MOST_PACKS = 4
_LOOK_S = 10.0


@dataclass
class Pack:
    """One pack on the shelf. A script downloads it as `name`, and a browser as `browser_name`."""

    name: str
    file: IO[bytes]
    size_bytes: int
    summary: VisitSummary
    in_memory: bool
    cramped: bool  # the free space limited its size, not the carrier's choice
    earlier_bytes: int  # the size of the packs that this carrier took just before this one
    offered: bool = False  # the browser has been told to download it
    used_at_s: float = field(default_factory=time.monotonic)

    @property
    def browser_name(self) -> str:
        return self.name + _BROWSER_EXTENSION


class PackCache:
    """The packs that carriers have asked for, kept so that a download can be resumed.

    It holds at most one pack for each pass and a few in all, and at most one of them is in memory.
    Only the event loop may touch it.
    """

    def __init__(self, service: Service, carrying: CarrierService) -> None:
        self._service, self._carrying = service, carrying
        self._making = asyncio.Lock()  # two packs made at once would count on the same room
        self.packs: dict[Pass, Pack] = {}  # each carrier's last, the oldest first

    async def run(self) -> None:
        """Keep dropping old packs, and every pack on disk when the node needs the room."""
        try:
            while True:
                await asyncio.sleep(_LOOK_S)
                with contextlib.suppress(PackmuleError):
                    full = bool(self.packs) and await self._room_bytes() <= 0
                    for carrier, pack in list(self.packs.items()):
                        old = time.monotonic() - pack.used_at_s > KEPT_S
                        if old or (full and not pack.in_memory):
                            self._drop(carrier)
        finally:
            self._drop(*self.packs)

    async def make(
        self, carrier: Pass, wanted_bytes: int, wishes: PackWishes, answered: Answered | None = None
    ) -> Pack:
        """Make a pack for the carrier, in place of its last one.

        If the disk is too full, the pack is made in memory: such a node needs a carrier the most.
        """
        node = self._service.node
        async with self._making:
            last = self.packs.get(carrier)
            earlier_bytes = last.earlier_bytes + last.size_bytes if last else 0
            self._drop(carrier)
            self._drop(*list(self.packs)[: 1 - _MOST_PACKS])
            room_bytes = await self._room_bytes() // 2
            if in_memory := room_bytes < min(wanted_bytes, _MEMORY_BYTES):
                self._drop(*(name for name, pack in self.packs.items() if pack.in_memory))
                room_bytes = _MEMORY_BYTES
            most_bytes = min(wanted_bytes, room_bytes)
            with failing_as("cannot make the pack", "try a smaller one"):
                file = _in_memory() if in_memory else tempfile.TemporaryFile(dir=node.folder.path)  # noqa: SIM115
                try:
                    summary = await self._carrying.make_pack(
                        carrier.carrier, file.fileno(), most_bytes, wishes, answered
                    )
                except asyncio.CancelledError:
                    self._abandoned = file  # the thread may still write, so it must stay open
                    raise
                except Exception:
                    file.close()
                    raise
            name = f"{node.name}-{secrets.token_hex(4)}{EXTENSION}"
            size_bytes, cramped = os.fstat(file.fileno()).st_size, most_bytes < wanted_bytes
            pack = Pack(name, file, size_bytes, summary, in_memory, cramped, earlier_bytes)
            self.packs[carrier] = pack
            return self.packs[carrier]

    async def _room_bytes(self) -> int:
        return await self._service.call(self._service.node.room.disk_left_bytes)

    def _drop(self, *carriers: Pass) -> None:
        for carrier in carriers:
            if pack := self.packs.pop(carrier, None):
                pack.file.close()


def _in_memory() -> IO[bytes]:
    if hasattr(os, "memfd_create"):  # a Mac has none, and nor has a Python built for an old Linux
        return open(os.memfd_create("pack"), "r+b")
    return tempfile.TemporaryFile(dir=_MEMORY if os.access(_MEMORY, os.W_OK) else None)
