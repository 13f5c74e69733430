"""One carrier at one node: reading its packs, and writing new ones. This runs beside the engine."""

import contextlib
import errno
import functools
import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.carrier import owed, pack, summary
from agent.carrier.exporting import OutgoingRun, PackExporter
from agent.carrier.importing import KnownRun, PackImporter
from agent.carrier.metadata import MetadataExchange, batches
from agent.carrier.pack import End, FoundRecord, Head, PackMetadata, Run
from agent.carrier.wishes import USUAL, Answered, PackWishes
from agent.engine.contact.taker import Intake, ItemTaker
from agent.engine.duty import Steps
from agent.engine.node import Node
from agent.engine.reports import problems
from agent.host import disk
from agent.protocol.pieces import PieceSet
from agent.security.certificates import Member
from agent.security.signatures import piece_is_authentic
from agent.storage.index import reserve
from agent.storage.item import Item
from agent.storage.payload import UnreadableError
from agent.storage.room import NOTHING

FOREIGN = "of another fleet"
_STEP_BYTES = 8 << 20
_CHECK_BYTES = 24 << 10  # checking a signature counts as this many bytes of a step
# The most runs to remember, over all packs. A run counts once more for each `_PART_BYTES` that it
# takes in memory.
_MOST_PARTS, _PART_BYTES = 100_000, 512
_NAMED, _NAMED_NEW = 100, 1000
_THIN_BYTES = 4700  # with its head and its end, a thin pack of no items has under 5 kB
_MOST_THIN_RECORDS = 128
_POLL_S = 0.05
# How long a visit waits for receipts with no sign of progress.
_DELIVERY_S, _BACKHAUL_S = 120.0, 10.0

Progress = Callable[[str, int, int], object]  # is given the stage, the bytes done and the total


@dataclass
class PackContents:
    """What one pack was found to hold."""

    head: Head = field(default_factory=lambda: Head(pack.VERSION))
    parts: list[KnownRun] = field(default_factory=list)
    size_bytes: int = 0
    complete: bool = False
    understood: bool = True  # a pack that is not understood is never changed
    has_records: bool = False  # if not, it is no pack of this fleet's


class OwnFiles(NamedTuple):
    """What a visit has the node's outbox do."""

    prepare: Callable[[Steps], object]  # make its files ready, just before a pack is written
    make_room: Callable[[Steps], object]  # free what `Room` has been asked for
    unsent_bytes: Callable[[], list[int]]  # the sizes of the files that are not yet items


def as_member(node: Node, carrier: str) -> Member:
    """Return a carrier as a peer, for the rules that links and carriers share."""
    return Member(carrier, "carrier", node.identity.member.key)


class Visit:
    """Puts together the parts that serve one carrier, and does their reading and writing.

    It runs on the thread that serves the carrier, and reaches the node only through `call`.
    """

    def __init__(
        self,
        node: Node,
        intake: Intake | None,
        steps: Steps,
        name: str,
        own_files: OwnFiles,
        progress: Progress = lambda *_: None,
        is_shared: bool = False,
        just_taken: dict[bytes, PieceSet] | None = None,
        wishes: PackWishes = USUAL,
        answered: Answered | None = None,
    ) -> None:
        """A carrier that `is_shared` is a stick.

        Any other bears single packs, and has `just_taken` some pieces in those before this one.
        """
        self.node, self.call, self.progress = node, steps.call, progress
        self._pause, self._make_room = steps.pause, functools.partial(own_files.make_room, steps)
        self.prepare = functools.cache(functools.partial(own_files.prepare, steps))
        self.wishes, self._answered = wishes, answered or Answered()
        self.summary, self._intake = summary.begin(name), intake
        self.skipped: Counter[str] = Counter()
        self._carrier = as_member(node, name)
        self.exchange = MetadataExchange(
            node.settlement, node.bulletins, name, self.skipped, is_shared
        )
        taker = ItemTaker(node.settlement, intake, self._carrier)
        self.call(node.recipients.catch_up, node.folder)
        self.importer = self.call(PackImporter, taker, self.exchange, self.skipped)
        self._recorded_before = self.call(lambda: node.index.deliveries.last_serial())
        self._parts, self.just_taken = 0, {} if just_taken is None else just_taken

    def read(
        self, stream: pack.Stream, taking: bool, known: PackContents | None = None
    ) -> PackContents:
        """Read a pack, act on its metadata and, if `taking`, store its pieces.

        Pass what an earlier reading returned as `known` to read the same pack again.
        """
        contents, newer = known or PackContents(), self.skipped[pack.NEWER]
        parts = {part.offset: part for part in contents.parts}
        reader = pack.Reader(stream, Counter() if known else self.skipped)
        step_bytes = 0 if self.call(self.node.room.is_tight) else _STEP_BYTES
        for batch in _steps_of(self._of_this_fleet(reader.records(taking), contents), step_bytes):
            if known is None:
                self._hear(batch, contents.head)
            take = functools.partial(self._take, batch, contents, parts if known else None, taking)
            self.call(take)
            if taking and self.node.room.asked != NOTHING:  # the carrier will not offer it again
                self._make_room()
                self.importer.forget_declined(
                    f.record.item for f in batch if isinstance(f.record, Run)
                )
                self.call(take)
            if taking:
                self.progress("taking", self.importer.taken_bytes.total(), 0)
        if known is None and contents.has_records:
            self.summary["packs"] += 1
            self.summary["incomplete_packs"] += not contents.complete
            self.summary["from_gateway"] = contents.head.from_gateway
        self._answered.writers.add(contents.head.writer)
        self._answered.reads_squeezed &= contents.head.reads_squeezed
        contents.size_bytes = contents.size_bytes or reader.offset
        contents.understood &= self.skipped[pack.NEWER] == newer
        return contents

    def remember_owed(self) -> None:
        """Keep the list of the notices that the packs read so far call for, for a return pack."""
        awaited = list(self.exchange.awaited)
        # The receipts for what came are the most needed, or it would all come again.
        self._answered.items |= dict.fromkeys(sorted(awaited, key=self.importer.seen.__contains__))
        if not self.wishes.is_reply:
            self.call(owed.add, self.node.local, self._carrier.name, awaited)

    def recall_owed(self) -> None:
        def recall() -> None:
            local, is_reply = self.node.local, self.wishes.is_reply
            for item_id in (
                self._answered.items if is_reply else owed.take(local, self._carrier.name)
            ):
                self.exchange.want(item_id)

        self.call(recall)

    def await_receipts(self) -> None:
        """Wait for the receipts of what was taken, so that the same carrier takes them back."""
        waiting, before, since_s = list(self.importer.taken_bytes), None, 0.0
        patience_s = _BACKHAUL_S if self.node.identity.is_edge else _DELIVERY_S
        while (state := self.call(self._under_way, waiting))[0]:
            if state != before:
                before, since_s = state, self.node.clock.running_s()
            elif self.node.clock.running_s() - since_s > patience_s:
                return
            self.progress("delivering", len(waiting) - state[0], len(waiting))
            self._pause(_POLL_S + state[0] * 1e-4)

    def exporter(self, aboard: Mapping[bytes, PieceSet]) -> PackExporter:
        self.prepare()
        arguments = self.node.healing, self._carrier, aboard, self.just_taken, self._is_wished
        return self.call(PackExporter, *arguments)

    def _is_wished(self, item: Item) -> bool:
        if item.terms.priority < (self.wishes.least_priority or 0.0):
            return False
        is_for_others = item.recipients and not any(map(item.awaits, self._answered.writers))
        return not (self.wishes.is_reply and is_for_others)

    def head(self) -> bytes:
        def make() -> Head:
            node, view = self.node, self.node.statistics.view()
            distance_s = view.distance_s if view.reach else None
            fleet, date_s = node.identity.fleet_id, node.clock.anchor().date_s
            origin = pack.VERSION, fleet, node.name, date_s, distance_s
            return Head(*origin, reads_squeezed=True, from_gateway=node.identity.is_gateway)

        return pack.encode(self.call(make))

    def metadata(self, most_bytes: int) -> bytes:
        def tell() -> bytes:
            self.node.reporter.refresh()
            if self.wishes.is_thin:
                return self._thin_metadata()
            told = bytearray()
            for record in map(pack.encode, self.exchange.tell()):
                told += record if len(told) + len(record) <= most_bytes else b""
            return bytes(told)

        self.prepare()
        return self.call(tell)

    def _thin_metadata(self) -> bytes:
        """Return as much as fits. The first record always goes, since it is the node's health."""
        answered, is_reply = self._answered, self.wishes.is_reply
        records = self.exchange.tell_thinly(answered.writers if is_reply else None)
        plain, told = b"", b""
        for record in itertools.islice(map(pack.encode, records), _MOST_THIN_RECORDS):
            more = plain + record
            if is_reply and answered.reads_squeezed:
                more = pack.encode(pack.Squeezed.of(more))
            fits = len(more) <= _THIN_BYTES and len(plain + record) <= pack.MOST_SQUEEZED_BYTES
            if fits or not told:
                plain, told = plain + record, more
        return told

    def write(
        self, fd: int, start: bytes, exporter: PackExporter | None = None, most_bytes: int = 0
    ) -> int:
        """Write a whole pack: `start`, and then pieces.

        Returns the pieces' bytes. Raises OSError.
        """
        written: list[Run] = []
        write_all(fd, [start])
        room_bytes, size_bytes = most_bytes - len(start) - len(pack.encode(End())), 0
        try:
            while exporter and (loads := self.call(exporter.loads, room_bytes - size_bytes)):
                size_bytes += self._write_loads(fd, exporter, loads, written)
                done_bytes = self.summary["left_bytes"] + size_bytes
                self.progress("leaving", done_bytes, exporter.wanted_bytes)
            end_pack(fd)
        finally:
            # Record even after a failure, or a stick that claims more room than it has would always
            # get the same part.
            if exporter:
                is_tight = self.call(self.node.room.is_tight)
                for some in batches(written, reserve.rows_in_a_step() if is_tight else _MOST_PARTS):
                    self.call(exporter.record, some)
                self.summary["left_items"] = exporter.left_files
                self.summary["left_bytes"] = sum(exporter.left_bytes.values())
        return size_bytes

    def _write_loads(
        self, fd: int, exporter: PackExporter, loads: list[OutgoingRun], written: list[Run]
    ) -> int:
        size_bytes = 0
        with contextlib.ExitStack() as stack:
            for load in loads:
                stack.enter_context(load.file)
            for load in loads:
                try:
                    slots = list(_slots(load))
                except UnreadableError as error:
                    self.call(exporter.note_unreadable, load.run, error)
                    continue
                size_bytes += write_all(fd, [pack.encode(load.run, load.payload_bytes), *slots])
                written.append(load.run)
                if load.payload_bytes > pack.RUN_BYTES // 2:
                    disk.start_sync(fd)
        return size_bytes

    def conclude(
        self, exporter: PackExporter | None = None, written_bytes: int = 0
    ) -> summary.VisitSummary:
        importer, report = self.importer, self.summary
        report["taken_items"] = sum(importer.taken_files.values())
        report["taken_bytes"] = importer.taken_bytes.total()
        report["declined"] = dict(Counter(importer.declined.values()))
        report["receipts"], report["skipped"] = self.exchange.news, dict(+self.skipped)
        if exporter and self.call(exporter.least_bytes):
            report["unsent_bytes"] = max(exporter.wanted_bytes - written_bytes, 1)
        self.call(self._count)
        return report

    def _count(self) -> None:
        node = self.node
        for why in (pack.DAMAGED, pack.NEWER, FOREIGN):
            node.local.tallies.count_dropped(f"in a pack: {why}", self.skipped[why])
        for item in self.importer.seen:
            held = node.store.items.get(item)
            if held and held.is_whole and (problem := problems.of_item(node.local, held)):
                declined = self.summary["declined"]
                declined[problem.cause] = declined.get(problem.cause, 0) + 1
        self._count_delivered()
        node.board.save()

    def _count_delivered(self) -> None:
        """The record of deliveries is the only evidence for "delivered"."""
        if not (intake := self._intake):
            return
        record, summary = self.node.index.deliveries, self.summary
        names, new = list[str](), dict[str, None]()
        for item in self.importer.seen:
            for serial, path in record.paths_of(item):
                names.append(name := intake.within_inbox(path))
                if serial > self._recorded_before and item in self.importer.taken_bytes:
                    new[name] = None
        summary["delivered_items"], summary["delivered"] = len(names), names[:_NAMED]
        summary["new_items"], summary["new"] = len(new), list(new)[:_NAMED_NEW]

    def _of_this_fleet(
        self, records: Iterable[FoundRecord], contents: PackContents
    ) -> Iterator[FoundRecord]:
        for found in records:
            if isinstance(head := found.record, Head):
                is_newer = head.version > pack.VERSION
                if is_newer or head.fleet != self.node.identity.fleet_id:
                    self.skipped[pack.NEWER if is_newer else FOREIGN] += 1
                    contents.understood = False
                    return
                contents.head = head
            contents.has_records, contents.complete = True, isinstance(found.record, End)
            if isinstance(found.record, pack.Squeezed):
                yield from (
                    found._replace(record=each) for each in found.record.expand(self.skipped)
                )
            else:
                yield found

    def _hear(self, batch: list[FoundRecord], head: Head) -> None:
        def hear() -> bool:
            for metadata in records:
                self.exchange.hear(metadata, head.writer, self.importer.elapsed_s(head))
            return self.exchange.go_on()

        records = [found.record for found in batch if isinstance(found.record, PackMetadata)]
        is_behind = bool(records) and self.call(hear)
        while is_behind:
            is_behind = self.call(self.exchange.go_on)

    def _take(
        self,
        batch: list[FoundRecord],
        contents: PackContents,
        known: dict[int, KnownRun] | None,
        taking: bool,
    ) -> None:
        runs, head = [], contents.head
        for record, offset, size_bytes, payload in batch:
            if isinstance(record, Run):
                if known is None:
                    part = self.importer.part(record, head, offset, size_bytes)
                else:
                    part = known.get(offset)
                if part and not taking:
                    self._remember(part, contents)
                elif part and part.item == record.item:
                    runs.append((record, payload, part))
        self.importer.store(runs, head)

    def _remember(self, part: KnownRun, contents: PackContents) -> None:
        size_bytes = part.pieces.bits.bit_length() // 8 + 64 * len(part.manifest.to)
        self._parts += 1 + size_bytes // _PART_BYTES
        if self._parts <= _MOST_PARTS:
            contents.parts.append(part)
        else:
            contents.understood = False  # the pack is left alone until there are fewer runs

    def _under_way(self, ids: list[bytes]) -> tuple[int, int]:
        """Count the items that are about to earn a receipt, and their bytes."""
        node = self.node
        items = list(filter(None, map(node.store.items.get, ids)))
        if node.identity.is_edge:
            linked = node.statistics.neighbourhood.at_gateway
            items = [i for i in items if linked and not (i.recipients or i.declined) and _is_due(i)]
        else:
            items = [item for item in items if self._intake and self._intake.is_delivering(item)]
        return len(items), sum(item.held_bytes for item in items)


def _is_due(item: Item) -> bool:
    return bool(item.pieces.held) or not item.lacking_bytes


def end_pack(fd: int) -> None:
    disk.sync(fd)
    write_all(fd, [pack.encode(End())])
    disk.sync(fd)


def write_all(fd: int, parts: list[bytes]) -> int:
    rest = memoryview(b"".join(parts))
    size_bytes = len(rest)
    while rest:
        rest = rest[os.write(fd, rest) :]
    return size_bytes


def _slots(load: OutgoingRun) -> Iterator[bytes]:
    for number in load.run.pieces:
        signature, data = load.file.read(load.layout, number)
        source, item_id = load.check, load.run.item
        if source and not piece_is_authentic(source, item_id, number, data, signature):
            raise UnreadableError(errno.EIO, "a piece is damaged")
        yield from (signature, data)


def _steps_of(records: Iterable[FoundRecord], step_bytes: int) -> Iterator[list[FoundRecord]]:
    batch: list[FoundRecord] = []
    size_bytes = 0
    for found in records:
        batch.append(found)
        metadata = found.record if isinstance(found.record, PackMetadata) else PackMetadata()
        signatures = 1 + len(metadata.notices) + len(metadata.postings)
        size_bytes += found.size_bytes + signatures * _CHECK_BYTES
        if isinstance(found.record, Run):  # a few bytes in a pack can be half a megabyte here
            size_bytes += found.record.pieces.bits.bit_length() // 8
        if size_bytes >= step_bytes:
            yield batch
            batch, size_bytes = [], 0
    if batch:
        yield batch
