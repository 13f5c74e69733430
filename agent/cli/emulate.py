"""`emulate` and `demo`."""

import contextlib
import dataclasses
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options, output
from agent.errors import PackmuleError
from agent.units import format_size

if TYPE_CHECKING:
    from agent.emulation.runner import Progress
    from agent.emulation.scenario import Scenario

Keep = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keep the inbox and the nodes' logs in this new folder."),
]


def emulate(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO.toml", help="See the docs.")],
    speed: Annotated[
        str | None, typer.Option(metavar="FACTOR", help="Scenario seconds per real second.")
    ] = None,
    policy: Annotated[
        str | None, typer.Option(metavar="NAME", help="In place of the scenario's default.")
    ] = None,
    keep: Keep = None,
    json: options.Json = False,
) -> None:
    """Run a fleet of real agents on this host, over links that come and go.

    Example: packmule emulate examples/valley.toml --speed 120
    """
    from agent.emulation.scenario import MAX_SPEED, load
    from agent.routing.registry import policy_name
    from agent.tomlfile import number

    loaded = load(scenario)
    if policy is not None:
        loaded = dataclasses.replace(loaded, policy=policy_name(policy))
    if speed is not None:
        try:
            loaded = dataclasses.replace(loaded, speed=number(0.01, MAX_SPEED)(speed))
        except PackmuleError as error:
            raise PackmuleError(f"--speed: {error}") from error
    _play(loaded, keep, json)


def demo(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="By default, 6 MB of random bytes.")
    ] = None,
    keep: Keep = None,
    json: options.Json = False,
) -> None:
    """Watch a file reach a gateway in parts, carried by three relays.

    Example: packmule demo holiday.jpg
    """
    from agent.cli.board import print_journey
    from agent.emulation import demo

    scenario = demo.scenario(file)
    (send,) = scenario.sends
    if not json:
        output.say(f"A sensor has {send.name} ({format_size(send.size_bytes)}) for the gateway,")
        output.say("which it never meets. Three buses pass it, and later the gateway.")
        if send.size_bytes < demo.MIN_SPLIT_BYTES:
            least = format_size(demo.MIN_SPLIT_BYTES)
            output.say(f"One bus may take it all: to see it shared, try a file of {least} or more.")
        else:
            output.say(f"Each pass has time for only about {demo.SHARE:.0%} of the file.")
        output.say()
    (parcel,) = _play(scenario, keep, json, summarise=False).parcels
    if not parcel.delivered:
        cause = parcel.refusal or "this host may be too busy; --keep DIR keeps the logs"
        raise PackmuleError(f"{send.name} did not arrive: {cause}")
    if not json:
        print_journey(parcel)


def _play(
    scenario: "Scenario", keep: Path | None, json: bool, summarise: bool = True
) -> "Progress":
    from agent.cli import board
    from agent.emulation.runner import play

    if keep is not None and keep.exists() and (not keep.is_dir() or any(keep.iterdir())):
        raise PackmuleError(f"--keep: {keep} is in use; name a new or empty folder")
    with contextlib.ExitStack() as stack:
        root = keep or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="packmule-")))
        show = (lambda _: None) if json else stack.enter_context(board.showing(scenario))
        progress = play(scenario, root.absolute(), show)
    if json:
        output.print_json(board.summary(progress))
    elif summarise:
        board.print_summary(progress)
    for parcel in progress.parcels:
        if parcel.delivered and not parcel.identical:
            raise PackmuleError(f"{parcel.spec.name} arrived with a different checksum")
    return progress
