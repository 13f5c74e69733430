"""What happened in a season: its events, what the judge found, and which features met."""

import itertools
from typing import NamedTuple

from tests.season.plan import DAY, FEATURES

_ROUTINE_LINES = 10


class Event(NamedTuple):
    at_s: float
    labels: tuple[str, ...]  # of the computers that it concerns; none means all
    text: str
    is_incident: bool

    def __str__(self):
        hours, minutes = divmod(int(self.at_s % DAY // 60), 60)
        who = f"{self.labels[0]}: " if len(self.labels) == 1 else ""
        return f"day {int(self.at_s // DAY):4} {hours:02}:{minutes:02}  {who}{self.text}"


class Finding(NamedTuple):
    """A rule that was broken. Of each rule, kind of file and computer, only the first is kept."""

    rule: str
    kind: str
    label: str
    text: str
    at_s: float
    tags: frozenset[str]  # what had happened by then to that computer, or to all

    def __str__(self):
        return f"{self.rule} ({self.kind}) at {self.label}: {self.text}"


def tell(events, finding):
    """The incidents that could bear on a finding, and the last routine events before it."""
    name = finding.label.partition("#")[0]

    def concerns(event):
        return any(label.partition("#")[0] == name for label in event.labels)

    before = [event for event in events if event.at_s <= finding.at_s]
    routine = [e for e in before if not e.is_incident and (concerns(e) or "gateway" in e.labels)]
    shared = (e for e in before if e.is_incident and not any(n.startswith("cam") for n in e.labels))
    chosen = {
        *routine[-_ROUTINE_LINES:],
        *shared,
        *(e for e in before if concerns(e) and e.is_incident),
    }
    return [*(str(event) for event in before if event in chosen), f"Then: {finding}"]


def pairs_met(marks):
    """Two features meet if both act in one round, on one device or on something that all share.

    A mark is a round's number, a device's name or None, and a feature.
    """
    by_round, met = {}, set()
    for number, place, feature in marks:
        by_round.setdefault(number, []).append((place, feature))
    for acting in by_round.values():
        for (place, feature), (other_place, other) in itertools.combinations(acting, 2):
            if feature != other and (place == other_place or None in (place, other_place)):
                met.add(tuple(sorted((feature, other))))
    return met


ALL_PAIRS = set(itertools.combinations(sorted(FEATURES), 2))
