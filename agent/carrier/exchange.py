"""One whole exchange with a stick: take, clear, and leave. This runs beside the engine.

Each fleet that uses the stick has an equal part of it, and one node takes half of that room at
most. On a full stick, it removes others' packs: those of a lower priority, and those of its own
priority whose writers have more than an equal share. Its own packs make way for files of a higher
priority, and the gateway's for others once they have had a round. What the collector declines is
cleared, and comes again behind the rest. What an edge takes stays until the collector has it.
Links, other fleets' packs and those of newer versions are counted and left alone.
"""

import contextlib
import errno
import functools
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import BinaryIO, TypeVar

from agent.base.errors import reason
from agent.carrier import pack
from agent.carrier.exporting import PackExporter
from agent.carrier.importing import KnownRun, Verdict
from agent.carrier.medium import Medium, MediumListing
from agent.carrier.summary import VisitSummary
from agent.carrier.visit import PackContents, Visit, end_pack, write_all
from agent.host import disk
from agent.protocol.holder import LATE_SHARE
from agent.protocol.pieces import NO_PIECES, PieceSet

_MOST_PACK_BYTES = 256 << 20  # far below what FAT32 holds
_LEAST_PACK_BYTES = 32 << 10
# A full stick holds about this many packs, so one device can make room for another in steps.
_PACKS = 32
# A writer's first packs are smaller, so that even among many devices each keeps some aboard.
_FIRST_PACKS = 512
_SLACK_BYTES = 64 << 10  # room left free for the file system's rounding, and for the folder
_BLOCK_BYTES = 4096
_MOST_METADATA_BYTES = 24 << 20
_METADATA_SHARE = 1 / 4  # the share of the room that metadata may take
_DEVICE_SHARE = 1 / 2
_FULL = "it is full, or too small"
_DAMAGED = "it is damaged, so repair it with fsck or chkdsk, or format it"

T = TypeVar("T")


class StickExchange:
    """One exchange with one stick: it reads the packs, clears spent ones, and writes new ones.

    It keeps what it has found in each pack, and never changes a pack that it did not understand. It
    is used once, on the thread that serves the carrier, and has the engine do its part through
    `Visit.call`.
    """

    def __init__(self, visit: Visit, medium: Medium, look: MediumListing) -> None:
        self._visit, self._medium, self._look = visit, medium, look
        self._me = visit.node.name
        self._packs: dict[str, PackContents] = {}  # oldest first
        self._exporter: PackExporter | None = None
        self._written_bytes = 0

    def run(self) -> VisitSummary:
        visit, look = self._visit, self._look
        for name in (*look["loose"], *look["own"]):
            with self._reading(name) as file:
                if file:
                    self._packs[name] = visit.read(file, taking=False)
        for name, contents in self._packs.items():
            if Verdict.WANTED in self._verdicts(contents):
                with self._reading(name) as file:
                    if file:
                        visit.read(file, taking=True, known=contents)
        visit.await_receipts()
        for name in look["loose"]:
            # Judging a pack marks its receipts to go back on the carrier.
            self._verdicts(self._packs.pop(name, PackContents()))
        try:
            self._clear_and_leave() if look["shared"] else self._leave_one()
            self._medium.sync()
        except OSError as error:
            # Linux turns a FAT stick read-only as soon as it finds damage.
            is_damaged = error.errno == errno.EROFS and visit.skipped[pack.UNREADABLE]
            visit.summary["problem"] = (
                f"cannot write to it: {_DAMAGED if is_damaged else reason(error)}"
            )
        return visit.conclude(self._exporter, self._written_bytes)

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[BinaryIO | None]:
        try:
            fd = self._medium.open(name)
        except OSError:
            self._visit.skipped[pack.UNREADABLE] += 1
            yield None
        else:
            with open(fd, "rb") as file:
                yield file

    def _verdicts(self, contents: PackContents) -> list[Verdict]:
        judge = self._visit.importer.judge
        return self._visit.call(lambda: [judge(part, contents.head) for part in contents.parts])

    def _leave_one(self) -> None:
        self._visit.remember_owed()
        if free_bytes := self._medium.free_bytes():
            write = functools.partial(leave_one, self._visit, most_bytes=free_bytes)
            self._exporter, self._written_bytes = self._make(write)[1]

    def _clear_and_leave(self) -> None:
        by_others = (name for name, each in self._packs.items() if each.head.writer != self._me)
        toured_to = max(by_others, default="")
        metadata_packs = [n for n, c in self._packs.items() if c.understood and not c.parts]
        for name in [name for name, c in self._packs.items() if c.understood and c.parts]:
            self._clear(name)
        self._leave_metadata(metadata_packs)
        self._leave_pieces(toured_to)

    def _leave_metadata(self, old: list[str]) -> None:
        """Write a new metadata pack, which has all that the `old` ones have.

        The old ones are removed afterwards if there is room for both, and otherwise first. The new
        one keeps to its share, unless other files have left the stick too small for that to help.
        """
        visit, free_bytes = self._visit, self._medium.free_bytes()
        old_bytes = sum(self._packs[name].size_bytes for name in old)
        room_bytes = self._free_for_fleet() + self._used_bytes()
        is_squeezed = 2 * old_bytes > room_bytes
        most_bytes = old_bytes + _BLOCK_BYTES if is_squeezed else _metadata_bytes(room_bytes)
        metadata = visit.head() + visit.metadata(most_bytes)
        if (needed_bytes := len(metadata) + _BLOCK_BYTES) > free_bytes:
            if visit.node.identity.is_gateway:  # its receipts are worth more than any pieces
                self._evict(self._medium.free_bytes, needed_bytes - old_bytes, 0, self._movable())
            if needed_bytes > self._medium.free_bytes() + old_bytes:
                raise OSError(errno.ENOSPC, _FULL)
            while old:
                self._remove(old.pop())
        new, _ = self._make(lambda fd: visit.write(fd, metadata))
        self._packs[new] = PackContents(size_bytes=len(metadata))
        for name in old:
            self._remove(name)

    def _clear(self, name: str) -> None:
        """Remove the pack if it is spent, or write it anew without its spent parts."""
        contents = self._packs[name]
        pairs = zip(contents.parts, self._verdicts(contents), strict=True)
        live = [part for part, verdict in pairs if verdict is not Verdict.SPENT]
        if not contents.complete and self._can_write_again(name):
            live = []
        dead_bytes = sum(p.size_bytes for p in contents.parts) - sum(p.size_bytes for p in live)
        damaged = any(part.damaged for part in contents.parts)
        thorough = damaged or self._visit.node.identity.is_gateway
        if live and not (dead_bytes and (thorough or 2 * dead_bytes >= contents.size_bytes)):
            return
        if live:
            size_bytes = contents.size_bytes - dead_bytes
            if size_bytes + _SLACK_BYTES < self._medium.free_bytes():
                new, _ = self._make(lambda fd: self._copy(name, live, fd))
                self._packs[new] = PackContents(contents.head, live, size_bytes, contents.complete)
            elif not damaged:
                # Only a damaged pack goes without a copy: its pieces would pass for being aboard,
                # and so never be sent again.
                return
        self._remove(name)
        self._visit.summary["cleared_bytes"] += dead_bytes

    def _can_write_again(self, name: str) -> bool:
        contents, items = self._packs[name], self._visit.node.store.items
        own = contents.head.writer == self._me and contents.understood and bool(contents.parts)
        return own and self._visit.call(lambda: all(part.item in items for part in contents.parts))

    def _displace_own(self, exporter: PackExporter, short_bytes: int, toured_to: str) -> bool:
        """Remove packs of this node's to free `short_bytes`, and say whether any were removed.

        Packs for devices that have had their round give way, and so do less urgent ones.
        """
        own, displaced = list(filter(self._can_write_again, self._packs)), False
        toured = [
            n for n in own if n < toured_to and all(p.manifest.to for p in self._packs[n].parts)
        ]
        for name in dict.fromkeys((*toured, *reversed(own))):
            parts = self._packs[name].parts
            if short_bytes > 0 and (name in toured or self._visit.call(exporter.take_back, parts)):
                short_bytes, displaced = short_bytes - self._packs[name].size_bytes, True
                self._visit.call(exporter.note_brought_back, parts if name in toured else [])
                self._remove(name)
        return displaced

    def _copy(self, name: str, parts: list[KnownRun], fd: int) -> None:
        contents = self._packs[name]
        write_all(fd, [pack.encode(contents.head)])
        with open(self._medium.open(name), "rb") as file:
            for part in parts:
                file.seek(part.offset)
                write_all(fd, [file.read(part.size_bytes)])
        if contents.complete:
            end_pack(fd)
        disk.sync(fd)

    def _aboard(self) -> dict[bytes, PieceSet]:
        """Return the pieces on the stick that are still of use. Spent ones may not have gone."""
        aboard: dict[bytes, PieceSet] = {}
        for contents in (each for each in self._packs.values() if each.complete and each.parts):
            for part, verdict in zip(contents.parts, self._verdicts(contents), strict=True):
                if verdict is not Verdict.SPENT:
                    aboard[part.item] = aboard.get(part.item, NO_PIECES) | part.pieces
        return aboard

    def _leave_pieces(self, toured_to: str) -> None:
        """Write this node's due pieces in new packs.

        One node takes half of the room at most, and gets its equal share of a full stick.
        """
        visit = self._visit
        self._exporter = exporter = visit.exporter(self._aboard())
        if not exporter.wanted_bytes:
            return
        shares = self._shares()
        room_bytes = self._free_for_fleet() - _SLACK_BYTES + shares.total()
        equal_bytes = room_bytes // max(len({*shares, self._me}), 2)
        share_bytes = int(room_bytes * _DEVICE_SHARE)
        self._evict_others(exporter, equal_bytes, share_bytes)
        fits_bytes = min(share_bytes - shares[self._me], self._free_for_fleet() - _SLACK_BYTES)
        if self._displace_own(exporter, exporter.wanted_bytes - fits_bytes, toured_to):
            self._exporter = exporter = visit.exporter(self._aboard())
        aboard_bytes = self._shares()[self._me]
        allowed_bytes = share_bytes - aboard_bytes
        head = visit.head()
        while needed_bytes := visit.call(exporter.least_bytes):
            needed_bytes += len(head) + len(pack.encode(pack.End()))
            free_bytes = self._free_for_fleet() - _SLACK_BYTES
            left_bytes = min(allowed_bytes - self._written_bytes, free_bytes)
            if left_bytes < needed_bytes:
                if not (aboard_bytes or self._written_bytes):
                    raise OSError(errno.ENOSPC, _FULL)
                return
            pack_bytes = max(self._written_bytes, room_bytes // _FIRST_PACKS)
            pack_bytes = min(pack_bytes, room_bytes // _PACKS, _MOST_PACK_BYTES)
            most_bytes = min(left_bytes, max(pack_bytes, _LEAST_PACK_BYTES, needed_bytes))
            exporter.begin_pack()
            write = functools.partial(
                visit.write, start=head, exporter=exporter, most_bytes=most_bytes
            )
            self._written_bytes += self._make(write)[1]

    def _used_bytes(self) -> int:
        return self._written_bytes + sum(contents.size_bytes for contents in self._packs.values())

    def _free_for_fleet(self) -> int:
        """Return the free bytes within this fleet's part, which are negative if it is overdrawn."""
        free_bytes, fleet_bytes = self._medium.free_bytes(), self._look.get("fleet_bytes")
        if fleet_bytes is None:
            return free_bytes
        return min(free_bytes, fleet_bytes - self._used_bytes())

    def _shares(self) -> Counter[str]:
        shares: Counter[str] = Counter()
        for contents in self._packs.values():
            if contents.parts and contents.understood:
                shares[contents.head.writer] += contents.size_bytes
        return shares

    def _movable(self) -> dict[str, float]:
        """Return the packs that may make way, each with the highest priority in it."""
        known = ((name, each.parts) for name, each in self._packs.items() if each.understood)
        return {name: max(p.manifest.priority for p in parts) for name, parts in known if parts}

    def _evict_others(self, exporter: PackExporter, equal_bytes: int, most_bytes: int) -> None:
        """Make room for each priority in turn. Even the lowest keeps, and gets, a small share."""
        least_bytes, wanted_bytes = int(equal_bytes * LATE_SHARE), 0
        for mine in sorted(exporter.wanted_by_priority, reverse=True):
            more_bytes = exporter.wanted_by_priority[mine]
            packs_needed = min(more_bytes // _LEAST_PACK_BYTES + 1, _PACKS)
            wanted_bytes += more_bytes + packs_needed * _BLOCK_BYTES  # for their heads
            packs = self._movable()
            own = [name for name in packs if self._packs[name].head.writer == self._me]
            aboard_bytes = sum(self._packs[name].size_bytes for name in own if packs[name] >= mine)
            for theirs in sorted(set(packs.values())):
                claim_bytes = most_bytes if theirs < mine else least_bytes
                claim_bytes = equal_bytes if theirs == mine else claim_bytes
                if (due_bytes := min(wanted_bytes, claim_bytes - aboard_bytes)) > 0:
                    victims = {n for n in packs.keys() - own if packs[n] == theirs}
                    spared_bytes = least_bytes if theirs < mine else equal_bytes
                    self._evict(
                        self._free_for_fleet, due_bytes + _SLACK_BYTES, spared_bytes, victims
                    )

    def _evict(
        self,
        free_bytes: Callable[[], int],
        needed_bytes: int,
        spared_bytes: int,
        victims: Collection[str],
    ) -> None:
        """Make room by removing the last of these packs, of the writers that have the most aboard.

        A writer with no more than `spared_bytes` aboard loses none. Nothing is lost for good, since
        the writers keep every piece.
        """
        while free_bytes() < needed_bytes:
            shares, priorities = self._shares(), self._movable()
            options = []
            for name in priorities.keys() & victims:
                contents = self._packs[name]
                aboard_bytes = shares[contents.head.writer]
                is_writers_last = aboard_bytes == contents.size_bytes
                if not spared_bytes or (aboard_bytes > spared_bytes and not is_writers_last):
                    options.append((aboard_bytes, -priorities[name], name))
            if not options:
                return
            self._remove(max(options)[-1])

    def _make(self, write: Callable[[int], T]) -> tuple[str, T]:
        name, fd = self._medium.create()
        try:
            return name, write(fd)  # if this fails, the part that was written can still be used
        finally:
            os.close(fd)

    def _remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._medium.remove(name)
        del self._packs[name]


def leave_one(visit: Visit, fd: int, most_bytes: int) -> tuple[PackExporter, int]:
    """Write metadata and pieces in a single pack. Returns the exporter and the pieces' bytes.

    The metadata has its share, and any room that the pieces do not need.
    """
    visit.recall_owed()
    exporter = visit.exporter(visit.just_taken.copy() if visit.wishes.skips_taken else {})
    spare_bytes = min(most_bytes - exporter.wanted_bytes - _BLOCK_BYTES, _MOST_METADATA_BYTES)
    start = visit.head() + visit.metadata(max(_metadata_bytes(most_bytes), spare_bytes))
    return exporter, visit.write(fd, start, exporter, most_bytes)


def _metadata_bytes(room_bytes: int) -> int:
    return min(int(room_bytes * _METADATA_SHARE), _MOST_METADATA_BYTES)
