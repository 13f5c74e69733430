"""What a device remembers of each log that it follows."""

import contextlib
import dataclasses
import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.host.state_folder import StateFolder
from agent.outbox.logs.generations import Reading
from agent.security.envelope import Part
from agent.storage.record_folder import RecordFolder
from agent.storage.store import Cursor

_FACTS = "follow/"
_MOST_SPANS = 256


class Span(NamedTuple):
    """Where a run of a stream's bytes came from, so that they can be read again."""

    goes_to: bytes
    offset: int  # in the stream, which is all that goes to one name in the inbox
    length: int
    generation: bytes
    start: int  # in the generation, as if nothing had ever been trimmed from it

    @property
    def end(self) -> int:
        return self.offset + self.length

    def between(self, offset: int, end: int) -> "Span":
        """Return what it has of this range of the stream. Its length may be negative."""
        offset, end = max(offset, self.offset), min(end, self.end)
        start = self.start + offset - self.offset
        return self._replace(offset=offset, length=end - offset, start=start)


class Mishap(NamedTuple):
    """Something that has happened to a log, and that the gateway is to hear of."""

    kind: str
    at: float
    offset: int  # how long the log's stream was then


@dataclass(frozen=True)
class LogRecord(Cursor):
    """How far a log and its rotated files have been read into parts."""

    name: bytes
    readings: tuple[Reading, ...] = ()
    parts: dict[bytes, Part] = field(default_factory=dict)  # the next part, by name in the inbox
    gone_at: float | None = None
    spans: tuple[Span, ...] = ()  # the lines that await their receipts
    owed: tuple[Span, ...] = ()  # those of them whose parts are lost
    # The latest rebuilding of the index for which `owed` has been worked out.
    checked_at: float | None = None
    is_unchecked: bool = False  # the index had an older record, so it may have lost parts too
    releases: tuple[Part, ...] = ()  # the places at which an empty part has been sent
    mishap: Mishap | None = None

    @property
    def key(self) -> str:
        return _FACTS + hashlib.sha256(self.name).hexdigest()[:32]

    def changed(self, **changes: Any) -> "LogRecord":
        return dataclasses.replace(self, serial=self.serial + 1, **changes)

    def with_span(self, new: Span) -> tuple[Span, ...]:
        *earlier, last = self.spans or (new,)
        is_next = last.generation == new.generation and last.start + last.length == new.start
        if is_next and last.end == new.offset:
            return *earlier, last._replace(length=last.length + new.length)
        return (*self.spans, new)[-_MOST_SPANS:]


class LogRecords(dict[bytes, LogRecord]):
    """The records of the followed logs, by name. Only the outbox's duty touches it.

    Each record is in the index, where it is committed with its parts. It is also in a file of its
    own, so that losing the index does not send the log again from its start.
    """

    def __init__(self, local: LocalItems, state: StateFolder) -> None:
        """Call this before the engine has its thread."""
        self._facts, self._copies = local.index.facts, RecordFolder(state.followed, LogRecord)
        super().__init__((e.name, e) for e in self._facts.under(_FACTS, LogRecord).values())
        for copy in self._copies.all():
            if copy.name not in self or self[copy.name].serial < copy.serial:
                self[copy.name] = dataclasses.replace(copy, is_unchecked=True)

    def save(self, steps: Steps, record: LogRecord) -> None:
        steps.call(lambda: self._facts.set(record.key, record))
        self.note_committed(record)

    def note_committed(self, record: LogRecord) -> None:
        self[record.name] = record
        # An older copy does for a full card: the gateway knows the lines that it has already.
        with contextlib.suppress(OSError):
            self._copies.put(record.name, record)

    def forget(self, steps: Steps, name: bytes) -> None:
        self._copies.discard(name)
        steps.call(lambda: self._facts.set(self[name].key, None))
        del self[name]
