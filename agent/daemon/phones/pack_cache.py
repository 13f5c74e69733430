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
from agent.protocol.pieces import PieceSet
from agent.security.passes import Pass

KEPT_S = 3600.0  # how long a pack is kept after it was last asked for
# Over plain HTTP, Chrome saves a download without a warning only if its name has one of a few
# endings. The others are mostly those of pictures and films, which a phone may convert.
_BROWSER_EXTENSION = ".txt"
_MEMORY_BYTES = 32 * 10**6
_MEMORY = "/dev/shm"
_MOST_PACKS = 16
_WORTH_DROPPING = 4  # a pack gives way only to one that could not be this many times as large
_MOST_RANGES = 64
_LOOK_S = 10.0
_STARTING_S = 10.0  # how long a browser may take to begin a download


@dataclass
class Download:
    """How much of one pack has reached its carrier, over all requests."""

    size_bytes: int
    made_at_s: float = field(default_factory=time.monotonic)
    running: int = 0
    closing: int = 0  # those of the running requests that have written all their bytes
    sent: list[range] = field(default_factory=list)
    has_end: bool = False  # a request for the last byte was read to its end
    is_whole: bool = False

    @property
    def is_under_way(self) -> bool:
        is_starting = not self.sent and time.monotonic() - self.made_at_s < _STARTING_S
        return not self.is_whole and (is_starting or self.running > 0)

    def note(self, sent: range, was_read: bool) -> None:
        """Record a request. A browser resumes from what it has, so only the end needs proof."""
        self.sent = sorted([*self.sent, sent], key=lambda each: each.start)[:_MOST_RANGES]
        self.has_end |= was_read and sent.stop == self.size_bytes
        reached = 0
        for each in self.sent:
            reached = max(reached, each.stop) if each.start <= reached else reached
        self.is_whole |= self.has_end and reached == self.size_bytes


@dataclass(eq=False)
class Pack:
    """One pack on the shelf. A script downloads it as `name`, and a browser as `browser_name`."""

    name: str
    carrier: Pass
    file: IO[bytes]
    summary: VisitSummary
    pieces: dict[bytes, PieceSet]  # of each item of which it has any that the phone lacked
    download: Download
    in_memory: bool
    cramped: bool  # the free space limited its size, not the carrier's choice
    offered: bool = False  # the browser has been told to download it
    used_at_s: float = field(default_factory=time.monotonic)

    @property
    def browser_name(self) -> str:
        return self.name + _BROWSER_EXTENSION

    @property
    def size_bytes(self) -> int:
        return self.download.size_bytes

    @property
    def is_kept(self) -> bool:
        return not self.file.closed


class PackCache:
    """The packs that carriers have asked for, kept so that a download can be resumed or repeated.

    It holds only a few, and at most one of them is in memory. Only the event loop may touch it.
    """

    def __init__(self, service: Service, carrying: CarrierService) -> None:
        self._service, self._carrying = service, carrying
        self._making = asyncio.Lock()  # two packs made at once would count on the same room
        self._packs: list[Pack] = []  # the oldest first

    async def run(self) -> None:
        """Keep dropping old packs, and every pack on disk when the node needs the room."""
        try:
            while True:
                await asyncio.sleep(_LOOK_S)
                with contextlib.suppress(PackmuleError):
                    full = bool(self._packs) and await self._room_bytes() <= 0
                    for pack in self._packs.copy():
                        old = time.monotonic() - pack.used_at_s > KEPT_S
                        if old or (full and not pack.in_memory):
                            self._drop(pack)
        finally:
            self._drop(*self._packs)

    def find(self, carrier: Pass, name: str) -> Pack | None:
        own = (pack for pack in self._packs if pack.carrier == carrier)
        return next((pack for pack in own if name in (pack.name, pack.browser_name)), None)

    async def make(
        self,
        carrier: Pass,
        fetched: dict[bytes, PieceSet],
        wanted_bytes: int,
        wishes: PackWishes,
        answered: Answered | None = None,
    ) -> Pack:
        """Make a pack for a phone that has `fetched` these pieces.

        If the disk is too full, the pack is made in memory: such a node needs a carrier the most.
        """
        node, taken = self._service.node, fetched.copy()
        async with self._making:
            room_bytes = await self._make_room(carrier, wanted_bytes)
            if in_memory := room_bytes < min(wanted_bytes, _MEMORY_BYTES):
                self._drop(*(pack for pack in self._packs if pack.in_memory))
                room_bytes = _MEMORY_BYTES
            most_bytes = min(wanted_bytes, room_bytes)
            with failing_as("cannot make the pack", "try a smaller one"):
                file = _in_memory() if in_memory else tempfile.TemporaryFile(dir=node.folder.path)  # noqa: SIM115
                try:
                    summary = await self._carrying.make_pack(
                        carrier.carrier, file.fileno(), most_bytes, wishes, answered, taken
                    )
                except asyncio.CancelledError:
                    self._abandoned = file  # the thread may still write, so it must stay open
                    raise
                except Exception:
                    file.close()
                    raise
            name = f"{node.name}-{secrets.token_hex(4)}{EXTENSION}"
            pieces = {item: some for item, some in taken.items() if some != fetched.get(item)}
            download, cramped = Download(os.fstat(file.fileno()).st_size), most_bytes < wanted_bytes
            self._packs.append(
                Pack(name, carrier, file, summary, pieces, download, in_memory, cramped)
            )
            return self._packs[-1]

    async def _make_room(self, carrier: Pass, wanted_bytes: int) -> int:
        """Drop old packs as far as the new one needs, and return how large that may be.

        Those that were fetched go first. Another carrier's that was not stays, unless there are too
        many.
        """
        for pack in sorted(self._packs, key=lambda pack: not pack.download.is_whole):
            may_go = pack.download.is_whole or pack.carrier == carrier
            room_bytes = await self._room_bytes() // 2
            is_in_the_way = room_bytes < min(wanted_bytes, _WORTH_DROPPING * pack.size_bytes)
            if (may_go and is_in_the_way) or len(self._packs) >= _MOST_PACKS:
                self._drop(pack)
        return await self._room_bytes() // 2

    async def _room_bytes(self) -> int:
        return await self._service.call(self._service.node.room.disk_left_bytes)

    def _drop(self, *packs: Pack) -> None:
        for pack in packs:
            pack.file.close()
        self._packs = [pack for pack in self._packs if pack.is_kept]


def _in_memory() -> IO[bytes]:
    if hasattr(os, "memfd_create"):  # a Mac has none, and nor has a Python built for an old Linux
        return open(os.memfd_create("pack"), "r+b")
    return tempfile.TemporaryFile(dir=_MEMORY if os.access(_MEMORY, os.W_OK) else None)
