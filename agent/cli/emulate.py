"""`emulate` and `demo`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from agent.base.errors import PackmuleError
from agent.base.units import format_size
from agent.cli import options, output, traces
from agent.cli.options import argument, flag, option

Keep = Annotated[
    Path | None, option("DIR", "Keep the inbox and the nodes' logs in this new folder.")
]


Http = Annotated[
    str | None, option("[HOST:]PORT", "Show the run on the gateway's status page too.")
]
_WATCHED_SLOWDOWN = 3  # the demo's contacts would be over in a blink


def emulate(
    scenario: Annotated[Path | None, argument("SCENARIO", "A TOML file; see the docs.")] = None,
    trace: Annotated[
        list[Path] | None, option("FILE", "Play a trace instead, with options as for simulate.")
    ] = None,
    workload: traces.Workload = None,
    gateway: traces.Gateway = None,
    rate: traces.Rate = None,
    min_duration: traces.MinDuration = None,
    columns: traces.Columns = None,
    time_unit: traces.TimeUnit = None,
    duration_unit: traces.DurationUnit = None,
    date_order: traces.DateOrder = None,
    window: traces.Window = None,
    items: traces.Items = None,
    sizes: traces.Sizes = None,
    deadlines: traces.Deadlines = None,
    seed: traces.Seed = 1,
    speed: Annotated[str | None, option("FACTOR", "Scenario seconds per real second.")] = None,
    policy: Annotated[str | None, option("NAME", "In place of the scenario's default.")] = None,
    netns: Annotated[
        bool, flag("--netns", "Give each node a network namespace. Needs root.")
    ] = False,
    cut: Annotated[
        str | None, option("HOW", "With --netns: nftables (silent, the default) or link.")
    ] = None,
    keep: Keep = None,
    http: Http = None,
    json: options.Json = False,
) -> None:
    """Run a fleet of real agents on this host, over links that come and go.

    Example: packmule emulate examples/valley.toml --speed 120
    """
    from agent.base.values import number
    from agent.cli import board
    from agent.emulation.medium import CUTS, Loopback, Namespaces
    from agent.emulation.scenario import MAX_SPEED, load
    from agent.routing.registry import policy_name

    if cut is not None and (not netns or cut.lower() not in CUTS):
        raise PackmuleError(f"--cut goes with --netns, and is {' or '.join(CUTS)}")
    if netns and http:
        raise PackmuleError("with --netns the gateway's page is out of reach: drop one of the two")
    factor = options.parsed("--speed", speed, number(0.01, MAX_SPEED))
    chosen = options.parsed("--policy", policy, policy_name)
    of_trace = workload, gateway, rate, min_duration, items, sizes, deadlines
    of_layout = columns, time_unit, duration_unit, date_order, window
    if trace and not scenario:
        from agent.emulation import from_trace
        from agent.simulation.study import prepare

        study = prepare(traces.request(trace, *of_trace, seed, traces.layout(*of_layout)))
        for note in study.notes:
            output.say(note, aside=json)
        loaded = from_trace.scenario(study, factor, netns)
    elif trace or not scenario:
        raise PackmuleError("give either a scenario file or --trace FILE")
    elif any(of_trace) or any(of_layout) or seed != 1:
        raise PackmuleError(
            "a scenario file sets its own nodes, items and seed: drop those options"
        )
    else:
        loaded = load(scenario)
    speed_now, policy_now = factor or loaded.speed, chosen or loaded.policy
    loaded = dataclasses.replace(loaded, speed=speed_now, policy=policy_now)
    medium = Namespaces(loaded, (cut or CUTS[0]).lower()) if netns else Loopback(loaded)
    board.play(loaded, medium, keep, http, json)


def demo(
    file: Annotated[Path | None, argument("[FILE]", "By default, 6 MB of random bytes.")] = None,
    keep: Keep = None,
    http: Http = None,
    json: options.Json = False,
) -> None:
    """Watch a file reach a gateway in parts, carried by three relays.

    Example: packmule demo holiday.jpg
    """
    from agent.cli import board
    from agent.emulation import demo
    from agent.emulation.medium import Loopback

    scenario = demo.scenario(file)
    if http:
        scenario = dataclasses.replace(scenario, speed=scenario.speed / _WATCHED_SLOWDOWN)
    send, _ = scenario.sends
    if not json:
        output.say(f"A sensor has {send.name} ({format_size(send.size_bytes)}) for the gateway,")
        output.say("which it never meets. Three buses pass it, and later the gateway.")
        if send.size_bytes < demo.MIN_SPLIT_BYTES:
            least = format_size(demo.MIN_SPLIT_BYTES)
            output.say(f"One bus may take it all: to see it shared, try a file of {least} or more.")
        else:
            output.say(f"Each pass has time for only about {demo.SHARE:.0%} of the file.")
        output.say()
    progress = board.play(scenario, Loopback(scenario), keep, http, json, summarise=False)
    parcel, down = progress.parcels
    if not parcel.delivered:
        cause = parcel.refusal or "this host may be too busy; --keep DIR keeps the logs"
        raise PackmuleError(f"{send.name} did not arrive: {cause}")
    if not json:
        board.print_way_back(down, progress.devices)
        board.print_journey(parcel)
