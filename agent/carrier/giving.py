"""Which pieces this node puts on a carrier, and in what order. This runs on the engine's thread.

A carrier is trusted with nothing, so whatever is neither known to have arrived nor aboard this very
one is due. What has not been on any goes first, so that several small ones add up.
"""

import random
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from agent.carrier import pack
from agent.carrier.pack import Run
from agent.carrier.taking import Part
from agent.engine.node import Node
from agent.protocol import stripes
from agent.protocol.offer_queue import OfferQueue
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import UNLIMITED, Decision, Reason, Why
from agent.security.certificates import Member
from agent.storage.item import Item
from agent.storage.payload import PieceFile

_RUNS_AT_ONCE = 64  # each has a file open
_BYTES_AT_ONCE = 64 << 20


class Load(NamedTuple):
    """One run to write. Whoever gets it closes the file."""

    run: Run
    layout: Layout
    file: PieceFile
    check: Member | None  # its source, if the pieces are to be verified on their way out

    @property
    def payload_bytes(self) -> int:
        return _payload_bytes(self.layout, self.run.pieces)


class Giving:
    def __init__(self, node: Node, carrier: Member, aboard: Mapping[bytes, PieceSet]) -> None:
        self._node, self._carrier, self._aboard = node, carrier, aboard
        holdings = node.holdings
        urgency = OfferQueue(holdings, carrier, holdings.view).urgency
        items = sorted(filter(self._travels, holdings.items.values()), key=urgency)
        due = [(item, self._due(item)) for item in items]
        self._first = next((item for item, pieces in due if pieces - item.pieces.packed), None)
        self.wanted_bytes = sum(_cost_bytes(item, pieces) for item, pieces in due if pieces)
        self._has_late = False
        self._turns = self._in_order([(item, pieces, item.pieces.packed) for item, pieces in due])
        self._current: tuple[Item, PieceSet] | None = None
        self.left_bytes: dict[bytes, int] = {}  # by item
        self.left_files = 0

    def loads(self, most_bytes: int) -> list[Load]:
        """The next few that fit. None means that nothing more does."""
        holdings, loads = self._node.holdings, list[Load]()
        most_bytes = min(most_bytes, _BYTES_AT_ONCE)
        while len(loads) < _RUNS_AT_ONCE and (current := self._current or next(self._turns, None)):
            self._current, (item, pieces) = None, current
            if holdings.items.get(item.id) is not item or not (pieces := pieces & item.pieces.held):
                continue
            slot_bytes = item.layout.symbol_bytes + pack.SIGNATURE_BYTES
            room_bytes = min(most_bytes - _cost_bytes(item, NO_PIECES), pack.RUN_BYTES)
            some = pieces.first(max(room_bytes, 0) // slot_bytes)
            self._current = (item, pieces - some) if pieces - some else None
            if not some:
                break
            try:
                loads.append(self._load(item, some))
            except OSError:
                self._current = None
                self._node.healing.check(item, some)
            most_bytes -= _cost_bytes(item, some)
        return loads

    def least_bytes(self) -> int:
        """The room that the next piece needs; 0 if there is none."""
        self._current = self._current or next(self._turns, None)
        if self._current is None:
            return 0
        item = self._current[0]
        return _cost_bytes(item, NO_PIECES) + item.layout.symbol_bytes + pack.SIGNATURE_BYTES

    def record(self, written: Sequence[Run]) -> None:
        """These are on the carrier. It releases nothing."""
        holdings = self._node.holdings
        for run in written:
            if item := holdings.items.get(run.item):
                size_bytes = item.layout.bytes_in(run.pieces)
                self.left_files += item.files * (item.id not in self.left_bytes)
                self.left_bytes[item.id] = self.left_bytes.get(item.id, 0) + size_bytes
                if item.deadline > holdings.now() and self._has_late:
                    holdings.owe(size_bytes)
                if run.pieces <= item.pieces.packed:  # it has all been out: they all go round again
                    holdings.rest(item, size_bytes)
                    item.pieces.packed = (
                        NO_PIECES if self._due(item) <= item.pieces.packed else item.pieces.packed
                    )
                item.pieces.packed |= run.pieces
                decision = Decision(
                    item.id, size_bytes, max_splits=UNLIMITED, why=Why(Reason.CARRIER)
                )
                holdings.hand_over(item, self._carrier.name, decision, run.pieces)
        holdings.save_pace()

    def take_back(self, parts: Sequence[Part]) -> bool:
        """Whether these must make way for a higher priority. Then they were never out."""
        items = [self._node.store.items.get(part.item) for part in parts]
        most = max((item.terms.priority for item in items if item), default=0.0)
        if self._first is None or self._first.terms.priority <= most:
            return False
        for item, part in zip(items, parts, strict=True):
            if item:
                item.pieces.packed -= part.pieces
                self._node.holdings.note(item)
        return True

    def doubt(self, run: Run) -> None:
        """It could not be read."""
        if item := self._node.store.items.get(run.item):
            self._node.healing.check(item, run.pieces)

    def _travels(self, item: Item) -> bool:
        node = self._node
        cut_off = node.identity.is_edge and not node.statistics.neighbourhood.at_gateway
        goes = item.recipients or cut_off or not node.identity.is_gateway
        goes = goes and not node.holdings.stays(item)
        return bool(goes and item.pieces.held and not item.ended and item.travels(node.clock.now()))

    def _due(self, item: Item) -> PieceSet:
        aboard = self._aboard.get(item.id, NO_PIECES)
        return stripes.useful(item.layout, item.pieces.held, item.pieces.arrived | aboard)

    def _in_order(
        self, due: list[tuple[Item, PieceSet, PieceSet]]
    ) -> Iterator[tuple[Item, PieceSet]]:
        holdings, now = self._node.holdings, self._node.clock.now()
        fresh = [(item, pieces - packed) for item, pieces, packed in due if pieces - packed]
        late = deque(each for each in fresh if each[0].deadline <= now)
        self._has_late = bool(late)
        for each in (each for each in fresh if each[0].deadline > now):
            if late and holdings.owes_turn(late[0][0]):
                yield late.popleft()
            yield each
        yield from late
        # With some chance in it, or the packs that are lost or cut could always be the same.
        again = [(item, pieces & packed) for item, pieces, packed in due if pieces & packed]
        for item, pieces in sorted(again, key=lambda each: _times_out(each[0])):
            later = pieces.from_number(random.randrange(item.layout.pieces))
            yield from ((item, some) for some in (later, pieces - later) if some)

    def _load(self, item: Item, pieces: PieceSet) -> Load:
        node = self._node
        run = Run(item.id, item.signed, item.deadline - node.clock.now(), pieces)
        # Nobody answers a pack. If they have to go again, it may be that they are damaged here.
        again = item.attempt > 1 or pieces & item.pieces.packed
        source = node.verifier.member(item.signed.certificate) if again else None
        return Load(run, item.layout, node.holdings.open_pieces(item), source)


def _times_out(item: Item) -> float:
    times = sum(item.routing.takers.values()) // item.layout.size_bytes
    return times + 2 * random.random() if item.recipients or times > 1 else times


def _payload_bytes(layout: Layout, pieces: PieceSet) -> int:
    return layout.bytes_in(pieces) + len(pieces) * pack.SIGNATURE_BYTES


def _cost_bytes(item: Item, pieces: PieceSet) -> int:
    """A little more than they take in a pack."""
    record_bytes = (
        sum(map(len, item.signed)) + 128 + min(item.layout.pieces, pack.RUN_BYTES >> 12) // 2
    )
    payload_bytes = _payload_bytes(item.layout, pieces)
    return payload_bytes + record_bytes * (1 + payload_bytes // pack.RUN_BYTES)
