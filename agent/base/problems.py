"""Something that is wrong, as `status`, `doctor`, the page and the log all show it."""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypedDict

log = logging.getLogger(__name__)


class ProblemReport(TypedDict):
    kind: str
    cause: str
    cure: str


class Problem(NamedTuple):
    """One thing that is wrong: its kind, its cause, and what the user can do about it."""

    kind: str
    cause: str
    cure: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.cure}"

    def about(self, subject: object) -> "Problem":
        """A copy whose cause begins with the subject, for a list or a log of several subjects."""
        return self._replace(cause=f"{subject}: {self.cause}")

    def encodable(self) -> "Problem":
        """A copy that can be packed, even if it names a file whose name is not UTF-8."""
        return Problem(*(text.encode(errors="replace").decode() for text in self))

    def report(self) -> ProblemReport:
        return {"kind": self.kind, "cause": self.cause, "cure": self.cure}


def _reason(problem: Problem) -> str:
    """The end of the cause, which many files can share, without its numbers."""
    return re.sub(r"\d+", "", problem.cause.rpartition(": ")[2])


_LIKENESSES: Sequence[Callable[[Problem], str]] = (
    lambda problem: problem.kind,
    lambda problem: problem.cure,
    _reason,
)


def in_fair_order(problems: Iterable[Problem]) -> list[Problem]:
    """Order the problems so that a list that is cut short shows as many different ones as it can.

    The kinds take turns. Within a kind the cures take turns, and within a cure the reasons. So a
    thousand files with one trouble do not hide the one file with another.
    """
    return _taking_turns(list(dict.fromkeys(problems)), _LIKENESSES)


def _taking_turns(
    problems: list[Problem], likenesses: Sequence[Callable[[Problem], str]]
) -> list[Problem]:
    if not likenesses:
        return problems
    groups: dict[str, list[Problem]] = {}
    for problem in problems:
        groups.setdefault(likenesses[0](problem), []).append(problem)
    turns = itertools.zip_longest(*(_taking_turns(g, likenesses[1:]) for g in groups.values()))
    return [problem for turn in turns for problem in turn if problem]


def different(problems: Iterable[Problem], most_alike: int = 1) -> list[Problem]:
    """Put the problems in fair order, and keep only so many of those that are wholly alike."""
    counts: Counter[tuple[str, ...]] = Counter()
    kept = []
    for problem in in_fair_order(problems):
        counts[sort := tuple(likeness(problem) for likeness in _LIKENESSES)] += 1
        if counts[sort] <= most_alike:
            kept.append(problem)
    return kept


class Problems(dict[str, Problem]):
    """The current problems, keyed by the name of the part that has each.

    A part has at most one problem. Only the engine's thread calls `note` on a node's own instance.
    Other threads report through `of_duties`.
    """

    def __init__(self) -> None:
        # Duties that run beside the engine each replace their own list, whole.
        self.of_duties: dict[str, list[Problem]] = {}
        self.of_items: dict[bytes, Problem] = {}
        self.heard: set[str] = set()  # the parts that have said how they are, well or not

    def note(self, part: str, problem: Problem | None, subject: object = None) -> None:
        """Set the part's problem, or clear it with None. Each change is logged once."""
        self.heard.add(part)
        if problem and problem != self.get(part):
            log.warning("%s", problem.about(subject) if subject else problem)
            self[part] = problem
        elif not problem and part in self:
            del self[part]
            log.info("the trouble with the %s is over", part)
