"""Which pieces this node puts on a carrier, and in what order. This runs on the engine's thread.

A carrier is trusted with nothing, so whatever is neither known to have arrived nor aboard this very
one is due. The highest priority goes first, even if it has been on a carrier, which may be lost.
Within a priority, what has been out least often goes first, so several small carriers add up.

There are three exceptions, so that nothing starves. Pieces that have been out several times keep
their priority ever more rarely, since word of them may never come. Packs that one carrier takes in
a row repeat nothing while anything else is due. And late items are owed turns, as on a link.

An item for devices has no priority at one of those devices, whose own files must leave. Nor has it
on a stick that has just brought it back, since its device may be dead.
"""

import enum
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from agent.carrier import pack
from agent.carrier.importing import KnownRun
from agent.carrier.pack import Run
from agent.engine.healing import Healing
from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.protocol.turns import Turn, Turns, Urgency
from agent.routing.base import UNLIMITED, Decision, Reason, Why
from agent.security.certificates import Member
from agent.storage.item import Item
from agent.storage.payload import PieceFile

_RUNS_AT_ONCE = 64  # each run holds a file open
_BYTES_AT_ONCE = 64 << 20
_SURE_REPEATS = 3  # after this many, the chance that pieces keep their priority halves with each
_WHY = Why(Reason.CARRIER)


class _Standing(enum.IntEnum):
    BY_PRIORITY = 0
    OFTEN_OUT = 1
    JUST_TAKEN = 2


class _Place(NamedTuple):
    """A place in the order, in which the lowest goes first."""

    standing: _Standing
    minus_priority: float
    times_out: float
    is_with_relays: bool
    urgency: Urgency


class _Due(NamedTuple):
    place: _Place
    item: Item
    pieces: PieceSet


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
    """Chooses the pieces for one carrier.

    Only the engine's thread may touch it. It releases no piece, since a carrier never answers.
    """

    def __init__(
        self,
        healing: Healing,
        carrier: Member,
        aboard: Mapping[bytes, PieceSet],
        just_taken: dict[bytes, PieceSet],
        is_wished: Callable[[Item], bool],
    ) -> None:
        """`just_taken` has the pieces of the packs before this one in a row, and is added to."""
        self._healing, self._local = healing, healing.local
        self._carrier, self._aboard, self._just_taken = carrier, aboard, just_taken
        local = self._local
        for item_id in just_taken.keys() - local.items.keys():
            del just_taken[item_id]
        self._order = Turns(local, carrier)
        items = (item for item in local.items.values() if local.may_go(item, carrier))
        due = [(item, pieces) for item in filter(is_wished, items) if (pieces := self._due(item))]
        self.wanted_by_priority: Counter[float] = Counter()  # in bytes
        for item, pieces in due:
            self.wanted_by_priority[item.terms.priority] += _cost_bytes(item, pieces)
        self.wanted_bytes = self.wanted_by_priority.total()
        self._least_priority = 0.0
        order = [each for item, pieces in due for each in self._placed(item, pieces)]
        order.sort(key=lambda each: each.place)
        self._top_priority = -order[0].place.minus_priority if order else 0.0
        self._turns = self._with_owed_turns(order)
        self._passes_late = False  # whether the current pieces go ahead of the first late item
        self._current: tuple[Item, PieceSet] | None = None
        self.left_bytes: dict[bytes, int] = {}  # the bytes left on the carrier, by item
        self.left_files = 0

    def loads(self, most_bytes: int) -> list[OutgoingRun]:
        """Return the next few runs that fit in `most_bytes`. The list is empty if no more do."""
        local, loads = self._local, list[OutgoingRun]()
        most_bytes = min(most_bytes, _BYTES_AT_ONCE)
        while len(loads) < _RUNS_AT_ONCE and (current := self._current or next(self._turns, None)):
            if current[0].terms.priority < self._least_priority:
                self._current = current
                break
            self._current, (item, pieces) = None, current
            if local.items.get(item.id) is not item or not (pieces := pieces & item.pieces.held):
                continue
            slot_bytes = item.layout.symbol_bytes + pack.SIGNATURE_BYTES
            room_bytes = min(most_bytes - _cost_bytes(item, NO_PIECES), pack.RUN_BYTES)
            some = pieces.first(max(room_bytes, 0) // slot_bytes)
            self._current = (item, pieces - some) if pieces - some else None
            if not some:
                break
            run = Run(item.id, item.signed, item.deadline - local.now(), some, local.is_timed(item))
            try:
                loads.append(self._load(item, run))
            except OSError as error:
                self._current = None
                self.note_unreadable(run, error)
            if self._passes_late:
                local.owe(item.layout.bytes_in(some))
            elif item.deadline <= local.now():
                local.repay(item.layout.bytes_in(some))
            most_bytes -= _cost_bytes(item, some)
        return loads

    def least_bytes(self) -> int:
        """Return the room that the next piece needs, or 0 if no piece is left."""
        self._current = self._current or next(self._turns, None)
        if self._current is None:
            return 0
        item = self._current[0]
        return _cost_bytes(item, NO_PIECES) + item.layout.symbol_bytes + pack.SIGNATURE_BYTES

    def begin_pack(self) -> None:
        """Have `loads` stop where the priority falls, so that the rest can make way by itself."""
        self._least_priority = self._current[0].terms.priority if self._current else 0.0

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
                        item.pieces.packed_rounds += 1
                item.pieces.packed |= run.pieces
                self._just_taken[item.id] = self._just_taken.get(item.id, NO_PIECES) | run.pieces
                decision = Decision(item.id, size_bytes, max_splits=UNLIMITED, why=_WHY)
                local.hand_over(item, self._carrier.name, decision, run.pieces)
        local.save_pace()

    def take_back(self, parts: Sequence[KnownRun]) -> bool:
        """Say whether these runs must make way for an item of a higher priority.

        If so, this trip does not count for their pieces.
        """
        items = [self._local.items.get(part.item) for part in parts]
        most = max((item.terms.priority for item in items if item), default=0.0)
        if self._top_priority <= most:
            return False
        for item, part in zip(items, parts, strict=True):
            if item:
                item.pieces.packed -= part.pieces
                self._local.note(item)
        return True

    def note_brought_back(self, parts: Sequence[KnownRun]) -> None:
        """Have these runs' items go last for the rest of the visit."""
        self._just_taken |= {part.item: part.manifest.layout.symbols for part in parts}

    def note_unreadable(self, run: Run, error: OSError) -> None:
        if item := self._local.items.get(run.item):
            self._healing.note_unreadable(item, run.pieces, error)

    def _due(self, item: Item) -> PieceSet:
        return due_pieces(item, self._local.name, self._aboard)

    def _placed(self, item: Item, due: PieceSet) -> Iterator[_Due]:
        """Yield the item's due pieces in parts, each with its place.

        The order of repeats has some chance in it, or the packs that get lost could always be the
        same. So has that of items for devices, since one device may miss what another gets.
        """
        rounds, packed = item.pieces.packed_rounds, due & item.pieces.packed
        if self._local.index.card.refusal:  # each restart forgets what has been out
            rounds, packed = max(rounds, _SURE_REPEATS), due
        just_taken, urgency = self._just_taken.get(item.id, NO_PIECES), self._order.urgency(item)
        later = packed and packed.from_number(random.randrange(item.layout.pieces))
        chance = random.random() if rounds or packed else 0.0
        is_with_relays = not item.pieces.not_passed_on & due
        parts = (rounds, due - packed), (rounds + 1, later), (rounds + 1, packed - later)
        in_order_to = 0 if item.recipients else 1
        for times, pieces in parts:
            times_out = times + 2 * chance if times > in_order_to else times
            is_often_out = chance >= 0.5 ** max(times - _SURE_REPEATS, 0)
            is_often_out |= self._local.name in item.recipients
            usual = _Standing.OFTEN_OUT if is_often_out else _Standing.BY_PRIORITY
            halves = (usual, pieces - just_taken), (_Standing.JUST_TAKEN, pieces & just_taken)
            for standing, some in halves:
                if some:
                    priority = item.terms.priority if standing is _Standing.BY_PRIORITY else 0.0
                    place = _Place(standing, -priority, times_out, is_with_relays, urgency)
                    yield _Due(place, item, some)

    def _with_owed_turns(self, order: list[_Due]) -> Iterator[tuple[Item, PieceSet]]:
        """Yield the pieces in order, but for late ones that have been on no carrier.

        Once the longest waiting of those is owed its turn, it passes the others.
        """
        new = {n: due for n, due in enumerate(order) if not due.place.times_out}
        late = [n for n, due in new.items() if due.place.urgency.turn == Turn.LATE]
        late.sort(key=lambda n: (self._order.waiting_since(new[n].item), n), reverse=True)
        early = set[int]()
        for number, (place, item, pieces) in enumerate(order):
            while late and late[-1] != number:
                if late[-1] < number:
                    late.pop()
                elif self._order.is_owed((owed := order[late[-1]]).item, -place.minus_priority):
                    early.add(late.pop())
                    self._passes_late = False
                    yield owed.item, owed.pieces
                else:
                    break
            if number not in early:
                self._passes_late = bool(late) and late[-1] != number
                yield item, pieces

    def _load(self, item: Item, run: Run) -> OutgoingRun:
        # Nobody answers a pack. If pieces have to go again, it may be that they are damaged here.
        again = item.attempt > 1 or item.pieces.packed_rounds or run.pieces & item.pieces.packed
        source = self._healing.verifier.member(item.signed.certificate) if again else None
        return OutgoingRun(run, item.layout, self._local.open_pieces(item), source)


def due_pieces(item: Item, holder: str, aboard: Mapping[bytes, PieceSet]) -> PieceSet:
    """Return the holder's pieces that are neither known to have arrived nor aboard the carrier."""
    if item.recipients and not any(map(item.awaits, {*item.recipients} - {holder})):
        return NO_PIECES
    safe = item.pieces.arrived | aboard.get(item.id, NO_PIECES)
    return stripes.useful(item.layout, item.pieces.held, safe)


def _payload_bytes(layout: Layout, pieces: PieceSet) -> int:
    return layout.bytes_in(pieces) + len(pieces) * pack.SIGNATURE_BYTES


def _cost_bytes(item: Item, pieces: PieceSet) -> int:
    """Return a little more than the room that these pieces take in a pack."""
    bitmap_bytes = min(item.layout.pieces, pack.RUN_BYTES >> 12) // 2
    record_bytes = sum(map(len, item.signed)) + 128 + bitmap_bytes
    payload_bytes = _payload_bytes(item.layout, pieces)
    return payload_bytes + record_bytes * (1 + payload_bytes // pack.RUN_BYTES)
