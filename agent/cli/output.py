"""Printing. Users' text is never taken for markup or for terminal codes."""

import itertools
import json
import os
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from agent.base.report_types import ItemReport
from agent.base.text import printable
from agent.base.units import format_duration, format_size

if TYPE_CHECKING:
    from rich.console import Console

COLOURS = {"delivered": "green", "carried": "cyan", "late": "yellow", "expired": "red"}
COLOURS |= {"ok": "green", "warning": "yellow", "failure": "red"}
COLOURS |= {"overdue": "red", "problem": "red", "never": "yellow"}
_CODES = {"bold": 1, "red": 31, "green": 32, "yellow": 33, "cyan": 36}
_INDENTED_ITEMS = 500  # indenting is several times slower
_UNBOUNDED_COLUMNS = 400

UNDER_WAY = ("queued", "carried")


def say(line: str = "", aside: bool = False) -> None:
    """Print one line: to standard output, or to standard error if it is an `aside`."""
    print(printable(line), file=sys.stderr if aside else sys.stdout, flush=True)


def say_all(*groups: Iterable[str]) -> None:
    for line in itertools.chain(*groups):
        say(line)


def print_json(value: Mapping[str, Any]) -> None:
    print(json.dumps(value, indent=2 if len(value.get("items", ())) <= _INDENTED_ITEMS else None))


def answer(json: bool, value: Mapping[str, Any], *lines: str) -> None:
    """A command's result: the value for a program, or the lines for a person."""
    if json:
        print_json(value)
    else:
        print(*map(printable, lines), sep="\n", flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table, one row a line. rich would take seconds over a long queue."""
    lines = [headings, *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    colours = sys.stdout.isatty() and not os.environ.get("NO_COLOR")

    def shown(line: Sequence[str], column: int) -> str:
        cell = line[column]
        style = COLOURS.get(cell.partition(",")[0]) if headings[column] == "STATE" else None
        style = "bold" if line is headings else style
        painted = f"\x1b[{_CODES[style]}m{cell}\x1b[0m" if colours and style else cell
        return painted + " " * (widths[column] - _width(cell))

    columns = range(len(headings))
    print("\n".join("  ".join([shown(line, n) for n in columns]).rstrip() for line in lines))


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    seen = (char for char in text if not unicodedata.combining(char))
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in seen)


def console(stderr: bool = False) -> "Console":
    from rich.console import Console

    made = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not made.is_terminal:
        made.width = _UNBOUNDED_COLUMNS  # one row a line, for grep
    return made


def shares(ledger: dict[str, int]) -> str:
    return ", ".join(f"{name} {format_size(size)}" for name, size in ledger.items())


def recipients(item: ItemReport) -> str:
    """Describe which devices an item is for and which still lack it; empty if it is for none."""
    to, reached = item.get("to", []), item.get("delivered_to", [])
    if reached and (lacking := [name for name in to if name not in reached]):
        return f"at {len(reached)} of {len(to)} devices, not yet {names(lacking)}"
    return f"to {names(to)}" if to else ""


def names(all_names: Sequence[str], most: int = 3) -> str:
    more = f" and {len(all_names) - most} more" if len(all_names) > most else ""
    return ", ".join(all_names[:most]) + more


def percent(chance: float) -> str:
    """Format a chance, never as 0% or 100%: a forecast is not that sure."""
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


def chance(item: ItemReport) -> str:
    if item["state"] not in UNDER_WAY:
        return ""
    return "unknown" if item["chance"] is None else percent(item["chance"])


def due(item: ItemReport) -> str:
    remaining_s = item["remaining_s"]
    if item["state"] == "delivered":
        return "was late" if item["late"] else "on time" if item.get("timing") == "on_time" else ""
    if remaining_s is None or item["state"] == "cancelled":
        return ""
    when = format_duration(abs(remaining_s))
    return f"in {when}" if remaining_s > 0 else f"{when} ago"
