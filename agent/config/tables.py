"""The settings whose values are patterns or tables, as a file or `configure` gives them."""

import contextlib
import json
import operator
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from agent.base.errors import PackmuleError
from agent.base.units import format_duration, parse_duration
from agent.base.values import list_of, number, text
from agent.routing.terms import PRIORITIES, parse_priority

VITAL_NAME = re.compile(r"[A-Za-z0-9_.-]{1,32}")
_MOST_EXPECTED = 8
_MOST_CHARS = 400  # the gateway acts on these tables, so they must fit whole in a report
_SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = r"([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)"


class PatternRow(NamedTuple):
    pattern: str
    value: float


ByPattern = tuple[PatternRow, ...]


class Bound(NamedTuple):
    """A condition on one of a device's vitals, under which that is a problem."""

    name: str
    sign: str
    limit: float

    def is_passed_by(self, value: float) -> bool:
        return bool(_SIGNS[self.sign](value, self.limit))


def patterns(value: object) -> tuple[str, ...]:
    found = tuple(each.strip().replace("\\", "/") for each in list_of(text)(value))
    if isinstance(value, str) and re.search(r"[,;]|\s\*", value):
        raise PackmuleError('write several patterns as a list: ["*.csv", "*.log"]')
    for pattern in found:
        if not pattern.strip("./") or re.search(r"\{.*,.*\}|^!", pattern):
            raise PackmuleError(f"{pattern!r} is not a pattern: use a name with *, **, ? or [a-z]")
    return found


def pattern_list(value: object) -> tuple[str, ...]:
    """Read patterns that `configure` may give, as the text of a list."""
    is_text_of_list = isinstance(value, str) and re.fullmatch(r"\[.*\]", value.strip())
    if is_text_of_list and not isinstance(value := _as_toml(str(value)), list):
        raise PackmuleError("""put the list in single quotes, as in '["*.wav"]'""")
    return patterns(value)


def priorities(value: object) -> ByPattern:
    return _by_pattern(value, '{ "*.csv" = "urgent" }', parse_priority)


def intervals(value: object) -> ByPattern:
    if isinstance(value, str) and not re.search("[={]", value):
        value = {"*": value}
    found = _by_pattern(value, '{ "*.wav" = "1d" }', long_duration)
    if len(found) > _MOST_EXPECTED or len(show_intervals(found)) > _MOST_CHARS:
        raise PackmuleError(f"give {_MOST_EXPECTED} patterns and {_MOST_CHARS} characters at most")
    return found


def long_duration(value: object) -> float:
    return number(1, 3650 * 86400)(parse_duration(text(value)))


def bounds(value: object) -> tuple[Bound, ...]:
    found = list[Bound]()
    for name, conditions in _rows(value, '{ battery_v = "<11.8" }'):
        written = " ".join(list_of(text)(conditions))
        if not VITAL_NAME.fullmatch(name):
            raise PackmuleError(f"{name[:40]!r} names no vital: use up to 32 of A-Z, 0-9, . _ -")
        if not re.fullmatch(rf"(?:\s*{_CONDITION}(?:\s|$))+\s*", written[:_MOST_CHARS]):
            raise PackmuleError(f'{name}: write a condition like "<11.8", or "<0 >45"')
        found += (Bound(name, sign, float(n)) for sign, n in re.findall(_CONDITION, written))
    if len(show_bounds(found)) > _MOST_CHARS:
        raise PackmuleError(f"give {_MOST_CHARS} characters at most")
    return tuple(found)


def show_priorities(table: ByPattern) -> str:
    names = {weight: name for name, weight in PRIORITIES.items()}
    return _show((pattern, names.get(weight, f"{weight:g}")) for pattern, weight in table)


def show_intervals(table: ByPattern) -> str:
    return _show((pattern, format_duration(every_s)) for pattern, every_s in table)


def show_bounds(table: Iterable[Bound]) -> str:
    conditions: dict[str, list[str]] = {}
    for name, sign, limit in table:
        conditions.setdefault(name, []).append(f"{sign}{limit:.12g}")
    return _show((name, " ".join(each)) for name, each in conditions.items())


def show_list(words: Iterable[str]) -> str:
    return json.dumps(list(words), ensure_ascii=False)


def _show(rows: Iterable[tuple[str, str]]) -> str:
    return json.dumps(dict(rows), ensure_ascii=False, separators=(", ", " = "))


def _by_pattern(value: object, example: str, read: Callable[[str], float]) -> ByPattern:
    rows = _rows(value, example)
    return tuple(PatternRow(patterns(key)[0], read(text(each))) for key, each in rows)


def _rows(value: object, example: str) -> Iterator[tuple[str, object]]:
    """A command line may have lost the quotes, so `a=b,c=d` is a table too."""
    if isinstance(value, str) and not isinstance(table := _as_toml(value), dict):
        pairs = [each.partition("=") for each in value.strip("{} ").split(",")]
        if all(sign for _, sign, _ in pairs):
            value = {key.strip("\"' "): each.strip("\"' ") for key, _, each in pairs}
    elif isinstance(value, str):
        value = table
    if not isinstance(value, dict) or any(isinstance(each, dict) for each in value.values()):
        raise PackmuleError(f"write it as a table, with quotes around a key with a dot: {example}")
    yield from value.items()


def _as_toml(written: str) -> object:
    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(f"value = {written}")["value"]
    return None
