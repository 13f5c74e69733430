"""Which pieces this node puts on a carrier, and in what order. This runs on the engine's thread.

A carrier is trusted with nothing, so whatever is neither known to have arrived nor aboard this very
one is due. What has not been on any goes first, so that several small ones add up.
"""

import itertools
import random
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from agent.carrier import pack
from agent.carrier.importing import KnownRun
from agent.carrier.pack import Run
from agent.engine.healing import Healing
from agent.protocol import stripes
from agent.protocol.offer_queue import OfferQueue
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import UNLIMITED, Decision, Reason, Why
from agent.security.certificates import Member
from agent.storage.item import Item
from agent.storage.payload import PieceFile

_RUNS_AT_ONCE = 64  # each run holds a file open
_BYTES_AT_ONCE = 64 << 20
_WHY = Why(Reason.CARRIER)


class OutgoingRun(NamedTuple):
    """One run to write. Whoever gets it closes the file."""

    run: Run
    layout: Layout
    file: PieceFile
    check: Member | None  # the item's source, if the pieces are to be verified on their way out

    @property
    def payload_bytes(self) -> int:
        return _payload_bytes(self.layout, self.run.pieces)


class PackExporter:
    """Chooses the pieces for one carrier, in the order in which a link would offer them.

    Only the engine's thread may touch it. It releases no piece, since a carrier never answers.
    """

    def __init__(self, healing: Healing, carrier: Member, aboard: Mapping[bytes, PieceSet]) -> None:
        self._healing, self._local = healing, healing.local
        self._carrier, self._aboard = carrier, aboard
        local = self._local
        self._queue = queue = OfferQueue(local, carrier, local.view)
        items = (item for item in local.items.values() if local.may_go(item, carrier))
        due = [(item, pieces) for item in items if (pieces := self._due(item))]
        self.wanted_bytes = sum(_cost_bytes(item, pieces) for item, pieces in due)
        fresh = {i.id: (i, new) for i, pieces in due if (new := pieces - i.pieces.packed)}
        again = [(i, pieces & i.pieces.packed) for i, pieces in due if pieces & i.pieces.packed]
        self._first = min((item for item, _ in fresh.values()), key=queue.urgency, default=None)
        self._turns = itertools.chain(self._fresh(fresh), self._again(again))
        self._current: tuple[Item, PieceSet] | None = None
        self.left_bytes: dict[bytes, int] = {}  # the bytes left on the carrier, by item
        self.left_files = 0

    def loads(self, most_bytes: int) -> list[OutgoingRun]:
        """Return the next few runs that fit in `most_bytes`. The list is empty if no more do."""
        local, loads = self._local, list[OutgoingRun]()
        most_bytes = min(most_bytes, _BYTES_AT_ONCE)
        while len(loads) < _RUNS_AT_ONCE and (current := self._current or next(self._turns, None)):
            self._current, (item, pieces) = None, current
            if local.items.get(item.id) is not item or not (pieces := pieces & item.pieces.held):
                continue
            slot_bytes = item.layout.symbol_bytes + pack.SIGNATURE_BYTES
            room_bytes = min(most_bytes - _cost_bytes(item, NO_PIECES), pack.RUN_BYTES)
            some = pieces.first(max(room_bytes, 0) // slot_bytes)
            self._current = (item, pieces - some) if pieces - some else None
            if not some:
                break
            run = Run(item.id, item.signed, item.deadline - local.now(), some)
            try:
                loads.append(self._load(item, run))
            except OSError as error:
                self._current = None
                self.note_unreadable(run, error)
            self._queue.count_turn(item, self._queue.urgency(item).turn, item.layout.bytes_in(some))
            most_bytes -= _cost_bytes(item, some)
        return loads

    def least_bytes(self) -> int:
        """Return the room that the next piece needs, or 0 if no piece is left."""
        self._current = self._current or next(self._turns, None)
        if self._current is None:
            return 0
        item = self._current[0]
        return _cost_bytes(item, NO_PIECES) + item.layout.symbol_bytes + pack.SIGNATURE_BYTES

    def record(self, written: Sequence[Run]) -> None:
        """Record that these runs are on the carrier. This node still keeps their pieces."""
        local = self._local
        for run in written:
            if item := local.items.get(run.item):
                size_bytes = item.layout.bytes_in(run.pieces)
                self.left_files += 0 if item.id in self.left_bytes else item.files
                self.left_bytes[item.id] = self.left_bytes.get(item.id, 0) + size_bytes
                # Pieces go out again only once all have been out, and then all go round again.
                if run.pieces <= item.pieces.packed:
                    local.defer_next_turn(item, size_bytes)
                    if self._due(item) <= item.pieces.packed:
                        item.pieces.packed = NO_PIECES
                item.pieces.packed |= run.pieces
                decision = Decision(item.id, size_bytes, max_splits=UNLIMITED, why=_WHY)
                local.hand_over(item, self._carrier.name, decision, run.pieces)
        local.save_pace()

    def take_back(self, parts: Sequence[KnownRun]) -> bool:
        """Say whether these runs must make way for an item of a higher priority.

        If so, their pieces count as never having been on a carrier.
        """
        items = [self._local.items.get(part.item) for part in parts]
        most = max((item.terms.priority for item in items if item), default=0.0)
        if self._first is None or self._first.terms.priority <= most:
            return False
        for item, part in zip(items, parts, strict=True):
            if item:
                item.pieces.packed -= part.pieces
                self._local.note(item)
        return True

    def note_unreadable(self, run: Run, error: OSError) -> None:
        if item := self._local.items.get(run.item):
            self._healing.note_unreadable(item, run.pieces, error)

    def _due(self, item: Item) -> PieceSet:
        aboard = self._aboard.get(item.id, NO_PIECES)
        return stripes.useful(item.layout, item.pieces.held, item.pieces.arrived | aboard)

    def _fresh(self, due: dict[bytes, tuple[Item, PieceSet]]) -> Iterator[tuple[Item, PieceSet]]:
        queue = self._queue
        for item, _ in due.values():
            queue.add(item)
        while queue.peek():
            if queue.undecided:
                queue.decide()
            elif popped := queue.pop():
                yield due[popped[0].id]

    def _again(self, due: list[tuple[Item, PieceSet]]) -> Iterator[tuple[Item, PieceSet]]:
        """Yield the pieces that have been on a carrier before.

        The order has some chance in it, or the packs that get lost could always be the same.
        """
        due.sort(key=lambda each: (_times_out(each[0]), self._queue.urgency(each[0])))
        for item, pieces in due:
            later = pieces.from_number(random.randrange(item.layout.pieces))
            yield from ((item, some) for some in (later, pieces - later) if some)

    def _load(self, item: Item, run: Run) -> OutgoingRun:
        # Nobody answers a pack. If pieces have to go again, it may be that they are damaged here.
        again = item.attempt > 1 or run.pieces & item.pieces.packed
        source = self._healing.verifier.member(item.signed.certificate) if again else None
        return OutgoingRun(run, item.layout, self._local.open_pieces(item), source)


def _times_out(item: Item) -> float:
    times = sum(item.routing.takers.values()) // item.layout.size_bytes
    return times + 2 * random.random() if item.recipients or times > 1 else times


def _payload_bytes(layout: Layout, pieces: PieceSet) -> int:
    return layout.bytes_in(pieces) + len(pieces) * pack.SIGNATURE_BYTES


def _cost_bytes(item: Item, pieces: PieceSet) -> int:
    """Return a little more than the room that these pieces take in a pack."""
    bitmap_bytes = min(item.layout.pieces, pack.RUN_BYTES >> 12) // 2
    record_bytes = sum(map(len, item.signed)) + 128 + bitmap_bytes
    payload_bytes = _payload_bytes(item.layout, pieces)
    return payload_bytes + record_bytes * (1 + payload_bytes // pack.RUN_BYTES)
