"""What the gateway learns of a device that sleeps most of the day, and has no clock."""

import datetime
import json
import random

import pytest

from agent.base import schema
from agent.base.errors import PackmuleError
from agent.config import config_file, keys, tables
from agent.daemon.vitals_file import parse
from agent.engine.reports.health import compose
from agent.protocol.bulletins import MAX_CONTENT_BYTES
from tests.carrier.rounds import carry
from tests.outbox.conftest import SPARE_BYTES, Logger
from tests.world import HOUR, FakeMachine, content

DAY, FIRST_DATE_S = 24 * HOUR, 1_800_000_000.0


class Sleeper(Logger):
    """It has a machine of its own, which runs for two hours a day."""

    def __init__(self, world, **settings):
        world.machine.date = FIRST_DATE_S
        self.machine, self.vitals = FakeMachine(date=FIRST_DATE_S), world.root / "vitals.json"
        self.vitals.write_text('{"battery_v": 12.5}')
        super().__init__(world, vitals=self.vitals, **settings)
        self.station.machine, self.days = self.machine, 0
        (world.root / "stick").mkdir()
        self.add("first.txt", b"An outbox that has never had a file is a problem of its own.")
        self.restart()

    def live(self, days, each_day=lambda: None):
        for _ in range(days):
            self.station.do(self.station.engine.stop)
            self.days += 1
            self.machine.boot, self.machine.uptime_s = f"day {self.days}", 0.0
            self.world.machine.uptime_s += DAY
            self.world.machine.date += DAY
            self.restart(), each_day()
            self.station.parts.take_in_all(self.station.steps)
            self.machine.uptime_s += 2 * HOUR
            self.machine.date += 2 * HOUR
            self.station.do(self.station.engine.checkpoint)

    def report(self, **values):
        self.machine.uptime_s += 1
        self.vitals.write_text(json.dumps(values) + " " * random.randrange(4000))
        self.station.parts.vitals.work(self.station.steps)

    def visit(self):
        self.visit_by_stick()
        return self.seen

    @property
    def seen(self):
        return self.world.gateway.fleet.devices(["logger"])[0]


def kinds(report):
    return {problem["kind"] for problem in report["problems"]} - {"date"}


def test_vitals_range_since_the_last_visit_that_reached_the_gateway(world):
    box = Sleeper(world, vitals_warn=tables.bounds({"battery_v": "<11.8 >15"}))
    for value in (12.6, 11.2, 12.9, 12.4):
        box.live(1, lambda value=value: box.report(battery_v=value))
        (lost := world.root / f"lost-{value}").mkdir()
        carry(box.station, lost)
    report = box.visit()
    assert report["vitals"] == {"battery_v": {"last": 12.4, "min": 11.2, "max": 12.9}}
    assert "battery_v reached 11.2 (<11.8), and was last 12.4" in str(report["problems"])
    assert box.visit()["vitals"] == report["vitals"]  # a second stick, in the same visit
    for value in (12.1, 12.7, 12.3):
        box.live(1, lambda value=value: box.report(battery_v=value))
    world.gateway.crash()
    assert box.visit()["vitals"] == {"battery_v": {"last": 12.3, "min": 12.1, "max": 12.7}}
    assert kinds(box.seen) == set()


@pytest.mark.parametrize("text", ["{", "", "[1]", '{"a": NaN}', '{"a b": 1}', "[" * 9000, None])
def test_a_malformed_or_missing_file_of_vitals_is_a_named_problem(world, text):
    box = Sleeper(world)
    box.live(1)
    box.vitals.unlink() if text is None else box.vitals.write_text(text)
    box.live(2)
    assert kinds(report := box.visit()) == {"vitals"} and "vitals.json" in str(report["problems"])
    box.live(1, lambda: box.report(battery_v=12))
    assert kinds(box.visit()) == set()


def test_a_vital_that_drops_out_of_the_file_is_a_problem(world):
    box = Sleeper(world, vitals_warn=tables.bounds({"battery_v": "<11.8"}))
    box.live(1)
    assert kinds(box.visit()) == set()
    box.live(1, lambda: box.report(box_c=4))
    assert "it reports no battery_v" in str(box.visit()["problems"])


def test_vitals_are_bounded_and_read_as_people_save_them():
    values, fault = parse(json.dumps({f"n{number}": number for number in range(99)}).encode())
    assert len(values) == 16 and "over 16" in fault
    for encoding in ("utf-8-sig", "utf-16"):
        text = '{\r\n"v": 12, "door": true, "at": "noon"}\r\n'
        assert parse(text.encode(encoding)) == ({"v": 12, "door": 1}, "at is not a number")


def test_the_largest_report_still_fits(world):
    long = {f"{n}" * 30: "1d" for n in range(8)}
    many = {"expect_files_every": tables.intervals(long), "outbox_expendable": ("é" * 400,)}
    box = Sleeper(world, outbox_priority=tables.priorities({"é" * 400: "low"}), **many)
    for step in range(9):
        box.report(**{f"{n:032}": (-1) ** step / (step + 1) for n in range(16)})
    assert len(schema.pack(compose(box.station.node.local, 0))) < MAX_CONTENT_BYTES - 100


def test_a_growing_log_does_not_hide_a_dead_microphone(world):
    expected = tables.intervals({"*.wav": "1d", "*.log": "1d"})
    box = Sleeper(world, expect_files_every=expected, outbox_follow=("*.log",))

    def log():
        box.add("a.log", b"awake\n")

    assert box.visit()["last_file_s"] == {"*.wav": None, "*.log": None}
    box.live(10, lambda: (log(), box.add(f"{box.days}.wav", b"an owl")))
    assert kinds(box.visit()) == set()
    box.live(7, lambda: (log(), box.add(f"{box.days}.wav", b"an owl")))
    box.live(3, lambda: (log(), box.add(f"{box.days}.wav", b"")))
    (problem,) = (each for each in box.visit()["problems"] if each["kind"] == "recording")
    assert problem["cause"].startswith("*.wav: no new file")
    assert box.seen["last_file_s"]["*.wav"] == pytest.approx(3.5 * DAY, abs=DAY)


def test_the_gateway_warns_of_a_card_that_will_fill_before_the_next_visit(world, card):
    box = Sleeper(world, min_free_bytes=SPARE_BYTES, expect_visit_every_s=30 * DAY)
    assert box.visit()["full_in_s"] is None
    box.live(10, lambda: box.add(f"{box.days}.wav", content(10_000, box.days)))
    assert kinds(box.visit()) == set()
    box.live(10, lambda: box.add(f"{box.days}.wav", content(50_000, box.days)))
    assert box.visit()["full_in_s"] == pytest.approx(28 * DAY, rel=0.05)
    assert kinds(box.seen) == {"filling"}


def test_an_expected_gap_replaces_the_learned_one_as_soon_as_it_is_ordered(world):
    box = Sleeper(world)
    box.visit(), world.wait(20 * DAY)
    assert box.seen["state"] == "overdue"
    world.gateway.do(world.gateway.fleet.configure, None, {"expect_visit_every": "90d"})
    assert (box.seen["overdue"], box.seen["usual_gap_s"]) == (False, 90 * DAY)


def test_a_wrong_date_is_told_only_if_the_reports_age_cannot_explain_it(world):
    box = Sleeper(world)
    assert box.visit()["date_error_s"] == 0 and box.seen["state"] == "ok"
    box.live(12)
    assert box.visit()["date_error_s"] is None  # the stick may have been 11 days on its way
    box.live(12)
    assert box.visit()["date_error_s"] == pytest.approx(-22 * DAY, abs=HOUR)
    assert "its date is 22d behind" in str(box.seen["problems"])


def test_a_device_that_is_dated_1970_is_a_problem_at_once(world):
    (box := Sleeper(world)).machine.date = 100.0
    assert box.visit()["state"] == "problem" and box.seen["date_error_s"] < -57 * 365 * DAY


def test_discarded_files_are_placed_on_the_gateways_days(world):
    box, made_s = Sleeper(world), []
    box.visit()
    box.live(20, lambda: made_s.append(box.station.node.clock.awake_s() + HOUR))
    for at_s in made_s[2:7] + made_s[12:13]:
        box.station.do(box.station.node.local.recording.note_discard, at_s, 1000)
    first = datetime.date.fromtimestamp(FIRST_DATE_S)
    days = [
        (datetime.date.fromisoformat(s["first"]) - first).days
        for s in box.visit()["discarded_days"]
    ]
    assert days == pytest.approx([3, 4, 5, 6, 7, 13], abs=1)


def test_word_of_the_gateway_keeps_old_files_from_looking_fresh(world):
    box = Sleeper(world)
    (thin := world.root / "thin").mkdir()

    def bring_word():
        carry(world.gateway, thin), carry(box.station, thin, 100_000)

    bring_word(), box.live(10)
    ids = [box.station.send(content(10**6), deadline_s=7 * DAY, drop_late=d) for d in (False, True)]
    box.live(10), bring_word()
    left_s = [box.station.report(each)["remaining_s"] for each in ids]
    assert left_s == pytest.approx([-3 * DAY, 7 * DAY - 20 * HOUR], abs=DAY)
    assert box.machine.date == FIRST_DATE_S + 40 * HOUR


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("outbox_priority", {"*.csv": "URGENT", "a/*.wav": 0.5}),
        ("outbox_expendable", ["*.wav", "[a-c]*.jpg"]),
        ("vitals_warn", {"battery_v": ["< 11.8", ">=15"], "t": "<-5"}),
        ("expect_files_every", {"*.wav": "1d 2h"}),
        ("expect_visit_every", "1w"),
    ],
)
def test_a_setting_as_it_is_shown_reads_back_the_same(tmp_path, key, value):
    config = config_file.from_table({key: value}, "test", tmp_path)
    assert keys.read_remote(key, keys.shown(config)[key]) == getattr(config, keys.KEYS[key][0])


@pytest.mark.parametrize(
    ("key", "written", "said"),
    [
        ("outbox_priority", "urgent", "write it as a table"),
        ("outbox_priority", "*.csv=soon", "a priority is"),
        ("outbox_expendable", "[*.wav]", "single quotes"),
        ("vitals_warn", "battery_v=11.8", "write a condition"),
        ("expect_files_every", "{a.wav = '1d'}", "quotes around a key"),
        ("vitals", "/etc/shadow", "only on the device"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(key, written, said):
    with pytest.raises(PackmuleError, match=said):
        keys.read_remote(key, written)
