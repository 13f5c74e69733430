"""The error that users see."""

import contextlib
from collections.abc import Iterator
from typing import Self

from agent.base.problems import Problem


class PackmuleError(Exception):
    """A failure whose message is one line that names the cause and, if there is one, the cure."""

    _problem: Problem | None = None

    @classmethod
    def of(cls, problem: Problem, joint: str = ": ") -> Self:
        error = cls(f"{problem.cause}{joint}{problem.cure}")
        error._problem = problem
        return error

    def problem(self, kind: str, cure: str) -> Problem:
        """The Problem that this error was made from, or else one with the given kind and cure."""
        return self._problem or Problem(kind, str(self), cure)


class UsageError(PackmuleError):
    """A malformed command line."""


@contextlib.contextmanager
def failing_as(what: str, cure: str = "") -> Iterator[None]:
    """Put a system error in the user's terms: what failed, the system's reason, and the cure."""
    try:
        yield
    except OSError as error:
        raise PackmuleError(f"{what}: {reason(error)}{cure and '; '}{cure}") from error


def reason(error: BaseException) -> str:
    """The cause of a system error in words, without Python's decoration."""
    words = error.strerror if isinstance(error, OSError) else None
    return words or str(error) or type(error).__name__
