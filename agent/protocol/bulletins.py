"""Bulletins: small signed records, of which every node carries the newest for each device.

A device signs its own health, and the collector signs each device's settings and the time.
"""

import hashlib
import zlib
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, NamedTuple, cast

from agent.base import schema
from agent.base.problems import Problem
from agent.base.schema import ByteCount, Limit, NodeName
from agent.protocol.documents import Signed

HEALTH, SETTINGS, CALENDAR = TOPICS = "health", "settings", "calendar"
MAX_CONTENT_BYTES = 4096
MAX_DEVICES = 4096
MAX_CARRIERS = 8
BUCKETS = 64
MAX_EARLIER = 128
MAX_VITALS = 16
MAX_VITAL = 1e30  # the greatest value of one

Serial = Annotated[int, Limit(0, 2**62)]
Seconds = Annotated[float, Limit(0, 1e12)]
Date = Annotated[float, Limit(-1e12, 1e12)]
Key = Annotated[str, Limit(1, 64)]
Text = Annotated[str, Limit(0, 400)]
Texts = Annotated[dict[Key, Text], Limit(0, 64)]


class Subject(NamedTuple):
    topic: Key
    device: NodeName

    @property
    def bucket(self) -> int:
        return zlib.crc32(self.device.encode()) % BUCKETS

    def mark(self, serial: int) -> int:
        """Return a hash of the subject and a serial. A bucket's digest is the XOR of these."""
        digest = hashlib.sha256(f"{self.topic}/{self.device}/{serial}".encode()).digest()
        return int.from_bytes(digest[:8], "big")


class Change(NamedTuple):
    value: Text  # an empty value goes back to the device's own setting
    serial: Serial  # the serial of the bulletin that first had this change


Changes = Annotated[dict[Key, Change], Limit(0, 64)]  # all that the collector has ever set


@dataclass(frozen=True)
class Bulletin:
    kind: ClassVar[str] = "bulletin"
    subject: Subject
    serial: Serial
    content: Annotated[bytes, Limit(1, MAX_CONTENT_BYTES)]
    # For settings: the serials of the bulletins that this one builds on, in rising order. The first
    # stands for all up to it. Older releases give none.
    earlier: Annotated[tuple[Serial, ...], Limit(0, MAX_EARLIER)] = ()

    @property
    def lineage(self) -> tuple[int, ...]:
        return (*self.earlier, self.serial)

    def includes(self, serial: int) -> bool:
        """Whether this is the bulletin of settings with that serial, or builds on it."""
        return serial <= self.lineage[0] or serial in self.lineage

    def changes_unknown_to(self, other: "Bulletin") -> dict[str, Change]:
        """The changes that were made after this bulletin's lineage had parted from the other's."""
        unknown = set(self.lineage[1:]) - set(other.lineage)
        return {key: change for key, change in self.changes().items() if change.serial in unknown}

    def changes(self) -> dict[str, Change]:
        """Decode the content of a bulletin of settings."""
        return schema.unpack(cast(type[dict[str, Change]], Changes), self.content)


class Posting(NamedTuple):
    """A bulletin on its way. Each carrier adds the time for which it had it, by its own clock."""

    document: Signed
    age_s: Seconds
    # The latest carriers, in order.
    carriers: Annotated[tuple[NodeName, ...], Limit(0, MAX_CARRIERS)] = ()


class Today(NamedTuple):
    """The content of a bulletin of the calendar."""

    clock_s: Seconds  # the collector's own clock, which no change of its date moves
    date_s: Date


class Reading(NamedTuple):
    awake_s: Seconds
    value: Annotated[float, Limit(-MAX_VITAL, MAX_VITAL)]


class Vital(NamedTuple):
    """The readings that no later one has undercut, and those that none has topped, oldest first."""

    lows: Annotated[tuple[Reading, ...], Limit(1, 32)]
    highs: Annotated[tuple[Reading, ...], Limit(1, 32)]

    @property
    def last(self) -> float:
        return self.lows[-1].value


class LateItem(NamedTuple):
    """One of a device's late items, by which the collector can tell if it has since arrived."""

    id_prefix: Annotated[bytes, Limit(4, 16)]
    files: ByteCount


class Discarded(NamedTuple):
    """Files that were deleted undelivered, with the span of time awake in which they were made."""

    first_s: Seconds
    last_s: Seconds
    files: ByteCount
    size_bytes: ByteCount


@dataclass(frozen=True)
class Health:
    """A device's report on itself, which is sealed so that only the collector can read it."""

    version: Key
    uptime_s: Seconds
    free_bytes: ByteCount
    carried_bytes: ByteCount = 0
    queued_items: ByteCount = 0
    queued_bytes: ByteCount = 0
    late_items: ByteCount = 0
    oldest_name: Text = ""
    oldest_s: Seconds | None = None
    settings: Texts = field(default_factory=dict)  # the settings that are in force
    settings_serial: Serial = 0  # the serial of the last change that has come
    refused: Texts = field(default_factory=dict)  # why each refused setting was refused, by key
    problems: Annotated[tuple[Problem, ...], Limit(0, 32)] = ()
    awake_s: Seconds | None = None  # how long it has run in all; older releases tell none of these
    visit_s: Seconds = 0.0  # how long it had run when its latest peer or carrier came
    date_s: Date | None = None
    earliest_date_s: Date | None = None  # the date in the collector's latest word to it
    room_bytes: ByteCount | None = None  # what its recorder may still write
    recorded_bytes: ByteCount = 0  # all that has ever come into its outbox
    # By expected pattern, for how long it has run with no such file.
    quiet_s: Annotated[dict[Text, Seconds], Limit(0, 64)] = field(default_factory=dict)
    no_file_yet: Annotated[tuple[Text, ...], Limit(0, 64)] = ()  # none since it was expected
    discarded: Annotated[tuple[Discarded, ...], Limit(0, 64)] = ()
    vitals: Annotated[dict[Key, Vital], Limit(0, 64)] = field(default_factory=dict)
    some_late: Annotated[tuple[LateItem, ...], Limit(0, 64)] = ()  # the oldest of `late_items`
