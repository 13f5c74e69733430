"""Looking after devices from the collector: `fleet` and `configure`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from agent.api.client import ControlConnection, ask_status
from agent.base import passing
from agent.base.device_report import ChangeReport, DeviceReport
from agent.base.errors import PackmuleError, UsageError
from agent.base.problems import Problem
from agent.base.units import format_duration, format_size
from agent.cli import options, output
from agent.cli.options import argument, flag
from agent.host.state_folder import StateFolder

_FIRST_ROUND = (
    "Next, run `packmule join NAME.invite` on each. Then run `packmule carry DIR` on a stick here, "
    "take it to each device, and run that here again."
)
_SLIGHT_S = 3600.0  # a smaller error in a date may only be the age of the report
_GAPS = {
    "usual": "usually every {}",
    "expected": "expected every {}",
    "assumed": "a gap of {} is assumed",
}
_HEADINGS = ("NAME", "STATE", "HEARD", "VIA", "DELIVERED", "QUEUED", "LATE", "FREE", "VERSION")


def fleet(
    names: Annotated[list[str] | None, argument("NAME", "All that is known of these.")] = None,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """At the collector, show every device's health, the worst first.

    Example: packmule fleet camera-7
    """
    devices = _ask(state, "fleet", names=names or None)
    if json:
        output.print_json({"devices": devices})
    elif not devices:
        output.say("No devices yet: add one with `packmule invite NAME`.")
    elif names:
        for place, device in enumerate(devices):
            output.say_all([""] if place else [], _in_full(device))
    else:
        output.print_table(_HEADINGS, map(_row, devices))
        output.say_all([""], *map(_remarks, devices), [_tally(devices)])
        if all(device["state"] == "never" for device in devices):
            output.say(_FIRST_ROUND)
    if not json:  # the gateway's own problems may be why the devices' files are late
        for problem in ask_status(StateFolder.find(state), []).get("problems", ()):
            output.say(f"Problem at this gateway: {Problem(**problem)}")


def configure(
    words: Annotated[
        list[str], argument("NAME... KEY=VALUE...", "KEY= alone gives a device its own value back.")
    ],
    everyone: Annotated[bool, flag("--all", "Every device of the fleet.")] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """At the collector, change devices' settings. The change travels with the next relay or stick.

    Example: packmule configure camera-7 deadline=3d
    """
    names = [word for word in words if "=" not in word]
    pairs = [word.split("=", 1) for word in words if "=" in word]
    values = dict(pairs)
    if not values:
        raise UsageError("Give a setting as KEY=VALUE. See `packmule configure --help`.")
    if bool(names) == everyone:
        raise UsageError("Give either devices' names or --all. See `packmule configure --help`.")
    if len(values) < len(pairs):
        ((twice, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise UsageError(f"{twice} is given twice: leave one out.")
    devices = _ask(state, "configure", names=names or None, values=values)
    options.warn_of(values)
    what = ", ".join(_asked(key, value) for key, value in values.items())
    whom = output.names(sorted(device["name"] for device in devices))
    follow = "`packmule fleet` shows it as pending until the device's answer is back."
    output.answer(json, {"devices": devices}, f"On its way to {whom}: {what}", follow)


def _ask(state: Path | None, command: str, **fields: Any) -> list[DeviceReport]:
    folder = StateFolder.find(state)
    with ControlConnection(folder, starting=folder.is_announced()) as client:
        node = client.request("status", ids=[])
        if node["role"] != "gateway" or node["edge"]:
            kind = "an edge gateway" if node["edge"] else "a device"
            raise PackmuleError(
                f"{node['node']} is {kind}, and `{command}` works only at the collector: "
                "run it on the gateway that `init` made, or pick that with --state"
            )
        devices: list[DeviceReport] = client.request(command, **fields)["devices"]
        return devices


def _row(device: DeviceReport) -> tuple[str, ...]:
    return (
        device["name"],
        _states(device),
        _heard(device),
        device["via"] or "",
        _ago(device["delivered_s"]),
        _queued(device),
        "" if device["late_items"] is None else str(device["late_items"]),
        "" if device["free_bytes"] is None else format_size(device["free_bytes"]),
        device["version"] or "",
    )


def _remarks(device: DeviceReport) -> Iterator[str]:
    if device["state"] != "revoked":
        for problem in device["problems"]:
            yield str(Problem(**problem).about(device["name"]))
        if device["discarded_files"]:
            yield f"{device['name']}: it has discarded {_discarded(device)} so far, for room"


def _tally(devices: list[DeviceReport]) -> str:
    counts = Counter(device["state"] for device in devices)
    line = f"{passing.count(len(devices), 'device')}: "
    line += ", ".join(f"{count} {state}" for state, count in counts.items()) + "."
    pending = [d["name"] for d in devices if any(c["state"] == "pending" for c in d["changes"])]
    return f"{line} Settings are pending for {output.names(pending)}." if pending else line


def _in_full(device: DeviceReport) -> Iterator[str]:
    yield f"{device['name']}{' (edge gateway)' if device['edge'] else ''}: {_states(device)}"
    for label, text in _facts(device):
        yield f"  {label:<11}{text}"


def _facts(device: DeviceReport) -> Iterator[tuple[str, str]]:
    for problem in device["problems"]:
        yield "Problem", problem["cause"]
        yield "  Cure", problem["cure"]
    via = f", via {device['via']}" if device["via"] else ""
    gap_s = device["usual_gap_s"] if device["heard_s"] is not None else None
    wording = _GAPS[device.get("gap_basis") or "usual"]
    usual = f"; {wording.format(format_duration(gap_s))}" if gap_s else ""
    yield "Heard", _heard(device) + via + usual
    if earlier := device.get("earlier_card"):
        yield "Old card", f"last heard {_ago(earlier['heard_s'])}"
        yield from (("", problem["cause"]) for problem in earlier["problems"])
    yield "Delivered", _ago(device["delivered_s"])
    if device["awaited_items"]:
        yield "Awaits", f"{passing.count(device['awaited_items'], 'file')} from the collector"
    if device["version"] is None:
        yield "Report", "none has come yet"
    else:
        route = f", by way of {' > '.join(device['route'])}" if device["route"] else ""
        yield "Report", f"made {_ago(device['report_s'])}{route}"
        late = f", {device['late_items']} late" if device["late_items"] else ""
        if arrived := device.get("arrived_items"):
            late += f", {arrived} arrived since"
        yield "Queued", _queued(device) + late
        if device["oldest_name"]:
            age = format_duration(device["oldest_s"] or 0)
            yield "Oldest", f"{device['oldest_name']}, which had waited {age}"
        yield "Carries", f"{format_size(device['carried_bytes'] or 0)} for others"
        yield "Free", format_size(device["free_bytes"] or 0)
        yield from _of_recorder(device)
        yield "Version", f"{device['version']}, up for {format_duration(device['uptime_s'] or 0)}"
    for place, (key, value) in enumerate(device["settings"].items()):
        yield "" if place else "Settings", f"{key} = {value}"
    for place, change in enumerate(device["changes"]):
        yield "" if place else "Changes", _change(change)


def _of_recorder(device: DeviceReport) -> Iterator[tuple[str, str]]:
    if (full_in_s := device["full_in_s"]) is not None:
        yield "Full", f"in about {format_duration(full_in_s)}" if full_in_s else "by now"
    if device["discarded_files"]:
        yield "Discarded", _discarded(device)
    for span in device["discarded_days"]:
        first, last = (span["first"] or "an unknown day"), (span["last"] or "an unknown day")
        yield "", f"{span['files']} made {f'on {first}' if first == last else f'{first} to {last}'}"
    for place, (pattern, age_s) in enumerate(device["last_file_s"].items()):
        when = "none yet" if age_s is None else f"{format_duration(age_s)} before the report"
        yield "" if place else "Last file", f"{pattern}: {when}"
    for place, (name, vital) in enumerate(device["vitals"].items()):
        span_of = f"{vital['min']:g} to {vital['max']:g} since the visit before"
        yield "" if place else "Vitals", f"{name} = {vital['last']:g} ({span_of})"
    if (error_s := device["date_error_s"]) is not None and abs(error_s) >= _SLIGHT_S:
        yield "Date", f"{format_duration(abs(error_s))} {'ahead' if error_s > 0 else 'behind'}"


def _discarded(device: DeviceReport) -> str:
    files = passing.count(device["discarded_files"] or 0, "file")
    return f"{files} ({format_size(device['discarded_bytes'] or 0)})"


def _change(change: ChangeReport) -> str:
    why = f" ({change['why']})" if change["why"] else ""
    return f"{_asked(change['key'], change['value'])}: {change['state']}{why}"


def _asked(key: str, value: str) -> str:
    return f"{key} = {value}" if value else f"{key} back to the device's own"


def _queued(device: DeviceReport) -> str:
    if not (count := device["queued_items"]):
        return "" if count is None else "0"
    return f"{count} ({format_size(device['queued_bytes'] or 0)})"


def _states(device: DeviceReport) -> str:
    """A daemon that still runs an older version tells only the worst."""
    return ",".join(device.get("states") or [device["state"]])


def _heard(device: DeviceReport) -> str:
    if device.get("replaced") and device["state"] == "never":
        return "replaced, not heard yet"
    return "now" if device["connected"] else _ago(device["heard_s"])


def _ago(age_s: float | None) -> str:
    return "never" if age_s is None else f"{format_duration(age_s)} ago"
