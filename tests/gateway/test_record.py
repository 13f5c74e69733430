"""The record of deliveries, the evidence for "on time", and the runs of the hook that are owed."""

import csv
import dataclasses
import hashlib
import io
import json
from pathlib import Path

import pytest

from agent.base.errors import PackmuleError
from agent.host import programs
from agent.inbox import listing, names
from agent.storage.index import history
from agent.storage.index.deliveries import Search
from tests.carrier.rounds import carry, hand_in, take
from tests.daemons import eventually, fail, packmule, succeed
from tests.faults.scenes import status
from tests.outbox.conftest import Logger
from tests.world import HOUR, content


@pytest.fixture
def usual_policy():
    return "adaptive"


def listed(station, **wanted):
    return listing.deliveries(station.node.local, Search(oldest_first=True, **wanted))


def deliver(world, camera, *files):
    for name, data in files:
        camera.send(data, name)
        world.meet(camera, world.gateway)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def test_the_record_outlasts_the_history_and_is_searched_by_any_part_of_a_name(world, monkeypatch):
    monkeypatch.setattr(history, "_KEPT", 2)
    camera, other = world.device("camera"), world.device("other")
    deliver(
        world, camera, ("night/Fu\u0308chse[1].JPG", b"1"), ("owl.txt", b"2"), ("owl.txt", b"3")
    )
    world.machine.date = HOUR
    deliver(world, other, ("owl.txt", b"4"))
    for wanted, expected in (
        ({"name": "FÜCHSE["}, b"1"),
        ({"name": "*[1].jp?"}, b"1"),
        ({"name": "owl (2)"}, b"3"),
        ({"name": "camera/owl"}, b"23"),
        ({"name": "%"}, b""),
        ({"device": "OTHER"}, b"4"),
        ({"since_s": 60}, b"4"),
        ({"after": 1, "limit": 2}, b"23"),
    ):
        assert (
            b"".join(Path(r["path"]).read_bytes() for r in listed(world.gateway, **wanted))
            == expected
        )


@pytest.mark.parametrize("damage", ["an earlier release", "a torn page"])
def test_the_record_is_made_whole_from_what_is_left(world, damage):
    deliver(world, world.device("camera"), *((f"{n}.txt", b"x") for n in range(3)))
    gateway, before = world.gateway, listed(world.gateway)
    if damage == "an earlier release":
        gateway.do(gateway.node.index.db.execute, "DELETE FROM deliveries")
    else:
        gateway.do(gateway.node.index.db.execute, "DELETE FROM history")
    gateway.node.store.close()
    if damage == "a torn page":
        with gateway.folder.index.open("r+b") as file:
            file.write(bytes(4096))
    gateway.start()
    assert listed(gateway) == before


def test_a_log_is_listed_once_with_the_checksum_of_its_whole_file(world):
    logger = Logger(world, outbox_follow=("*.log",))
    for line in (b"one\n", b"two\n", b"three\n"):
        logger.add("a.log", line)
        logger.deliver()
        if line == b"two\n":
            world.gateway.crash()
    (whole,) = listed(world.gateway, whole_logs=True)
    assert (whole["size"], whole["sha256"]) == (14, sha256(b"one\ntwo\nthree\n"))
    assert [row["offset"] for row in listed(world.gateway)] == [0, 4, 8]


def test_a_log_that_was_edited_in_the_inbox_gets_no_checksum_of_the_edit(world):
    logger = Logger(world, outbox_follow=("*.log",))
    logger.add("a.log", b"line\n" * 2000)
    logger.deliver()
    with (world.inbox / "logger/a.log").open("r+b") as file:
        file.write(b"LINE")
    logger.add("a.log", b"more\n")
    logger.deliver()
    sums = [row["sha256"] for row in listed(world.gateway, whole_logs=True)]
    assert sums == [sha256(b"line\n" * 2000), sha256(b"more\n")]


def test_a_key_never_changes_and_never_leads_upward():
    report = {"sender": "cam", "id": "3f9a1c22e07d45b1" * 2, "name": "../a//b.tar.gz"}
    assert names.unique_key(report) == "cam/a/b.3f9a1c22e07d45b1.tar.gz"
    part = report | {"name": "x" * 900 + ".log", "log": "0123456789abcdef", "log_offset": 42}
    assert names.unique_key(part).endswith("x.01234567-000000000042-3f9a1c22e07d45b1.log")
    assert len(names.unique_key(part)) == len("cam/") + 255


@pytest.mark.parametrize(
    ("way", "is_synchronised", "away_s", "timing"),
    [
        ("relay", False, 5, "on_time"),
        ("relay", False, 500, "late"),
        ("stick", False, 500, "unknown"),
        ("stick", True, 500, "late"),
        ("stick", True, 5, "on_time"),
        ("sleeping relay", False, 500, "unknown"),
        ("sleeping relay", True, 5, "on_time"),
        ("sleeping camera", False, 500, "unknown"),
    ],
)
def test_on_time_is_said_only_where_all_the_time_was_counted(
    world, way, is_synchronised, away_s, timing
):
    machine = world.machine
    machine.synchronised, machine.date = is_synchronised, 1.8e9
    camera, relay = world.device("camera"), world.relay("relay")
    item, pack = camera.send(b"owl", deadline_s=300), None
    if way == "stick":
        pack = take(camera)
    elif way != "sleeping camera":
        world.meet(camera, relay, duration_s=1)
    machine.date += away_s
    if way.startswith("sleeping"):
        machine.boot = "second"
        (relay if way.endswith("relay") else camera).crash()
    else:
        machine.uptime_s += away_s
    if pack:
        hand_in(world.gateway, pack)
    else:
        world.meet(camera if way.endswith("camera") else relay, world.gateway)
    assert [row["timing"] for row in listed(world.gateway)] == [timing]
    world.wait(HOUR)
    world.meet(camera, world.gateway)
    assert camera.report(item)["timing"] == timing


@pytest.mark.parametrize("files", [1, 40])
def test_late_files_that_have_arrived_are_not_said_to_be_still_out(world, tmp_path, files):
    camera = world.device("camera")
    for number in range(files):
        camera.send(content(40_000, number), f"{number}.jpg", deadline_s=60)
    world.wait(HOUR)
    (stick := tmp_path / "stick").mkdir()
    for station in (camera, world.gateway):
        carry(station, stick)
    (report,) = world.gateway.fleet.devices()
    assert (report["states"], report["late_items"], report["arrived_items"]) == (["ok"], 0, files)


class Bucket:
    """A hook that uploads what it is given, and then deletes the file."""

    def __init__(self, world, monkeypatch, **settings):
        self.objects, self.is_down, self.gateway, self.runs = {}, False, world.gateway, 0
        self.deletes, hook = True, ("true", "{path}", "{part}", "{key}")
        world.gateway.config = dataclasses.replace(world.gateway.config, hook=hook, **settings)
        world.gateway.crash()
        monkeypatch.setattr(programs, "run", self._run)

    def _run(self, command, _timeout_s, _check, given, _said):
        _, path, part, key = command
        event, self.runs = json.load(given), self.runs + 1
        if self.is_down or not Path(part).exists():
            return 1
        data, start = Path(part).read_bytes(), event["offset"] or 0
        assert Path(path).read_bytes()[start : start + event["size"]] == data
        assert self.objects.setdefault(key, data) == data
        if self.deletes:
            Path(path).unlink()
        return 0

    def work(self):
        self.gateway.parts.hooks.work(self.gateway.steps)
        return [row["hook"] for row in listed(self.gateway)]


def test_a_hook_that_deletes_gets_each_version_and_each_part_once(world, monkeypatch):
    bucket, logger = Bucket(world, monkeypatch), Logger(world, outbox_follow=("*.log",))
    for number in range(5):
        logger.add("a.log", b"%d\n" % number)
        logger.station.send(b"owl %d" % number, "owl.txt")
        logger.deliver()
        if number in (0, 3, 4):
            bucket.work()
    stored = [data for _, data in sorted(bucket.objects.items())]
    assert b"".join(stored[:5]) == b"0\n1\n2\n3\n4\n"
    assert sorted(stored[5:]) == [b"owl %d" % number for number in range(5)]
    assert not [*world.inbox.rglob(".spare-*"), *world.delivered()]


def test_a_hook_is_tried_for_as_long_as_it_takes_and_gets_the_file_that_it_is_owed(
    world, monkeypatch
):
    bucket, camera = Bucket(world, monkeypatch), world.device("camera")
    bucket.is_down = True
    for data in (b"first", b"other"):
        deliver(world, camera, ("owl.txt", data))
        if data == b"first":
            (world.inbox / "camera/owl.txt").unlink()
    for _ in range(100):
        world.wait(HOUR)
        assert bucket.work() == ["failed"] * 2
    world.gateway.crash()
    (problem,) = status(world.gateway)["problems"]
    assert problem["cause"].startswith("owl.txt (and 1 more): the hook failed")
    bucket.is_down = False
    world.wait(HOUR)
    assert bucket.work() == ["ok"] * 2
    assert sorted(bucket.objects.values()) == [b"first", b"other"]
    assert status(world.gateway)["problems"] == []


def test_a_run_that_was_given_up_is_a_problem_until_it_is_retried_or_skipped(world, monkeypatch):
    bucket, gateway = Bucket(world, monkeypatch, hook_attempts=1), world.gateway
    deliver(world, world.device("camera"), ("a", b"1"), ("b", b"2"))
    bucket.is_down = True
    bucket.work()
    bucket.is_down = False
    gateway.crash()
    gateway.deliver()  # this sweeps the spares
    (world.inbox / "camera/b").unlink()
    world.wait(HOUR)
    assert bucket.work() == ["failed"] * 2
    assert gateway.parts.hooks.skip(gateway.steps, [listed(gateway)[0]["id"][:8].upper()]) == 1
    assert gateway.parts.hooks.retry(gateway.steps, None) == 1
    assert status(gateway)["problems"]
    assert (bucket.work(), status(gateway)["problems"]) == (["skipped", "ok"], [])
    with pytest.raises(PackmuleError, match="no delivery has the id 'zz'"):
        gateway.parts.hooks.retry(gateway.steps, ["zz"])


def test_a_logs_row_stands_for_all_its_parts(world, monkeypatch):
    bucket, logger = Bucket(world, monkeypatch), Logger(world, outbox_follow=("*.log",))
    gateway, bucket.deletes = world.gateway, False
    for line in (b"1\n", b"2\n", b"3\n"):
        logger.add("a.log", line)
        logger.deliver()
    gateway.parts.hooks.skip(gateway.steps, [listed(gateway)[0]["id"]])
    assert bucket.work() == ["skipped", "ok", "ok"]
    (row,) = listed(gateway, whole_logs=True)
    assert row["hook"] == "skipped"
    bucket.objects.clear()
    assert gateway.parts.hooks.retry(gateway.steps, [row["id"]]) == 3
    assert bucket.work() == ["ok"] * 3
    assert b"".join(data for _, data in sorted(bucket.objects.items())) == b"1\n2\n3\n"


def test_a_run_that_has_ended_is_not_made_again_without_its_file(world, monkeypatch):
    bucket, gateway = Bucket(world, monkeypatch), world.gateway
    deliver(world, world.device("camera"), ("a", b"1"))
    bucket.work()
    with pytest.raises(PackmuleError, match="camera/a is no longer in the inbox as it arrived"):
        gateway.parts.hooks.retry(gateway.steps, [listed(gateway)[0]["id"]])
    assert bucket.work() == ["ok"]


@pytest.mark.parametrize("change", ["hook", "inbox"])
def test_a_run_that_is_owed_outlasts_a_change_of_settings(world, monkeypatch, tmp_path, change):
    bucket, gateway = Bucket(world, monkeypatch), world.gateway
    deliver(world, world.device("camera"), ("a", b"1"))
    (world.inbox / "camera/a").unlink()
    if change == "hook":
        usual, gateway.config = gateway.config, dataclasses.replace(gateway.config, hook=())
        gateway.crash()
        assert bucket.work() == ["pending"]
        assert "no hook is set" in status(gateway)["problems"][0]["cause"]
        gateway.config = usual
    else:
        gateway.config = dataclasses.replace(gateway.config, inbox=tmp_path / "another")
    gateway.crash()
    world.wait(HOUR)
    assert (bucket.work(), list(bucket.objects.values())) == (["ok"], [b"1"])
    assert not list(world.inbox.rglob(".spare-*"))


def test_a_run_that_the_index_has_lost_from_its_queue_is_still_made(world, monkeypatch):
    bucket, gateway = Bucket(world, monkeypatch), world.gateway
    deliver(world, world.device("camera"), ("a", b"1"))
    gateway.do(gateway.node.index.db.execute, "DELETE FROM events")
    gateway.crash()
    gateway.deliver()
    (world.inbox / "camera/a").unlink()
    assert bucket.work() == ["ok"]


def test_the_command_lists_exports_and_verifies(daemons):
    gateway, inbox = daemons.gateway.start(), daemons.inbox
    assert succeed("deliveries", *gateway.state) == "Nothing has arrived.\n"
    (cam := daemons.device("cam")).folder.config.write_text('outbox = "out"\noutbox_follow = ["*"]')
    (cam.folder.path / "out").mkdir()
    (cam.folder.path / "out/a.log").write_text("one\n")
    cam.start("--peer", gateway.address)
    odd = ["=1+1", "007", 'a,"b";@c', "\x1b[2J"]
    for name in (*odd, "gone", "edited"):
        cam.send(name, name.encode())
    eventually(lambda: cam.states() == ["delivered"] * 7)
    assert "7 of 7 files are as" in succeed("deliveries", "--verify", *gateway.state)
    assert "\x1b" not in (table := succeed("deliveries", "--since", "1h", *gateway.state))
    assert f"{sha256(b'007')}  cam/007\n" in table
    (inbox / "cam/gone").unlink()
    (inbox / "cam/edited").write_text("EDITED")
    (inbox / "cam/a.log").write_text("one\nstray\n")
    done = packmule("deliveries", "--verify", "--csv", *gateway.state)
    checks = {row["name"]: row["check"] for row in csv.DictReader(io.StringIO(done.stdout))}
    as_text = ["'=1+1", "'007", 'a,"b";\'@c', r"\x1b[2J"]
    faults = {"gone": "missing", "edited": "altered", "a.log": "altered"}
    assert (done.returncode, checks) == (1, dict.fromkeys(as_text, "ok") | faults)
    assert [row["name"] for row in gateway.json("deliveries", "=")["deliveries"]] == ["=1+1"]
    assert "did you mean 'cam'" in fail("deliveries", "--device", "cma", *gateway.state)
    assert "'2026' is not a time" in fail("deliveries", "--since", "2026", *gateway.state)
    assert "no hook is set" in fail("hook", "retry", "--failed", *gateway.state)
