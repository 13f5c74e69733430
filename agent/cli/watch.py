"""`status --watch`: redrawn in place on a terminal, and printed at each change elsewhere."""

import contextlib
import io
import json as jsonlib
import shutil
import sys
import time
from pathlib import Path

from agent.api.client import NotRunningError, ask_status
from agent.base.report_types import StatusReport
from agent.cli import output
from agent.cli.listing import print_status
from agent.host.state_folder import StateFolder

_EVERY_S = 1.0
_TICKING = ("remaining_s", "chance")  # these change though nothing happens
_ENTER, _LEAVE = "\x1b[?1049h\x1b[?7l", "\x1b[?7h\x1b[?1049l"  # a screen of our own, with no wrap
_HOME, _CLEAR_BELOW, _CLEAR_LINE = "\x1b[H", "\x1b[J", "\x1b[2K"


def watch_status(state: Path | None, ids: list[str] | None, everything: bool, json: bool) -> None:
    folder = StateFolder.find(state)
    # A string says why there is no report.
    report: StatusReport | str = ask_status(folder, ids or None)
    in_place, before = sys.stdout.isatty() and not json, None
    with contextlib.ExitStack() as stack:
        if in_place:
            print(_ENTER, end="")
            stack.callback(print, _LEAVE, end="", flush=True)
        while True:
            text = _text(report, everything or bool(ids), json)
            if in_place:
                _draw(text)
            elif before != (before := _essence(report)):
                print(text, flush=True)
            time.sleep(_EVERY_S)
            try:
                report = ask_status(folder, ids or None)
            except NotRunningError as error:  # it may only be restarting
                report = str(error)


def _text(report: StatusReport | str, everything: bool, json: bool) -> str:
    if json:
        return jsonlib.dumps({"error": report} if isinstance(report, str) else report)
    with contextlib.redirect_stdout(io.StringIO()) as text:
        if isinstance(report, str):
            output.say(report)
        else:
            print_status(report, everything)
    return text.getvalue()


def _draw(text: str) -> None:
    """Redraw the screen. If the text is too long, drop lines near the top.

    Those are the older deliveries, since the items under way come last.
    """
    lines, room = text.splitlines(), max(shutil.get_terminal_size().lines - 1, 4)
    if len(lines) > room:
        lines = [*lines[:2], f"({len(lines) - room + 1} lines do not fit)", *lines[3 - room :]]
    shown = "".join(f"{_CLEAR_LINE}{line}\n" for line in lines)
    print(_HOME + shown + _CLEAR_BELOW, end="", flush=True)


def _essence(report: StatusReport | str) -> object:
    if isinstance(report, str):
        return report
    items = [{k: v for k, v in i.items() if k not in _TICKING} for i in report["items"]]
    return {**report, "items": items}
