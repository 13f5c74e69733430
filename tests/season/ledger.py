"""What the users' programs have written, and so what the gateway's inbox is owed."""

import dataclasses
import hashlib


def checksum(data):
    return hashlib.sha256(data).hexdigest()


@dataclasses.dataclass(eq=False)
class File:
    """One version of one file."""

    kind: str
    name: str
    sha256: str
    size_bytes: int
    is_owed: bool = True  # not if its own writer, or the operator, gave it up
    is_on_card: bool = True  # as far as its writer knows
    is_open: bool = False
    is_unreadable: bool = False
    was_queued: bool = False
    is_discarded: bool = False  # it was expendable, and was deleted before it had arrived
    arrivals: int = 0
    due_s: float | None = None  # its deadline is truly no later than this
    arrived_s: float | None = None  # when it first did


@dataclasses.dataclass(eq=False)
class Records:
    """The lines of a log, or the rows of a database. Each is unique in the whole season."""

    kind: str
    name: str
    numbers: dict[bytes, int] = dataclasses.field(default_factory=dict)  # in the order written
    owed: set[int] = dataclasses.field(default_factory=set)  # and not yet arrived
    arrived: set[int] = dataclasses.field(default_factory=set)
    queued_count: int = 0  # how many there were when `status` last showed a new item
    generation_start: int = 0  # the first that was written after the database last began anew
    written_at_s: float = 0.0
    is_on_card: bool = False
    landings: list[str] = dataclasses.field(default_factory=list)  # the inbox's files with any

    def add(self, records, now_s):
        for record in records:
            self.owed.add(number := len(self.numbers))
            self.numbers[record] = number
        self.written_at_s, self.is_on_card = now_s, True


@dataclasses.dataclass(eq=False)
class Account:
    """All that is owed by, and to, one card."""

    files: list[File] = dataclasses.field(default_factory=list)
    log: Records = dataclasses.field(default_factory=lambda: Records("log", "sensor.log"))
    database: Records = dataclasses.field(default_factory=lambda: Records("database", "data.db"))
    settings: dict[str, str] = dataclasses.field(default_factory=dict)  # ordered by the operator
    vitals: list[float] = dataclasses.field(default_factory=list)  # in the order written
    # Once the gateway has been told to shut its key out: where its files may still land.
    shut_out: str | None = None  # "apart", or "nowhere"
    is_given_up: bool = False  # revoked or replaced, so nothing more is expected of it

    @property
    def missing(self):
        return [file for file in self.files if file.is_owed and not file.arrivals]
