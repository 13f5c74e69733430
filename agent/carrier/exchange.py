"""One whole exchange with a stick: take, clear, and leave. This runs beside the engine."""

import contextlib
import functools
import os
from collections import Counter
from collections.abc import Callable, Iterator
from typing import BinaryIO, TypeVar

from agent.carrier import pack
from agent.carrier.giving import Giving
from agent.carrier.medium import Look, Medium
from agent.carrier.summary import Summary
from agent.carrier.taking import Part, Verdict
from agent.carrier.visit import Contents, Visit, end_pack, write_all
from agent.errors import reason
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.storage import disk

_MOST_PACK_BYTES = 256 << 20  # far below what FAT32 holds
_LEAST_PACK_BYTES = 32 << 10
_PACKS = 32  # on a full stick: they are the steps by which one device makes room for another
_SLACK_BYTES = 64 << 10  # for the file system's rounding, and its folder
_MOST_WORD_BYTES = 24 << 20
_WORD_SHARE = 1 / 4  # of the room, at most
_DEVICE_SHARE = 1 / 2

T = TypeVar("T")


class Exchange:
    def __init__(self, visit: Visit, medium: Medium, look: Look) -> None:
        self._visit, self._medium, self._look = visit, medium, look
        self._me = visit.node.name
        self._packs: dict[str, Contents] = {}  # oldest first
        self._giving: Giving | None = None
        self._written_bytes = 0

    def run(self) -> Summary:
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
            self._verdicts(self._packs.pop(name, Contents()))  # so that its receipts go back
        try:
            self._clear_and_leave() if look["shared"] else self._leave_one()
            self._medium.sync()
        except OSError as error:
            visit.summary["problem"] = f"cannot write to it: {reason(error)}"
        return visit.conclude(self._giving, self._written_bytes)

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[BinaryIO | None]:
        try:
            fd = self._medium.open(name)
        except OSError:
            self._visit.skipped["unreadable"] += 1
            yield None
        else:
            with open(fd, "rb") as file:
                yield file

    def _verdicts(self, contents: Contents) -> list[Verdict]:
        judge = self._visit.taking.judge
        return self._visit.call(lambda: [judge(part, contents.head) for part in contents.parts])

    def _leave_one(self) -> None:
        if free_bytes := self._medium.free_bytes():
            write = functools.partial(leave_one, self._visit, most_bytes=free_bytes)
            self._giving, self._written_bytes = self._make(write)[1]

    def _clear_and_leave(self) -> None:
        visit = self._visit
        words = [n for n, c in self._packs.items() if c.understood and not c.parts]
        for name in [name for name, c in self._packs.items() if c.understood and c.parts]:
            self._clear(name)
        room_bytes = self._medium.free_bytes() + sum(c.size_bytes for c in self._packs.values())
        word = visit.head() + visit.word(_word_bytes(room_bytes))
        # The old word goes after the new has come, if there is room for both.
        if len(word) + _SLACK_BYTES > self._medium.free_bytes():
            while words:
                self._remove(words.pop())
            self._evict(len(word) + _SLACK_BYTES, 0)
        self._make(lambda fd: visit.write(fd, word))
        for name in words:
            self._remove(name)
        self._leave_pieces()

    def _clear(self, name: str) -> None:
        """Remove the pack if it is spent, or write it anew without its spent parts."""
        contents = self._packs[name]
        pairs = zip(contents.parts, self._verdicts(contents), strict=True)
        live = [part for part, verdict in pairs if verdict is not Verdict.SPENT]
        if contents.head.writer == self._me and self._is_outworn(name):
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
                self._packs[new] = Contents(contents.head, live, size_bytes, contents.complete)
            elif not damaged:  # which would pass for being aboard, and so never be sent again
                return
        self._visit.summary["cleared_bytes"] += dead_bytes
        self._remove(name)

    def _is_outworn(self, name: str) -> bool:
        """Of this node's own: it was cut short, or has a part of an item for devices that has had
        its round and must make way for the next."""
        contents, items = self._packs[name], self._visit.node.store.items
        has = all(self._visit.call(lambda: [part.item in items for part in contents.parts]))
        if not contents.complete:
            return has
        later = [
            c for other, c in self._packs.items() if other > name and c.head.writer != self._me
        ]
        aboard = self._aboard()
        return (
            has
            and bool(later)
            and all(
                part.facts.to and len(aboard.get(part.item, NO_PIECES)) < part.facts.layout.pieces
                for part in contents.parts
            )
        )

    def _copy(self, name: str, parts: list[Part], fd: int) -> None:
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
        aboard: dict[bytes, PieceSet] = {}
        for contents in self._packs.values():
            for part in contents.parts if contents.complete else ():
                if not part.damaged:
                    aboard[part.item] = aboard.get(part.item, NO_PIECES) | part.pieces
        return aboard

    def _leave_pieces(self) -> None:
        """One node takes half of the room at most, and gets its equal share of a full stick."""
        visit = self._visit
        self._giving = giving = visit.giving(self._aboard())
        if not giving.wanted_bytes:
            return
        shares = self._shares()
        room_bytes = self._medium.free_bytes() - _SLACK_BYTES + shares.total()
        equal_bytes = room_bytes // max(len({*shares, self._me}), 2)
        due_bytes = min(giving.wanted_bytes, equal_bytes - shares[self._me])
        if due_bytes > 0:
            self._evict(due_bytes + _SLACK_BYTES, equal_bytes)
        allowed_bytes = int(room_bytes * _DEVICE_SHARE) - shares[self._me]
        pack_bytes = min(max(room_bytes // _PACKS, _LEAST_PACK_BYTES), _MOST_PACK_BYTES)
        head = visit.head()
        while needed_bytes := visit.call(giving.least_bytes):
            needed_bytes += len(head) + len(pack.encode(pack.End()))
            left_bytes = min(
                allowed_bytes - self._written_bytes, self._medium.free_bytes() - _SLACK_BYTES
            )
            if left_bytes < needed_bytes:
                return
            most_bytes = min(left_bytes, max(pack_bytes, needed_bytes))
            write = functools.partial(visit.write, start=head, giving=giving, most_bytes=most_bytes)
            self._written_bytes += self._make(write)[1]

    def _shares(self) -> Counter[str]:
        shares: Counter[str] = Counter()
        for contents in self._packs.values():
            if contents.parts and contents.understood:
                shares[contents.head.writer] += contents.size_bytes
        return shares

    def _evict(self, needed_bytes: int, spared_bytes: int) -> None:
        """The least urgent packs of those who have the most. Their writers keep every piece."""
        while self._medium.free_bytes() < needed_bytes and (shares := self._shares()):
            ((writer, size_bytes),) = shares.most_common(1)
            if size_bytes <= spared_bytes:
                return
            theirs = (
                n
                for n, c in self._packs.items()
                if c.head.writer == writer and c.parts and c.understood
            )
            self._remove(max(theirs))

    def _make(self, write: Callable[[int], T]) -> tuple[str, T]:
        name, fd = self._medium.create()
        try:
            return name, write(fd)  # if this fails, what there is of it can still be used
        finally:
            os.close(fd)

    def _remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._medium.remove(name)
        del self._packs[name]


def leave_one(visit: Visit, fd: int, most_bytes: int) -> tuple[Giving, int]:
    """Word and pieces in a single pack. Returns the pieces' bytes too."""
    giving, start = visit.giving({}), visit.head() + visit.word(_word_bytes(most_bytes))
    return giving, visit.write(fd, start, giving, most_bytes)


def _word_bytes(room_bytes: int) -> int:
    return min(int(room_bytes * _WORD_SHARE), _MOST_WORD_BYTES)
