"""Real daemons whose devices never meet the gateway, and on which nobody runs a command."""

import contextlib
import itertools

import pytest

from tests.compatibility.passage import Passage
from tests.daemons import eventually
from tests.world import content

DATA = content(200_000)


@pytest.fixture
def start(daemons):
    """Starts the gateway and these devices. Gives a way to let a device meet any other node."""
    with contextlib.ExitStack() as stack:
        passages = {}

        def start(*names, options=()):
            devices = [daemons.device(name) for name in names]
            daemons.gateway.launch()
            for device in devices:
                passages[device] = stack.enter_context(Passage())
                device.launch("--peer", passages[device].address, *options)
            for node in daemons.all:
                node.wait_until_up()
            return meet, *devices

        def meet(device, other, until):
            with passages[device].to(other):
                eventually(until)

        yield start


def holds(node):
    return lambda: node.ask("status")["carried_bytes"] >= len(DATA)


def hand_in(daemons, meet, ferry):
    meet(ferry, daemons.gateway, (daemons.inbox / "source/file").exists)
    assert (daemons.inbox / "source/file").read_bytes() == DATA


def test_a_file_that_is_late_before_the_ferry_comes(daemons, start):
    meet, source, ferry = start("source", "ferry")
    source.send("file", DATA, deadline_s=0.2)
    eventually(lambda: source.states() == ["late"])
    meet(source, ferry, holds(ferry))
    hand_in(daemons, meet, ferry)


@pytest.mark.parametrize(
    ("options", "count"),
    [((), 5), pytest.param(("--redundancy", "1"), 1, marks=pytest.mark.soak)],
    ids=str,
)
def test_a_file_whose_ferries_vanish(daemons, start, options, count):
    ferries = (f"ferry-{n}" for n in range(count + 1))
    meet, source, *lost, last = start("source", *ferries, options=options)
    source.send("file", DATA, deadline_s=2 if options else 86400)
    for ferry in lost:
        meet(source, ferry, holds(ferry))
        ferry.kill()
    meet(source, last, holds(last))
    hand_in(daemons, meet, last)
    assert (source.ask("status")["items"][0]["renewals"] > 0) == bool(options)


def test_six_nodes_in_a_line_with_one_link_up_at_a_time(daemons, start):
    meet, *line = start("source", *"abcd")
    line[0].send("file", DATA)
    for node, onward in itertools.pairwise(line):
        meet(node, onward, holds(onward))
    hand_in(daemons, meet, line[-1])
