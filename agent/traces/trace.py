"""A contact trace, and the repair of the contacts that it is made from."""

import csv
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TextIO

from agent.base.errors import PackmuleError
from agent.base.values import suggest


class TraceContact(NamedTuple):
    """A time in which two nodes are in range. It has no direction.

    If it has `volume_bytes`, that much moves at once, at its start.
    """

    start_s: float
    end_s: float
    a: str
    b: str
    volume_bytes: float | None = None


@dataclass(frozen=True)
class Trace:
    """The contacts of a fleet over time, with an account of how they were read and repaired."""

    contacts: list[TraceContact]  # sorted by start; those of one pair do not overlap
    repairs: Counter[str] = field(default_factory=Counter)
    formats: tuple[str, ...] = ()  # how its files were read
    warnings: tuple[str, ...] = ()  # doubts about whether the files were read as they were meant

    @property
    def start_s(self) -> float:
        return self.contacts[0].start_s

    @functools.cached_property
    def end_s(self) -> float:
        return max(contact.end_s for contact in self.contacts)

    @property
    def needs_rate(self) -> bool:
        return any(contact.volume_bytes is None for contact in self.contacts)

    @functools.cached_property
    def degrees(self) -> Counter[str]:
        """How many others each node meets, in order of name."""
        pairs = {(contact.a, contact.b) for contact in self.contacts}
        return Counter(sorted(name for pair in pairs for name in pair))


class Nodes:
    """Finds a trace's nodes by names as users and spreadsheets spell them."""

    def __init__(self, trace: Trace) -> None:
        self._names = {_folded(name): name for name in trace.degrees}

    def find(self, text: str) -> str:
        if _folded(text) not in self._names:
            cure = suggest(text, self._names.values())
            raise PackmuleError(f"the trace has no node {text[:80]!r}; {cure[:200]}")
        return self._names[_folded(text)]


def _folded(name: str) -> str:
    """The form in which names are compared: in lower case, and with a spreadsheet's 15.0 as 15."""
    return re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFKC", name).strip().casefold())


def repaired(
    contacts: Iterable[TraceContact], repairs: Counter[str], min_duration_s: float = 0
) -> Trace:
    """Sort, and mend what real traces get wrong, counting each kind in `repairs`."""
    joined = _joined(_usable(contacts, repairs), repairs)
    kept = _joined(_long_enough(joined, repairs, min_duration_s), repairs)
    if not kept:
        lost = repairs["zero-length contacts dropped"]
        cure = "; they all have zero length, so give --min-duration" if lost else ""
        raise PackmuleError(f"the trace has no usable contact{cure}")
    return Trace(kept, +repairs)


def _joined(contacts: Iterable[TraceContact], repairs: Counter[str]) -> list[TraceContact]:
    ordered = sorted(contacts, key=_order)
    kept: list[TraceContact] = []
    latest: dict[tuple[str, str, float | None], int] = {}  # where the last such contact is
    for place, contact in enumerate(ordered):
        # Overlapping rows with one volume are one contact, logged at both of its ends.
        kind = contact.a, contact.b, contact.volume_bytes
        if place and contact == ordered[place - 1]:
            repairs["repeated rows dropped"] += 1
        elif kind in latest and _continues(last := kept[latest[kind]], contact):
            repairs["overlapping contacts joined"] += contact.start_s < last.end_s
            kept[latest[kind]] = last._replace(end_s=max(last.end_s, contact.end_s))
        else:
            latest[kind] = len(kept)
            kept.append(contact)
    return kept


def _continues(last: TraceContact, contact: TraceContact) -> bool:
    touching = contact.start_s == last.end_s and contact.volume_bytes is None
    return touching or contact.start_s < last.end_s


def _long_enough(
    contacts: list[TraceContact], repairs: Counter[str], least_s: float
) -> Iterator[TraceContact]:
    for contact in contacts:
        if contact.volume_bytes is not None:
            yield contact._replace(end_s=contact.start_s)
        elif contact.end_s - contact.start_s < least_s:
            repairs["short contacts lengthened"] += 1
            yield contact._replace(end_s=contact.start_s + least_s)
        elif contact.end_s == contact.start_s:
            repairs["zero-length contacts dropped"] += 1
        else:
            yield contact


def _order(contact: TraceContact) -> tuple[float, str, str, float, float]:
    # Not by end before names: when a contact will end must not decide what happens first.
    return contact.start_s, contact.a, contact.b, contact.end_s, contact.volume_bytes or 0


def _usable(contacts: Iterable[TraceContact], repairs: Counter[str]) -> Iterator[TraceContact]:
    spellings: dict[str, str] = {}

    @functools.cache
    def spelled(name: str) -> str:
        first = spellings.setdefault(_folded(name), name)
        repairs["spellings of a name joined"] += first != name
        return first

    for start_s, end_s, written_a, written_b, volume_bytes in contacts:
        a, b = spelled(written_a), spelled(written_b)
        if a == b:
            repairs["self-contacts dropped"] += 1
        else:
            yield TraceContact(start_s, end_s, min(a, b), max(a, b), volume_bytes)


def write_csv(contacts: list[TraceContact], file: TextIO) -> None:
    def plain(number: float | None) -> str:
        return "" if number is None else f"{number:.6f}".rstrip("0").rstrip(".")

    width = 5 if any(contact.volume_bytes is not None for contact in contacts) else 4
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(("a", "b", "start", "end", "bytes")[:width])
    for start_s, end_s, a, b, volume_bytes in contacts:
        writer.writerow((a, b, plain(start_s), plain(end_s), plain(volume_bytes))[:width])
