"""What the tests of known faults share, to set a scene and to see it as a user does."""

import re
import tempfile
import time

import pytest

from agent.base.errors import PackmuleError
from agent.engine.status import report as node_status
from tests.daemons import eventually
from tests.world import HOUR

DAY = 24 * HOUR
LOW, URGENT = 0.1, 100.0
CARRIER_PAGE = 'carrier_page = "127.0.0.1:0"\n'


def make_sure(condition, what):
    """Checks the set-up. An `assert` would be taken for the failure that is expected."""
    if not condition:
        pytest.fail(f"the set-up is wrong, since it is not so that {what}")


def error_of(command, *arguments, **options):
    """What the command fails with, or None if it succeeds."""
    try:
        command(*arguments, **options)
    except PackmuleError as error:
        return str(error)
    return None


def status(station):
    return station.do(node_status, station.node, None)


def states(station):
    return {item["name"]: item["state"] for item in status(station)["items"]}


def in_fleet(world, name):
    """The device's row in `packmule fleet`."""
    return world.gateway.fleet.devices([name])[0]


def take_pack(station, most_bytes=1_000_000):
    """The pack that a phone downloads, by the same pass with which `hand_in` uploads."""
    with tempfile.TemporaryFile(dir=station.world.root) as file:
        station.parts.desk.make_pack(station.steps, "pass-ann", file.fileno(), most_bytes)
        file.seek(0)
        return file.read()


def carrier_port(daemon):
    """It waits until the daemon serves its carrier's page."""
    return int(eventually(lambda: re.search(r"carrier's page is on \S+:(\d+)", daemon.log))[1])


def comes_true(condition, within_s):
    """Like `eventually`, but running out of time is an answer, and not an error."""
    until_s = time.monotonic() + within_s
    eventually(lambda: condition() or time.monotonic() > until_s)
    return bool(condition())
