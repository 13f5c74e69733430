"""The `carry` command, which exchanges files with a stick or with pack files."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated, Any, cast

from agent.api.client import ControlConnection, ask_status
from agent.base.errors import PackmuleError, UsageError, failing_as
from agent.base.passing import count
from agent.base.units import format_size, parse_size
from agent.carrier import remote
from agent.carrier.medium import LoosePacks, Medium, Stick, check_name, folder_name
from agent.carrier.summary import VisitSummary
from agent.carrier.wishes import PackWishes
from agent.cli import options, output
from agent.cli.options import argument, flag, option
from agent.host.state_folder import StateFolder
from agent.routing.terms import parse_priority

_NAMED = 5
_LEAST_BYTES = 100_000
_PATIENCE_S = 1800.0  # the daemon is silent while it seals a backlog, or syncs a slow stick


def carry(
    paths: Annotated[list[Path], argument("DIR", "A stick or any folder; or pack files.")] = [],  # noqa: B006 (typer does not change it)
    name: Annotated[str | None, option("TEXT", "Call this stick so, from now on.")] = None,
    out: Annotated[Path | None, option("FILE", "Not on a stick: write one pack file.")] = None,
    size: Annotated[str | None, option("BYTES", "The most room to use, such as 20MB.")] = None,
    only: Annotated[
        str | None, option("PRIORITY", "With --out: only health, and items of this or above.")
    ] = None,
    reply: Annotated[
        bool, flag("--reply", "With --out: only what concerns the senders of these packs.")
    ] = False,
    marked: Annotated[
        bool, flag("--marked", "Unattended: only a stick that has served this fleet.")
    ] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Take what a stick has for this node, and leave on it what should travel.

    Example: packmule carry /media/ranger/STICK
    """
    folder, is_stick = StateFolder.find(state), any(path.is_dir() for path in paths)
    most_bytes = options.parsed("--size", size, lambda text: int(parse_size(text)))
    if most_bytes is not None and most_bytes < _LEAST_BYTES:
        raise PackmuleError(f"--size: give at least {format_size(_LEAST_BYTES)}, with its unit")
    if (is_stick and (out or paths[1:])) or not (paths or out):
        raise UsageError("Give one folder, or pack files and --out. See `packmule carry --help`.")
    least_priority = options.parsed("--only", only, parse_priority)
    if (only is not None and not out) or (reply and not (out and paths)):
        raise UsageError("--only needs --out, and --reply needs a pack to answer too.")
    for path in paths:
        with failing_as(f"cannot read {path}", "is the stick plugged in and mounted?"):
            path.stat()
    if out and os.path.lexists(out):
        raise PackmuleError(f"{out} already exists: remove it, or pick another name")
    stick = Stick(paths[0], name and check_name(name), most_bytes) if is_stick else None
    medium = stick or LoosePacks(paths, out, most_bytes)
    client = _Carrier(folder, starting=True, patience_s=_PATIENCE_S)
    with client, contextlib.closing(medium):
        mark = folder_name(ask_status(folder, [], _PATIENCE_S)["fleet"])
        if marked and not (is_stick and mark in map(str.lower, os.listdir(paths[0]))):
            raise PackmuleError("it is not marked for this fleet: `carry` it once without --marked")
        report = client.exchange(medium, marked, PackWishes(least_priority, reply))
    lines = _lines(report)
    if not is_stick and (incomplete := report.get("incomplete_packs")):
        lines.append(f"Incomplete: {count(incomplete, 'pack')}. The rest comes with a later one.")
    if is_stick:
        lines.append(f"{'' if report['problem'] else 'Done. '}The stick can be pulled.")
    elif out and not report["problem"]:
        lines.append(f"Wrote {out}.")
    output.answer(json, report, *lines)
    nothing_taken = not (report["taken_items"] or report["receipts"] or report["delivered_items"])
    if report["problem"] and (nothing_taken or out or report["unsent_bytes"]):
        raise PackmuleError(f"{out or paths[0]}: {report['problem']}; nothing is lost")
    if not is_stick and paths and nothing_taken and report["skipped"]:
        why = ", ".join(report["skipped"])
        raise PackmuleError(f"nothing in {paths[0]} can be used: it is {why}")


class _Carrier(ControlConnection):
    """A control connection on which this process reads and writes the medium for the daemon."""

    def exchange(self, medium: Medium, unattended: bool, wishes: PackWishes) -> VisitSummary:
        command = "carry_thin" if wishes.is_thin else "carry"
        reply: dict[str, Any] = self.request(
            command, unattended=unattended, only=wishes.least_priority, reply=wishes.is_reply
        )
        try:
            while "call" in reply:
                with contextlib.suppress(ConnectionError):  # the daemon's last word says why
                    remote.serve(reply, medium, _show, self._socket)
                reply = self._reply()
        finally:
            _show("", 0, 0)
        return cast(VisitSummary, reply)


def _show(stage: str, done: int, total: int) -> None:
    if sys.stderr.isatty():
        amounts = [str(n) if stage == "delivering" else format_size(n) for n in (done, total)]
        line = f"{stage.capitalize()} {' of '.join(amounts[: 1 + bool(total)])}. Leave it in."
        print(f"\r\x1b[2K{line if stage else ''}", end="", file=sys.stderr, flush=True)


def _lines(report: VisitSummary) -> list[str]:
    def amount(items: int, size_bytes: int) -> str:
        return f"{format_size(size_bytes)} of {count(items, 'item')}" if items else "no files"

    took = amount(report["taken_items"], report["taken_bytes"])
    left = amount(report["left_items"], report["left_bytes"])
    news = f", and {count(report['receipts'], 'receipt')}" if report["receipts"] else ""
    lines = [f"{report['carrier']}: took {took}{news}; left {left}."]
    if not (report["taken_items"] or report["left_items"] or report["problem"]):
        lines.append("Any health reports, settings and receipts were passed on.")
    if total := report["delivered_items"]:
        names = report["delivered"][:_NAMED]
        more = f" and {total - len(names)} more" if total > len(names) else ""
        lines.append(f"Delivered, now or before: {', '.join(names)}{more}")
    if report["cleared_bytes"]:
        lines.append(f"Cleared {format_size(report['cleared_bytes'])} that it need carry no more.")
    if report["unsent_bytes"] and not report["problem"]:
        unsent = format_size(report["unsent_bytes"])
        lines.append(f"About {unsent} did not fit, and goes next time.")
    lines += (f"{count(n, 'item')} must wait: {why}" for why, n in report["declined"].items())
    lines += (f"Skipped {count(n, 'part')}: {why}" for why, n in report["skipped"].items())
    if report["problem"]:
        lines.append(f"Nothing more could be left or cleared: {report['problem']}")
    return lines
