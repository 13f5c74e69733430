"""Showing an emulation: a live table on a terminal, a line for each event elsewhere."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agent.base.address import parse_http
from agent.base.device_report import DeviceReport
from agent.base.errors import PackmuleError
from agent.base.text import printable
from agent.base.units import format_duration, format_size
from agent.cli import options, output
from agent.cli.output import COLOURS
from agent.emulation.medium import Network
from agent.emulation.runner import EmulatedSend, Emulation, PageOptions, RunState
from agent.emulation.scenario import Scenario

_BAR_WIDTH = 30


def play(
    scenario: Scenario,
    medium: Network,
    keep: Path | None,
    http: str | None,
    json: bool,
    summarise: bool = True,
) -> RunState:
    address = options.parsed("--http", http, parse_http)
    page = _page(str(address), aside=json) if address else None
    if keep is not None and keep.exists() and (not keep.is_dir() or any(keep.iterdir())):
        raise PackmuleError(f"--keep: {keep} is in use; name a new or empty folder")
    with contextlib.ExitStack() as stack:
        root = keep or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="packmule-")))
        show = (lambda _: None) if json else stack.enter_context(_showing(scenario))
        progress = Emulation(scenario, root.absolute(), medium, show, page).play()
    if json:
        output.print_json(_summary(progress))
    elif summarise:
        _print_summary(progress)
    for parcel in progress.parcels:
        if parcel.delivered and not parcel.identical:
            raise PackmuleError(f"{parcel.spec.name} arrived with a different checksum")
    return progress


@contextlib.contextmanager
def _showing(scenario: Scenario) -> Iterator[Callable[[RunState], None]]:
    screen = output.console()
    longest = format_duration(scenario.duration_s / scenario.speed)
    speed = f"{float(f'{scenario.speed:.3g}'):g}"
    output.say(
        f"Starting {len(scenario.nodes)} nodes. Time runs at {speed}×, for {longest} at most."
    )
    if not screen.is_terminal:
        yield _Events().show
        return
    with Live(console=screen, auto_refresh=False) as live:
        yield lambda progress: live.update(_board(progress), refresh=True)


def _page(address: str, aside: bool) -> PageOptions:
    """Offer the gateway's page during a run.

    At a terminal, the run waits for Enter before it starts and after it ends, so that the user has
    time to open the page and to read it.
    """

    async def pause(prompt: str) -> None:
        if os.isatty(0):
            output.say(prompt, aside)
            loop, pressed = asyncio.get_running_loop(), asyncio.Event()
            loop.add_reader(0, pressed.set)
            try:
                await pressed.wait()
                os.read(0, 4096)
            finally:
                loop.remove_reader(0)

    async def opened(url: str) -> None:
        output.say(f"The status page is at {url}", aside)
        await pause("Open it, then press Enter to start.")

    return PageOptions(
        address, opened, lambda: pause("The run is over. Press Enter to close the page.")
    )


def _board(progress: RunState) -> Group:
    nodes = _table(
        ("NODE", "IN RANGE OF", "OWN", "FOR OTHERS"),
        (
            (
                name,
                ", ".join(a if b == name else b for a, b in progress.in_range if name in (a, b)),
                format_size(status["stored_bytes"] - status["carried_bytes"]),
                format_size(status["carried_bytes"]),
            )
            for name, status in progress.statuses.items()
        ),
    )
    clock = f"{format_duration(progress.now_s)} of {format_duration(progress.scenario.duration_s)}"
    return Group(Text(), Text(clock, "bold"), nodes, Text(), _items(progress))


def _items(progress: RunState) -> Table:
    rows = (
        (
            f"{parcel.spec.source}/{parcel.spec.name}",
            format_size(parcel.spec.size_bytes),
            parcel.state,
            format_size(parcel.at_destination.get("arrived_bytes", 0)),
            _delay(parcel) if parcel.delivered else "",
            output.shares(parcel.at_destination.get("carriers", {})),
        )
        for parcel in progress.parcels
    )
    return _table(("ITEM", "SIZE", "STATE", "ARRIVED", "DELAY", "BROUGHT BY"), rows)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Build a table that folds long cells to fit the terminal, unlike `output.print_table`."""
    made = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        made.add_column(heading, overflow="fold", no_wrap=heading in ("ID", "SIZE", "STATE"))
    for row in rows:
        made.add_row(
            *(
                Text(printable(cell), COLOURS.get(cell, "") if heading == "STATE" else "")
                for heading, cell in zip(headings, row, strict=True)
            )
        )
    return made


def _delay(parcel: EmulatedSend) -> str:
    delay = format_duration(parcel.at_destination["delay_s"])
    return f"{delay}, late" if parcel.at_destination["late"] else delay


class _Events:
    """Prints a line for each change in a run, where the output is not a terminal."""

    def __init__(self) -> None:
        self._in_range: list[tuple[str, str]] = []
        self._states: dict[int, str] = {}

    def show(self, progress: RunState) -> None:
        lines = [f"{a} and {b} part" for a, b in self._in_range if (a, b) not in progress.in_range]
        lines += [f"{a} meets {b}" for a, b in progress.in_range if (a, b) not in self._in_range]
        self._in_range = progress.in_range
        for place, parcel in enumerate(progress.parcels):
            state = "the source has its receipt" if parcel.has_receipt else parcel.state
            if state != self._states.get(place, "not sent"):
                self._states[place] = state
                lines.append(f"{parcel.spec.source}/{parcel.spec.name}: {state}")
        for line in lines:
            output.say(f"{format_duration(progress.now_s):>8}  {line}")


def _summary(progress: RunState) -> dict[str, Any]:
    reports = [
        {
            "id": parcel.id or None,
            "sender": parcel.spec.source,
            "name": parcel.spec.name,
            "size": parcel.spec.size_bytes,
            "state": parcel.state,
            "on_time": parcel.delivered and not parcel.at_destination["late"],
            "delay_s": parcel.at_destination.get("delay_s"),
            "carriers": parcel.at_destination.get("carriers", {}),
            "sha256": parcel.sent_sha256 or None,
            "identical": parcel.identical,
            "receipt": parcel.has_receipt,
            "problem": parcel.refusal or parcel.at_destination.get("problem"),
        }
        for parcel in progress.parcels
    ]
    pairs = list(zip(progress.parcels, reports, strict=True))
    items = [report for parcel, report in pairs if not parcel.spec.to]
    return {
        "duration_s": round(progress.now_s, 1),
        "delivered": sum(item["state"] == "delivered" for item in items),
        "on_time": sum(item["on_time"] for item in items),
        "link_bytes": progress.link_bytes,
        "items": items,
        "sent_down": [
            report | {"to": parcel.spec.to} for parcel, report in pairs if parcel.spec.to
        ],
        "devices": progress.devices,
    }


def _print_summary(progress: RunState) -> None:
    totals, screen = _summary(progress), output.console()
    output.say()
    if not screen.is_terminal and progress.parcels:  # a terminal still shows the live table
        screen.print(_items(progress))
        output.say()
    items = totals["items"] + totals["sent_down"]
    for item in items:
        if item["problem"]:
            output.say(f"{item['sender']}/{item['name']}: {item['problem']}")
    delivered = sum(parcel.delivered for parcel in progress.parcels)
    on_time = sum(item["on_time"] for item in items)
    identical = sum(parcel.identical for parcel in progress.parcels)
    output.say(
        f"Delivered {delivered} of {len(items)} items in "
        f"{format_duration(progress.now_s)}: {on_time} on time, {identical} identical. "
        f"The links moved {format_size(progress.link_bytes)}."
    )


def print_way_back(down: EmulatedSend, devices: list[DeviceReport]) -> None:
    """Print what became of the file sent to a device, and the health that the device reported."""
    output.say()
    what = f"The gateway's {down.spec.name}"
    if down.delivered:
        by = ", ".join(down.at_destination["carriers"])
        output.say(f"{what} reached the {down.spec.to} after {_delay(down)}, brought by {by}.")
    else:
        output.say(f"{what} has not reached the {down.spec.to}.")
    for device in (each for each in devices if each["name"] == down.spec.to and each["version"]):
        heard = format_duration(device["heard_s"] or 0)
        free = format_size(device["free_bytes"] or 0)
        output.say(
            f"Its health came by {device['via']}, {heard} old: {device['state']}, {free} free."
        )


def print_journey(parcel: EmulatedSend) -> None:
    """Print how much of the file each relay carried, and its checksum as sent and as delivered."""
    output.say()
    carriers = parcel.at_destination["carriers"]
    for name, size_bytes in carriers.items():
        share = size_bytes / parcel.spec.size_bytes if parcel.spec.size_bytes else 1
        bar = "#" * round(share * _BAR_WIDTH)
        output.say(f"{name} carried {format_size(size_bytes):>8}  {share:>4.0%}  {bar}")
    output.say()
    output.say(f"SHA-256 as sent       {parcel.sent_sha256}")
    output.say(f"SHA-256 in the inbox  {parcel.inbox_sha256}")
    receipt = ", and the sensor has its receipt" if parcel.has_receipt else ""
    delay = format_duration(parcel.at_destination["delay_s"])
    output.say(f"The checksums match: delivered identical after {delay}{receipt}.")
