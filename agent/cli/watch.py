"""`status --watch`: redrawn in place on a terminal, and printed at each change elsewhere."""

import contextlib
import io
import json as jsonlib
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from agent.api.client import NotRunningError
from agent.cli import output
from agent.cli.listing import fetch_status, print_status

_EVERY_S = 1.0
_TICKING = ("remaining_s", "chance")  # these change though nothing happens
_ENTER, _LEAVE = "\x1b[?1049h\x1b[?7l", "\x1b[?7h\x1b[?1049l"  # a screen of our own, with no wrap
_HOME, _CLEAR_BELOW, _CLEAR_LINE = "\x1b[H", "\x1b[J", "\x1b[2K"


def watch_status(state: Path | None, ids: list[str] | None, everything: bool, json: bool) -> None:
    report, in_place, before = fetch_status(state, ids), sys.stdout.isatty() and not json, None
    with contextlib.ExitStack() as stack:
        if in_place:
            print(_ENTER, end="")
            stack.callback(print, _LEAVE, end="", flush=True)
        while True:
            text = jsonlib.dumps(report) if json else _text(report, everything or bool(ids))
            if in_place:
                _draw(text)
            elif before != (before := _essence(report)):
                print(text, flush=True)
            time.sleep(_EVERY_S)
            try:
                report = fetch_status(state, ids)
            except NotRunningError as error:  # it may only be restarting
                report = {"error": str(error)}


def _text(report: dict[str, Any], everything: bool) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        if "error" in report:
            output.say(report["error"])
        else:
            print_status(report, everything)
    return text.getvalue()


def _draw(text: str) -> None:
    """Items under way come last, so it is the older deliveries that are left out."""
    lines, room = text.splitlines(), max(shutil.get_terminal_size().lines - 1, 4)
    if len(lines) > room:
        lines = [*lines[:2], f"({len(lines) - room + 1} lines do not fit)", *lines[3 - room :]]
    shown = "".join(f"{_CLEAR_LINE}{line}\n" for line in lines)
    print(_HOME + shown + _CLEAR_BELOW, end="", flush=True)


def _essence(report: dict[str, Any]) -> dict[str, Any]:
    items = [{k: v for k, v in i.items() if k not in _TICKING} for i in report.get("items", ())]
    return report | {"items": items}
