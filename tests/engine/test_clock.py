import pytest

from agent.daemon.machine import Machine
from agent.engine.clock import Clock
from tests.world import FakeMachine

TODAY = 1.8e9


def test_the_date_may_jump_while_the_node_runs():
    machine = FakeMachine(uptime_s=20)
    clock = Clock(machine, None)
    machine.uptime_s, machine.date = 50, TODAY
    assert clock.now() == 30


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (FakeMachine(100), FakeMachine(400), 300),  # only the daemon restarted
        (FakeMachine(100, date=TODAY, synchronised=True), FakeMachine(9, "next", TODAY + 500), 500),
        (FakeMachine(100, date=TODAY, synchronised=True), FakeMachine(9, "next", 9), 0),
        (FakeMachine(100, date=100), FakeMachine(9, "next", TODAY, True), 0),
        (FakeMachine(100, date=TODAY - 9e5), FakeMachine(9, "next", TODAY, True), 0),
    ],
)
def test_time_switched_off_counts_only_when_it_is_known(before, after, expected):
    assert Clock(after, Clock(before, None).anchor()).now() == expected


def test_the_real_machine_goes_on_from_its_anchor():
    first = Clock(Machine(), None, speed=10)
    anchor = first.anchor()
    assert Clock(Machine(), anchor, speed=10).now() >= anchor.now > 0
