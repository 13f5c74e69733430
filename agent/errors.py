"""The error that users see."""

from typing import TypeVar

from agent.problem import Problem


class PackmuleError(Exception):
    """A failure whose message is one line that names the cause and, if there is one, the cure."""

    _problem: Problem | None = None


class UsageError(PackmuleError):
    """A malformed command line."""


Error = TypeVar("Error", bound=PackmuleError)


def error_of(problem: Problem, kind: type[Error], joint: str = ": ") -> Error:
    """An error from which `problem_of` gets the parts back."""
    error = kind(f"{problem.cause}{joint}{problem.cure}")
    error._problem = problem
    return error


def problem_of(error: PackmuleError, kind: str, cure: str) -> Problem:
    """The kind and the cure are for an error that has none of its own."""
    return error._problem or Problem(kind, str(error), cure)


def reason(error: BaseException) -> str:
    """The cause of a system error in words, without Python's decoration."""
    words = error.strerror if isinstance(error, OSError) else None
    return words or str(error) or type(error).__name__
