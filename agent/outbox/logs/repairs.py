"""Seeing to it that each part of a log can land.

The gateway holds a part until the one before it has landed, however many rounds that takes. So a
part that is damaged or lost is read from the log again. If that cannot be done, an empty part
*releases* the later ones: it says that nothing more is to come before its place.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from agent.engine import lifecycle
from agent.engine.local_items import LocalItems
from agent.host import disk
from agent.outbox.logs import reader
from agent.outbox.logs.parts import PartMaker
from agent.outbox.logs.records import Span
from agent.security.envelope import Part
from agent.sending.log_parts import LogPart
from agent.sending.way_in import wants_mending
from agent.storage import names
from agent.storage.item import Item
from agent.storage.log_content import LogContent

_LINES_GONE = "its lines left the outbox before they were sent, and there was no room for a copy"
_STUCK_ATTEMPT = 3  # by then a part should have arrived, even if no word of it has come

log = logging.getLogger(__name__)


class QueuedPart(NamedTuple):
    """A part that awaits its receipt, as one step of the engine found it."""

    item: Item
    place: Part
    wants_mending: bool
    is_damaged: bool  # it has a copy, which cannot be read
    is_orphan: bool  # the part before it is neither queued nor known to be over
    seems_held: bool  # it has reached the gateway, and yet has no receipt

    @property
    def end(self) -> int:
        return self.place.offset + self.item.file.size_bytes


def queued_parts(local: LocalItems) -> dict[bytes, list[QueuedPart]]:
    """Return the queued parts of each stream, in order. This is for the engine's thread."""
    room_bytes, streams = local.room.left_bytes(), dict[bytes, list[QueuedPart]]()
    for item in (item for item in local.items.values() if item.own.stream and not item.ended):
        origin = item.own.origin  # an earlier release did not record where a part belongs
        place = origin.part if origin and origin.part else Part(item.own.stream, 0, b"")
        has_arrived = not item.layout.everything - item.pieces.arrived
        part = QueuedPart(
            item,
            place,
            wants_mending(item, room_bytes),
            is_damaged=not (item.is_whole or item.in_place),
            is_orphan=bool(place.after) and not _is_accounted_for(local, place.after),
            seems_held=bool(place.after) and (has_arrived or item.attempt >= _STUCK_ATTEMPT),
        )
        streams.setdefault(item.own.stream, []).append(part)
    return {stream: sorted(parts, key=lambda e: e.end) for stream, parts in streams.items()}


class PartRepairs:
    """Repairs the parts of one log. One is made for each review, and it runs beside the engine."""

    def __init__(
        self,
        maker: PartMaker,
        is_certain: bool,
        is_hurried: bool,
        has_lasted: Callable[[bytes], bool],
    ) -> None:
        """Lines count as gone only if the look `is_certain` to have found all of the log's files.

        A review `is_hurried` if a carrier or a peer is there. `has_lasted` says whether it has been
        asked about the same thing for a while.
        """
        self._maker, self._reader = maker, maker.reader
        self._is_certain, self._is_hurried, self._has_lasted = is_certain, is_hurried, has_lasted
        self.lines_are_gone = False

    def review(self, queued: Mapping[bytes, list[QueuedPart]]) -> None:
        """Raises OSError if the log cannot be read, and PackmuleError if a part cannot be made."""
        maker, record = self._maker, self._maker.record
        streams = {name: queued.get(part.stream, []) for name, part in record.parts.items()}
        rebuilt = maker.local.index.rebuilt
        if record.is_unchecked or (rebuilt and rebuilt.at != record.checked_at):
            holes = [hole for span in record.spans for hole in _holes(span, streams[span.goes_to])]
            maker.save(owed=tuple(holes), is_unchecked=False, checked_at=rebuilt and rebuilt.at)
        for goes_to, parts in streams.items() if self._is_hurried else ():
            parts[:] = [each for each in parts if not self._owe_rest(goes_to, each)]
        while maker.record.owed and self._send_owed(streams):
            pass
        hopeless = [each for parts in streams.values() for each in parts if not self._mend(each)]
        if not maker.record.owed and maker.record.parts:
            places = {each.place for parts in streams.values() for each in parts}
            maker.save(
                spans=tuple(_unsettled(maker.record.spans, streams)),
                releases=tuple(place for place in maker.record.releases if place in places),
            )
            for goes_to, parts in streams.items():
                self._release(goes_to, parts, {each.item.id for each in hopeless})

    def _owe_rest(self, goes_to: bytes, queued: QueuedPart) -> bool:
        """Give up a part that has lost only its first lines, and owe the rest. True if it has."""
        maker, item, origin = self._maker, queued.item, queued.item.own.origin
        if not (origin and self._is_partly_trimmed(item)):
            return False
        start = origin.start + origin.trimmed_bytes
        span = Span(goes_to, queued.place.offset, item.file.size_bytes, origin.generation, start)
        maker.save(owed=(*maker.record.owed, span))
        maker.steps.call(lifecycle.abandon, maker.local, item.id, _LINES_GONE)
        self.lines_are_gone = True
        return True

    def _is_partly_trimmed(self, item: Item) -> bool:
        """Whether a part has no copy, and the log has dropped some of its lines but not all."""
        origin = item.own.origin
        if not (item.in_place and origin and (now := self._reader.reading_of(origin.generation))):
            return False
        cut_bytes = now.trimmed_bytes - origin.start - origin.trimmed_bytes
        return not now.is_lost and 0 < cut_bytes < item.file.size_bytes

    def _send_owed(self, streams: Mapping[bytes, list[QueuedPart]]) -> bool:
        """Send again the first lines whose part is lost. Returns False if they must wait."""
        maker, (span, *later) = self._maker, self._maker.record.owed
        reading = self._reader.reading_of(span.generation)
        offset = span.offset + max((reading.trimmed_bytes if reading else 0) - span.start, 0)
        span = span.between(offset, span.end)
        first = span.between(offset, offset + reader.PART_BYTES)
        place = self._reader.place_of(span.generation, span.start)
        with self._content(place) as content:
            is_there = content and reading and first.length > 0 and reading.continues_in(content)
            lines = content.read(place[1], first.length) if content and place and is_there else b""
        if not (reading and lines):
            if self._is_certain:
                self.lines_are_gone = True
                maker.save(owed=tuple(later))
            return self._is_certain
        parts = streams[span.goes_to]
        earlier = [each for each in parts if each.end <= offset]
        after = earlier[-1].item.id if earlier else b""
        part = Part(maker.record.parts[span.goes_to].stream, offset, after)
        rest = [span.between(first.end, span.end)] if first.end < span.end else []
        record, origin = (
            maker.record.changed(owed=(*rest, *later)),
            maker.origin(first, part, reading.stamp),
        )
        item = maker.send(span.goes_to, lines, origin, lambda _: record)
        parts.insert(len(earlier), QueuedPart(item, part, False, False, False, False))
        return True

    def _mend(self, queued: QueuedPart) -> bool:
        """Read a part again if it needs that. Returns False if it cannot be made whole."""
        maker, item, origin = self._maker, queued.item, queued.item.own.origin
        if not origin:  # an earlier release did not record where its lines lie
            if queued.is_damaged and maker.record.parts:
                log.warning(
                    "%s: a part is damaged, so it goes anew", names.title(self._reader.name)
                )
                self._reader.readings, self._reader.unsent = [], []
                maker.save(readings=(), parts={}, spans=(), owed=(), releases=())
            return True
        start, place = origin.start + origin.trimmed_bytes, None
        if self._reader.reading_of(origin.generation):
            place = self._reader.place_of(origin.generation, start)
        elif origin.name:  # the generation is so old that it is no longer followed
            place = origin.name, origin.start
        has_moved = origin.key and item.file.size_bytes and place != (origin.name, origin.start)
        if not (queued.wants_mending or has_moved) or self._is_partly_trimmed(item):
            return True
        with self._content(place) as content:
            lines = content.read(place[1], item.file.size_bytes) if content and place else b""
        if hashlib.sha256(lines).digest() == item.file.sha256:
            name, now_at = place or (b"", 0)
            moved = dataclasses.replace(
                origin, name=name, start=now_at, trimmed_bytes=start - now_at
            )
            source = LogPart(item.file.name, lines, moved, item.own.cursor)
            maker.way_in.mend(maker.steps, item, source)
            return True
        # The log may be in the middle of a rotation, and a damaged copy may yet read again. So the
        # part is kept for a while, but a carrier must not leave with later parts that wait for it.
        has_lasted = self._has_lasted(b"unread" + item.id)
        if not (self._is_certain and (has_lasted or self._is_hurried)):
            return True
        if origin.key and has_lasted:
            maker.steps.call(lifecycle.abandon, maker.local, item.id, _LINES_GONE)
        self.lines_are_gone = True
        return False

    def _release(self, goes_to: bytes, parts: Sequence[QueuedPart], hopeless: set[bytes]) -> None:
        """Send an empty part before each part that the gateway would otherwise hold in vain."""
        sound = [each for each in parts if each.item.id not in hopeless]
        for before, each in zip([None, *sound], sound, strict=False):
            is_linked = before and before.end >= each.place.offset
            if (
                is_linked
                or not each.item.file.size_bytes
                or each.place in self._maker.record.releases
            ):
                continue
            # A restored gateway may have forgotten the parts before it, which it has signed for.
            is_held = each.seems_held and not before and self._has_lasted(b"held" + each.item.id)
            if each.is_orphan or is_held or each.place.after in hopeless:
                self._send_empty(goes_to, each, before.item.id if before else b"")

    def _send_empty(self, goes_to: bytes, held: QueuedPart, after: bytes) -> None:
        maker, part = self._maker, held.place._replace(after=after)
        assert held.item.own.origin
        origin = maker.origin(
            Span(goes_to, part.offset, 0, b"", 0), part, held.item.own.origin.stamp
        )
        record = maker.record.changed(releases=(*maker.record.releases, held.place))
        maker.send(goes_to, b"", origin, lambda _: record)

    @contextlib.contextmanager
    def _content(self, place: tuple[bytes, int] | None) -> Iterator[LogContent | None]:
        """Open the file at this place, past the cache. Gives None if there is none."""
        with contextlib.ExitStack() as stack:
            content = None
            with contextlib.suppress(FileNotFoundError):
                if place and place[0]:
                    fd = stack.enter_context(self._maker.reading(place[0])).fileno()
                    disk.forget_cached(fd)
                    content = LogContent(place[0], fd)
            yield content


def _is_accounted_for(local: LocalItems, item_id: bytes) -> bool:
    """Whether the item is queued, or else the gateway has signed for it or will hear of its end."""
    if ((item := local.items.get(item_id)) and not item.ended) or local.index.notices.rank(item_id):
        return True
    return any(report["state"] == "delivered" for report in local.index.history.find(item_id.hex()))


def _unsettled(spans: Sequence[Span], streams: Mapping[bytes, list[QueuedPart]]) -> Iterator[Span]:
    """Yield what the spans have from each stream's first queued part on."""
    for span in spans:
        if parts := streams[span.goes_to]:
            first = min(each.place.offset for each in parts)
            if (rest := span.between(first, span.end)).length > 0:
                yield rest


def _holes(span: Span, parts: Sequence[QueuedPart]) -> Iterator[Span]:
    """Yield what no queued part has of the span."""
    ranges = sorted((each.place.offset, each.end) for each in parts)
    ends = itertools.accumulate((end for _, end in ranges), max, initial=0)
    for offset, end in zip(ends, [*(offset for offset, _ in ranges), span.end], strict=True):
        if (hole := span.between(offset, end)).length > 0:
            yield hole
