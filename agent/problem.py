"""Something that is wrong with a node as a whole, as `status`, `doctor` and the page show it."""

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

    def report(self) -> ProblemReport:
        return {"kind": self.kind, "cause": self.cause, "cure": self.cure}


class Problems(dict[str, Problem]):
    """By kind."""

    def note(self, kind: str, problem: Problem | None) -> None:
        """It is logged when it begins and when it ends, and `status` shows it meanwhile."""
        if problem and problem != self.get(kind):
            log.warning("%s", problem)
            self[kind] = problem
        elif not problem and kind in self:
            del self[kind]
            log.info("the trouble with the %s is over", kind)
