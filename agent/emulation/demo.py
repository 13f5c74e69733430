"""The built-in scenario: a sensor that never meets the gateway, and three buses that do."""

from pathlib import Path

from agent.base.errors import PackmuleError, failing_as
from agent.emulation import schedule
from agent.emulation.scenario import LinkSpec, NodeSpec, Scenario, SendSpec
from agent.emulation.schedule import Window

SOURCE, GATEWAY = "sensor", "gateway"
BUSES = ("bus-1", "bus-2", "bus-3")
SHARE = 0.42  # the share of the file that one pass of the sensor has time for
MIN_SPLIT_BYTES = 16_000  # below this a session's greeting outweighs the share

_SAMPLE_BYTES = 6_000_000
_DOWN_BYTES = 500
GREETING_BYTES = 11_000
_CONTACT_S = 90.0
_HEADWAY_S = 135.0
_TO_GATEWAY_S = 150.0
_ROUND_S = 540.0
_SPEED = 60.0
_HOST_BYTES_PER_S = 40e6  # real time slows down rather than ask more of the host


def scenario(file: Path | None) -> Scenario:
    """Link rates follow the file's size, so that any file needs several buses."""
    size_bytes = _SAMPLE_BYTES if file is None else _size(file)
    bytes_per_s = (SHARE * max(size_bytes, MIN_SPLIT_BYTES) + GREETING_BYTES) / _CONTACT_S
    span = Window(-20 * _ROUND_S, 5 * _ROUND_S)

    def link(ends: tuple[str, str], start_s: float, bytes_per_s: float) -> LinkSpec:
        visit = Window(start_s, start_s + _CONTACT_S)
        return LinkSpec(ends, 8 * bytes_per_s, schedule.repeated([visit], _ROUND_S, span))

    links = []
    for place, bus in enumerate(BUSES):
        passes_s = 15 + place * _HEADWAY_S
        links.append(link((bus, SOURCE), passes_s, bytes_per_s))
        links.append(link((bus, GATEWAY), passes_s + _TO_GATEWAY_S, 4 * bytes_per_s))
    return Scenario(
        [NodeSpec(SOURCE), *map(NodeSpec, BUSES), NodeSpec(GATEWAY, is_gateway=True)],
        links,
        [
            SendSpec(SOURCE, file.name if file else "sample.bin", size_bytes, 1800.0, file),
            SendSpec(GATEWAY, "schedule.bin", _DOWN_BYTES, 1800.0, to=SOURCE),
        ],
        duration_s=span.end_s,
        warmup_s=-span.start_s,
        speed=min(_SPEED, _HOST_BYTES_PER_S / bytes_per_s),
    )


def _size(file: Path) -> int:
    with failing_as(f"cannot read {file}", "check the path"):
        if file.exists() and not file.is_file():
            raise PackmuleError(f"{file} is not a file: the demo sends a single one")
        file.open("rb").close()
        return file.stat().st_size
