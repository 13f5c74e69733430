"""The `send` command, which queues files and can wait for their receipts."""

import dataclasses
import time
from typing import Annotated, Any

from agent.api.client import NotRunningError, addressed, ask_status
from agent.api.sending import send_all
from agent.api.sources import collect
from agent.base.errors import PackmuleError
from agent.base.report_types import ItemReport
from agent.base.units import format_size
from agent.cli import options, output
from agent.cli.options import argument, flag, option
from agent.host.state_folder import StateFolder

_POLL_S = 0.1
_RESTART_S = 10.0

Items = list[ItemReport]


def send(
    paths: Annotated[list[str], argument("PATH", "Files, folders, or - for standard input.")],
    deadline: Annotated[
        str | None, option("TIME", "Such as 6h. The daemon's default is 24h.")
    ] = None,
    wait: Annotated[bool, flag("--wait", "Wait for the receipts.")] = False,
    drop_late: Annotated[
        bool, flag("--drop-late", "Give up at the deadline, rather than arrive late.")
    ] = False,
    name: Annotated[str | None, option("TEXT", "The name in the inbox, for a single file.")] = None,
    to: Annotated[
        list[str] | None, option("NAME", "At the collector: send to this device. Repeatable.")
    ] = None,
    to_all: Annotated[bool, flag("--to-all", "Or to every device.")] = False,
    priority: options.Priority = None,
    redundancy: options.Redundancy = None,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Queue files for the gateway, or for devices. Returns once the daemon has its own copy.

    Example: packmule send survey.zip --deadline 6h --wait
    """
    deadline_s = options.deadline_s(deadline)
    wishes: dict[str, Any] = {"drop_late": drop_late, **options.wishes(priority, redundancy)}
    devices = addressed(to or None, to_all)
    sources, skipped = collect(paths)
    if name is not None:
        if len(sources) > 1:
            raise PackmuleError(f"--name needs a single file, and these are {len(sources)}")
        sources = [dataclasses.replace(sources[0], name=name)]
    for path in skipped:
        output.say(f"packmule: skipping {path}, which is not a file", aside=True)

    folder = StateFolder.find(state)
    items: Items = []
    try:
        for item in send_all(folder, sources, deadline_s, to=devices, **wishes):
            items.append(item)
            if not json:
                size, due = format_size(item["size"]), output.due(item)
                more = f"chance of delivery {output.chance(item)}"
                facts = f"{size}, due {due}, {output.recipients(item) or more}"
                output.say(f"Queued {item['id'][:8]}  {item['name']}  ({facts})")
        if wait:
            _wait(folder, items)
    finally:
        if json and items:  # after a failure too, so that a program learns what was queued
            output.print_json({"items": items})
    if wait:
        _conclude(items, json)


def _wait(folder: StateFolder, items: Items) -> None:
    """Keep the items up to date until none is under way."""
    from rich import progress

    label = progress.TextColumn("{task.description}", markup=False)
    columns = progress.BarColumn(), progress.DownloadColumn(), label
    screen = output.console(stderr=True)
    with progress.Progress(*columns, console=screen, redirect_stdout=False) as bar:
        task = bar.add_task("", total=max(sum(item["size"] for item in items), 1))
        while True:
            arrived = sum(item["arrived_bytes"] for item in items)
            handed = sum(item["handed_bytes"] for item in items)
            where = f"{format_size(arrived)} at the gateway, {format_size(handed)} with relays"
            if "to" in items[0]:
                reached = sum(len(item.get("delivered_to", ())) for item in items)
                where = f"{reached} of {len(items) * len(items[0]['to'])} copies confirmed"
            bar.update(task, completed=arrived + handed, description=where)
            waiting = [item for item in items if item["state"] in output.UNDER_WAY]
            if not waiting:
                return
            time.sleep(_POLL_S * (1 + len(waiting) / 200))
            for item, fresh in zip(waiting, _refresh(folder, waiting), strict=True):
                item.update(fresh)


def _refresh(folder: StateFolder, items: Items) -> Items:
    give_up_at = time.monotonic() + _RESTART_S
    while True:
        try:
            return ask_status(folder, [item["id"] for item in items])["items"]
        except NotRunningError as error:
            if time.monotonic() > give_up_at:
                raise PackmuleError(f"the items stay queued, but {error}") from error
            time.sleep(_POLL_S)


def _conclude(items: Items, json: bool) -> None:
    failed = [item for item in items if item["state"] != "delivered"]
    for item in items:
        if item["state"] == "delivered" and not json:
            by = output.recipients(item) or f"brought by {', '.join(item['carriers'])}"
            output.say(f"Delivered {item['name']} ({output.due(item)}, {by})")
    if failed:
        first = failed[0]
        others = f" ({len(failed) - 1} more are not delivered)" if failed[1:] else ""
        fate = f"is {first['state']}{others}: `packmule retry {first['id'][:8]}` starts it afresh"
        if first["state"] == "late":
            fate = f"has no receipt by its deadline{others}: it is late, and goes on by itself"
        raise PackmuleError(f"{first['name']} {fate}")
