"""Something that is wrong, as `status`, `doctor`, the page and the log all show it."""

import logging
from typing import NamedTuple, TypedDict

log = logging.getLogger(__name__)


class ProblemReport(TypedDict):
    kind: str
    cause: str
    cure: str


class Problem(NamedTuple):
    kind: str
    cause: str
    cure: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.cure}"

    def about(self, subject: object) -> "Problem":
        """For a list or a log, in which it must say what it is a problem of."""
        return self._replace(cause=f"{subject}: {self.cause}")

    def report(self) -> ProblemReport:
        return {"kind": self.kind, "cause": self.cause, "cure": self.cure}


class Problems(dict[str, Problem]):
    """By the part that has one."""

    def __init__(self) -> None:
        # Duties that run beside the engine each replace their own list, whole.
        self.of_duties: dict[str, list[Problem]] = {}
        self.of_items: dict[bytes, Problem] = {}

    def note(self, part: str, problem: Problem | None, subject: object = None) -> None:
        """It is logged when it begins and when it ends, and `status` shows it meanwhile."""
        if problem and problem != self.get(part):
            log.warning("%s", problem.about(subject) if subject else problem)
            self[part] = problem
        elif not problem and part in self:
            del self[part]
            log.info("the trouble with the %s is over", part)
