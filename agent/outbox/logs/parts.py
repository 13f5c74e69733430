"""Making items of a log's lines."""

import contextlib
import dataclasses
import secrets
from collections.abc import Callable
from typing import Any

from agent.base.errors import PackmuleError
from agent.engine.duty import Steps
from agent.host import disk
from agent.outbox.logs.reader import Lines, LogReader, OpenFile
from agent.outbox.logs.records import LogRecord, LogRecords, Span
from agent.security.envelope import Part
from agent.sending.log_parts import LogPart
from agent.sending.source import Order
from agent.sending.way_in import WayIn
from agent.storage import names
from agent.storage.index.sent import Origin, Stamp
from agent.storage.item import Item


class PartMaker:
    """Makes the parts of one log, and commits each together with the log's record.

    One is made for each look at the outbox. It runs beside the engine.
    """

    def __init__(
        self, way_in: WayIn, steps: Steps, records: LogRecords, reader: LogReader, reading: OpenFile
    ) -> None:
        self.way_in, self.local, self.steps = way_in, way_in.local, steps
        self.reader, self.reading, self._records = reader, reading, records

    @property
    def record(self) -> LogRecord:
        name, rebuilt = self.reader.name, self.local.index.rebuilt
        return self._records.get(name) or LogRecord(
            name, checked_at=rebuilt.at if rebuilt else None
        )

    def save(self, **changes: Any) -> None:
        """Commit these changes to the log's record, if they are any."""
        if any(getattr(self.record, field) != value for field, value in changes.items()):
            self._records.save(self.steps, self.record.changed(**changes))

    def send_unsent(self) -> None:
        """Make parts of all the lines that have been read. Raises PackmuleError."""
        unsent = self.reader.unsent
        if unsent:
            unsent[-1].readings = tuple(self.reader.readings)
        while unsent:
            self._send_next(unsent[0])
            del unsent[0]

    def origin(self, span: Span, part: Part, stamp: Stamp) -> Origin:
        """Say where these lines lie now. If they are in no file, it has no name."""
        name, start = self.reader.place_of(span.generation, span.start) or (b"", 0)
        origin = Origin(name, stamp, "", part=part, start=start, generation=span.generation)
        return dataclasses.replace(origin, trimmed_bytes=span.start - start)

    def send(
        self, goes_to: bytes, lines: bytes, origin: Origin, record: Callable[[bytes], LogRecord]
    ) -> Item:
        """Make one part. `record` gives the log's record, from the id of the part's item."""
        source = LogPart(names.title(goes_to), lines, origin, self.record.key, record)
        order = Order(self.local.config.terms_for(goes_to))
        (item,) = self.way_in.send(self.steps, [source], order)
        assert item
        self._records.note_committed(record(item.id))
        return item

    def _send_next(self, lines: Lines) -> None:
        record, goes_to = self.record, lines.reading.goes_to
        part = record.parts.get(goes_to) or Part(secrets.token_bytes(8), 0, b"")
        # A restored gateway would wait for a part that it no longer knows to have landed.
        if not record.spans and not self.steps.call(self.local.items.get, part.after):
            part = part._replace(after=b"")
        span = Span(goes_to, part.offset, len(lines.data), lines.reading.generation, lines.start)

        def with_part(item_id: bytes) -> LogRecord:
            parts = record.parts | {goes_to: Part(part.stream, span.end, item_id)}
            return record.changed(
                parts=parts, readings=lines.readings, spans=record.with_span(span)
            )

        origin = self.origin(span, part, lines.reading.stamp)
        # If a power cut left the log shorter than its reading, it would go again from its start.
        # Some file systems sync only for a writer.
        with contextlib.suppress(OSError, PackmuleError), self.reading(origin.name) as file:
            disk.sync(file.fileno())
        self.send(goes_to, lines.data, origin, with_part)
