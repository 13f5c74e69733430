"""Reading single values as users write them, in a settings file or on a command line."""

import difflib
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from agent.base.errors import PackmuleError

T = TypeVar("T")


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for a word that is not among the known ones."""
    choices = sorted(known)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def key_of(written: str) -> str:
    """Normalise a setting's key, so that letter case and `-` for `_` make no difference."""
    return written.strip().lower().replace("-", "_")


def text(value: object) -> str:
    """A string. A bare number counts as its digits, so that `quota = 1000` needs no quotes."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise PackmuleError(f"expected text or a number, not {value!r}")
    return str(value)


def flag(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false"):
        raise PackmuleError(f"expected true or false, not {value!r}")
    return word == "true"


def number(low: float, high: float) -> Callable[[object], float]:
    def read(value: object) -> float:
        try:
            result = float(text(value))
        except ValueError:
            result = math.nan
        if not low <= result <= high:
            raise PackmuleError(f"expected a number from {low:g} to {high:g}, not {value!r}")
        return result

    return read


def parsed(parse: Callable[[str], T]) -> Callable[[object], T]:
    return lambda value: parse(text(value))


def list_of(read: Callable[[Any], T]) -> Callable[[object], list[T]]:
    """Make a reader of lists from a reader of one value. A lone value counts as a list of one."""
    return lambda value: [read(each) for each in (value if isinstance(value, list) else [value])]
