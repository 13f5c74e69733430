"""Printing. Users' text is never taken for markup or for terminal codes."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from agent.text import printable
from agent.units import format_duration, format_size

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

_COLOURS = {"delivered": "green", "carried": "cyan", "late": "yellow", "expired": "red"}
_UNBOUNDED_COLUMNS = 400

UNDER_WAY = ("queued", "carried")


def say(line: str = "", aside: bool = False) -> None:
    """An aside goes to standard error."""
    print(printable(line), file=sys.stderr if aside else sys.stdout, flush=True)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def console(stderr: bool = False) -> "Console":
    from rich.console import Console

    made = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not made.is_terminal:
        made.width = _UNBOUNDED_COLUMNS  # one row a line, for grep
    return made


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> "Table":
    from rich.table import Table
    from rich.text import Text

    made = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        made.add_column(heading, overflow="fold", no_wrap=heading in ("ID", "SIZE", "STATE"))
    for row in rows:
        made.add_row(
            *(
                Text(printable(cell), _COLOURS.get(cell, "") if heading == "STATE" else "")
                for heading, cell in zip(headings, row, strict=True)
            )
        )
    return made


def shares(ledger: dict[str, int]) -> str:
    return ", ".join(f"{name} {format_size(size)}" for name, size in ledger.items())


def percent(chance: float) -> str:
    """Never 0% or 100%: a forecast is not that sure."""
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


def chance(item: dict[str, Any]) -> str:
    if item["state"] not in UNDER_WAY:
        return ""
    return "unknown" if item["chance"] is None else percent(item["chance"])


def due(item: dict[str, Any]) -> str:
    remaining_s = item["remaining_s"]
    if item["state"] == "delivered":
        return "was late" if item["late"] else "on time"
    if remaining_s is None or item["state"] == "cancelled":
        return ""
    when = format_duration(abs(remaining_s))
    return f"in {when}" if remaining_s > 0 else f"{when} ago"
