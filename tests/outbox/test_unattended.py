"""An outbox that nobody looks after: bad files, wrong settings, years of folders, rare visits."""

import errno
import os

import pytest

from agent.host import disk
from agent.outbox import idleness, scanning
from tests.outbox.test_databases import Writer, rows
from tests.world import HOUR, content

DAY = 24 * HOUR


def told(box):
    """The device's problems, as the gateway shows them after a contact."""
    box.world.wait(HOUR), box.deliver()
    return str(box.world.gateway.fleet.devices(["logger"])[0]["problems"])


def spoil(monkeypatch, bad):
    """Let the inode of this name be unreadable."""
    sort = scanning._sort

    def failing(entry, name, *rest):
        if name == bad:
            raise OSError(errno.EUCLEAN, os.strerror(errno.EUCLEAN))
        return sort(entry, name, *rest)

    monkeypatch.setattr(scanning, "_sort", failing)


def test_one_bad_inode_stops_only_its_own_file(logger, monkeypatch):
    box = logger()
    for number in range(41):
        box.add(f"day/{number}.jpg", content(100, number))
    spoil(monkeypatch, b"day/7.jpg")
    assert box.deliver().keys() == {f"day/{n}.jpg" for n in range(41) if n != 7}
    assert "day/7.jpg: cannot look at it" in told(box)


@pytest.mark.parametrize("bad", [b"day", b"day/a.log", b"day/a.jpg"])
def test_what_cannot_be_looked_at_for_years_is_not_forgotten(logger, world, monkeypatch, bad):
    box = logger(outbox_follow=("*.log",))
    box.add("day/a.log", b"one\n"), box.add("day/a.jpg", b"a fox"), box.deliver()
    with monkeypatch.context() as patch:
        spoil(patch, bad)
        for _ in range(3):
            box.look(), world.wait(500 * DAY)
    box.add("day/a.log", b"two\n")
    assert box.deliver() == {"day/a.log": b"one\ntwo\n", "day/a.jpg": b"a fox"}


@pytest.mark.parametrize("shift_s", [3600, -3600, 5.75 * 3600])
@pytest.mark.parametrize("settings", [{}, {"outbox_delete": True}, {"min_free_bytes": 10**15}])
def test_only_new_files_go_from_a_card_that_is_mounted_in_another_time_zone(
    logger, monkeypatch, shift_s, settings
):
    # On exFAT a file's time of birth moves with its other times.
    monkeypatch.setattr(disk, "birth", lambda fd: f"{os.fstat(fd).st_mtime:.9f}")
    box = logger(outbox_follow=("*.log",), **settings)
    old = [box.add(name, b"old\n") for name in ("0.jpg", "1.jpg", "a.log")]
    assert len(box.look()) == 3
    for path in old:
        os.utime(path, ns=(path.stat().st_mtime_ns + int(shift_s * 10**9),) * 2)
    box.add("new.jpg", b"a fox")
    box.restart()
    assert [item.file.name for item in box.look()] == ["new.jpg"]
    assert sorted(box.deliver()) == ["0.jpg", "1.jpg", "a.log", "new.jpg"]


def test_the_gateway_sees_an_outbox_that_never_gets_a_file(logger):
    box = logger()
    box.look()
    assert not box.problems
    for _ in range(2):  # it is awake for no time at all
        box.restart(), box.look()
    assert "no file has been put in it yet" in box.problems["."]
    assert "no file has been put in it yet" in told(box)
    box.add("owl.wav", b"an owl")
    assert told(box) == "[]"


def test_an_outbox_that_has_been_emptied_is_no_problem(logger):
    box = logger(outbox_delete=True)
    box.add("owl.wav", b"an owl"), box.deliver(), box.look()
    for _ in range(5):
        box.restart()
    assert ([*box.path.iterdir()], told(box)) == ([], "[]")


def test_the_gateway_sees_an_outbox_that_was_renamed(logger):
    box = logger()
    box.add("owl.wav", b"an owl"), box.deliver()
    box.path.rename(box.path.with_name("recordings"))
    assert "cannot read the folder" in told(box)
    for _ in range(2):
        box.restart()
        assert "made it anew" in told(box)


def test_the_gateway_sees_an_outbox_whose_drive_is_not_mounted(logger, monkeypatch):
    box = logger()
    with monkeypatch.context() as patch:
        patch.setattr(idleness.os.path, "ismount", lambda path: True)
        path = box.add("owl.wav", b"an owl")
        box.deliver()
    path.unlink(), box.restart()
    assert "not mounted" in told(box)


@pytest.mark.parametrize("patterns", [{"outbox_include": ("*.flac",)}, {"outbox_exclude": ("2*",)}])
def test_the_gateway_sees_patterns_that_let_no_file_go(logger, patterns):
    box = logger(**patterns)
    box.add("2027/owl.wav", b"an owl")
    assert "let none of them go" in told(box)
    box.add("wren.flac", b"a wren")
    assert told(box) == "[]"


@pytest.mark.parametrize("include", [(), ("*.wav",)])
@pytest.mark.parametrize("sleeps", [False, True])
def test_a_recording_that_was_never_finished_is_told_of_and_then_goes_once(
    logger, world, include, sleeps
):
    box = logger(outbox_include=include, outbox_delete=True)
    box.add("owl.wav.part", b"half an owl"), box.look()
    assert "unfinished file" in told(box) and not box.delivered
    for _ in range(8):
        box.restart() if sleeps else world.wait(4 * HOUR)
        box.deliver()
    assert (box.delivered, told(box)) == ({"owl.wav.part": b"half an owl"}, "[]")
    assert (box.path / "owl.wav.part").exists()


def test_an_unfinished_file_that_still_grows_is_left_alone(logger, world):
    box = logger()
    for _ in range(8):
        box.add("week.csv.part", b"a row\n"), box.restart(), box.look(), world.wait(20 * HOUR)
    assert box.deliver() == {}


@pytest.fixture
def old_folders(logger, world, monkeypatch):
    """An outbox with a folder for each hour. Each scan seems to take a tenth of a second."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(world.machine, "processor_s", lambda: next(ticks) / 10, raising=False)
    box = logger(outbox_follow=("*.log",))
    for hour in range(24 * 20):
        (box.path / f"{hour // 24:02}/{hour % 24:02}").mkdir(parents=True)
    box.add("03/03/old.jpg", b"a hare"), box.add("a.log", b"a long line\n" * 20)
    assert len(box.deliver()) == 2
    return box


@pytest.mark.parametrize("name", ["19/23/new.jpg", "20/00/new.jpg", "new.jpg"])
def test_a_new_file_is_found_without_reading_the_old_folders(old_folders, monkeypatch, name):
    box, read, scandir = old_folders, [], os.scandir
    box.world.wait(60), box.look()
    box.add(name, b"a fox")
    monkeypatch.setattr(os, "scandir", lambda folder: read.append(folder) or scandir(folder))
    assert [item.file.name for item in box.look()] == [name]
    assert len(read) < 40
    assert box.station.node.index.sent.get(b"03/03/old.jpg").gone_at is None


def test_what_changes_in_an_old_folder_is_found_by_the_next_whole_look(old_folders, world):
    box = old_folders
    world.wait(60), box.look()
    box.add("01/01/stray.jpg", b"a fox")
    box.add("a.log", b"last\n").rename(box.path / "02/02/a.log.1")
    box.add("a.log", b"new\n")
    box.look(), world.wait(60)
    assert box.deliver() == {
        "03/03/old.jpg": b"a hare",
        "01/01/stray.jpg": b"a fox",
        "a.log": b"a long line\n" * 20 + b"last\nnew\n",
    }


def test_a_stick_that_is_in_when_the_device_wakes_takes_the_files_that_wait(logger):
    box = logger(outbox_settle_s=5.0)
    box.add("yesterday.jpg", b"a fox")
    box.restart()
    assert box.visit_by_stick() == {"yesterday.jpg": b"a fox"}


def by_stick(box):
    box.visit_by_stick()


def by_link(box):
    with box.world.connect(box.station, box.world.gateway):
        for _ in range(20):
            box.world.wait(1), box.look(), box.world.settle()


@pytest.mark.parametrize("visit", [by_stick, by_link])
def test_a_visit_takes_the_newest_lines_of_a_log(world, logger, visit):
    box = logger(outbox_follow=("*.log",), outbox_follow_interval_s=300.0)
    box.add("river.log", b"first\n")
    assert box.look()
    world.wait(60), box.add("river.log", b"second\n")
    assert not box.look()
    visit(box)
    assert box.delivered == {"river.log": b"first\nsecond\n"}


@pytest.mark.parametrize("visit", [by_stick, by_link])
def test_a_visit_takes_the_newest_rows_of_a_database_that_never_rests(world, logger, visit):
    box = logger(outbox_settle_s=25.0, outbox_follow_interval_s=3600.0)
    with Writer(box.path / "data.db", "WAL") as writer:
        for _ in range(12):
            writer.add(1), box.look(), world.wait(20)
        writer.add(1)
        visit(box)
    assert max(rows(world.inbox / "logger" / name) for name in box.delivered) == 13


def test_a_deleted_file_that_a_power_cut_brings_back_is_not_sent_again(logger, monkeypatch):
    """A deletion lasts only once its folder has been synced."""
    box, synced = logger(outbox_delete=True), set()
    paths = [box.add(name, b"an owl") for name in ("a.wav", "day/b.wav")]
    times = [path.stat().st_mtime_ns for path in paths]
    box.deliver()
    monkeypatch.setattr(disk, "sync_folder", lambda fd: synced.add(os.fstat(fd).st_ino))
    box.look()
    for path, modified_ns in zip(paths, times, strict=True):
        assert not path.exists()
        if path.parent.stat().st_ino not in synced:
            path.write_bytes(b"an owl"), os.utime(path, ns=(modified_ns, modified_ns))
    box.restart()
    assert sorted(box.deliver()) == ["a.wav", "day/b.wav"]
