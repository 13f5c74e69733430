"""Something that is wrong, as `status`, `doctor`, the page and the log all show it."""

import logging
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

    def report(self) -> ProblemReport:
        return {"kind": self.kind, "cause": self.cause, "cure": self.cure}


class Problems(dict[str, Problem]):
    """The current problems, keyed by the name of the part that has each.

    A part has at most one problem. Only the engine's thread calls `note` on a node's own instance.
    Other threads report through `of_duties`.
    """

    def __init__(self) -> None:
        # Duties that run beside the engine each replace their own list, whole.
        self.of_duties: dict[str, list[Problem]] = {}
        self.of_items: dict[bytes, Problem] = {}

    def note(self, part: str, problem: Problem | None, subject: object = None) -> None:
        """Set the part's problem, or clear it with None. Each change is logged once."""
        if problem and problem != self.get(part):
            log.warning("%s", problem.about(subject) if subject else problem)
            self[part] = problem
        elif not problem and part in self:
            del self[part]
            log.info("the trouble with the %s is over", part)
