import pytest

from agent.engine.clock import Anchor, Clock
from agent.engine.time_off import count_time_off
from agent.host.machine import Machine
from tests.world import FakeMachine

TODAY = 1.8e9
DAY = 86400


def test_the_date_may_jump_while_the_node_runs():
    machine = FakeMachine(uptime_s=20)
    clock = Clock(machine, None)
    machine.uptime_s, machine.date = 50, TODAY
    assert clock.now() == 30


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (FakeMachine(100), FakeMachine(400), 300),  # only the daemon restarted
        (FakeMachine(100, "first", TODAY, True), FakeMachine(9, "next", TODAY + 500, True), 500),
        (FakeMachine(100, "first", TODAY, True), FakeMachine(9, "next", TODAY + 90 * DAY), 0),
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


def reboot(station, date, synchronised=False):
    station.do(station.engine.stop)
    machine = station.world.machine
    machine.boot, machine.date, machine.synchronised = machine.boot + "+", date, synchronised
    station.crash()


def synchronise(station, date):
    station.world.machine.date, station.world.machine.synchronised = date, True
    station.do(count_time_off, station.node.local)


def days_left(station, *items):
    return [round(station.report(item)["remaining_s"] / DAY, 2) for item in items]


def test_time_switched_off_counts_when_the_date_comes_after_the_start(world):
    camera = world.device("camera")
    synchronise(camera, TODAY)
    old = camera.send(b"old", deadline_s=7 * DAY)
    reboot(camera, TODAY + 40)  # the date that was saved at shutdown
    world.machine.uptime_s += 1
    new = camera.send(b"new", deadline_s=DAY, drop_late=True)
    assert days_left(camera, old, new) == [7, 1]
    synchronise(camera, TODAY + 3 * DAY)
    assert days_left(camera, old, new) == [4, 1]
    camera.crash()
    synchronise(camera, TODAY + 3 * DAY)
    assert days_left(camera, old, new) == [4, 1], "it is stored, and counted once"


def test_boots_without_a_date_are_made_up_for_and_age_nothing_sent_between_them(world):
    camera = world.device("camera")
    synchronise(camera, TODAY)
    old = camera.send(b"old", deadline_s=7 * DAY)
    reboot(camera, 0)
    world.machine.uptime_s += 1
    between = camera.send(b"between", deadline_s=DAY)
    reboot(camera, TODAY + 5 * DAY, synchronised=True)
    synchronise(camera, TODAY + 5 * DAY)
    assert days_left(camera, old, between) == [2, 1]


def test_a_date_that_was_once_synchronised_stays_good_until_the_reboot():
    machine = FakeMachine(0, date=TODAY, synchronised=True)
    clock = Clock(machine, None)
    clock.anchor()
    machine.uptime_s, machine.date, machine.synchronised = DAY, TODAY + DAY, False
    assert Clock(FakeMachine(9, "next", TODAY + 3 * DAY, True), clock.anchor()).now() == 3 * DAY


@pytest.mark.parametrize(("date", "missed_s"), [(TODAY + 900, 900), (TODAY - 9, 0), (2 * TODAY, 0)])
def test_a_late_date_counts_only_if_it_is_believable(date, missed_s):
    machine = FakeMachine(9, "next")
    clock = Clock(machine, Anchor(50, "first", 50, TODAY))
    assert clock.take_missed() is None
    machine.date, machine.synchronised = date, True
    assert (clock.take_missed(), clock.take_missed()) == ((50, missed_s), None)


@pytest.mark.parametrize(
    ("reading", "synchronised", "expected"),
    [
        (TODAY + DAY, False, DAY),
        (9, False, 0),  # its battery is flat, and the date came from elsewhere
        ("", False, 0),
        (TODAY + DAY, True, 0),  # it has just been set, so it may have been wrong before
    ],
)
def test_a_battery_clock_tells_the_time_switched_off(tmp_path, reading, synchronised, expected):
    before, after = FakeMachine(100, date=TODAY), FakeMachine(9, "next", TODAY + DAY, synchronised)
    before.battery_clock = after.battery_clock = tmp_path / "since_epoch"
    before.battery_clock.write_text(f"{TODAY}\n")
    anchor = Clock(before, None).anchor()
    after.battery_clock.write_text(f"{reading}\n")
    assert (anchor.date_s, Clock(after, anchor).now()) == (None, expected)
