"""A followed file is known by its content, however it is rotated, compressed or trimmed."""

import bz2
import errno
import gzip
import itertools
import lzma
import os
import random
import shutil
import subprocess
import zipfile

import pytest
import zstandard

from agent.outbox.logs import following
from agent.storage import log_content
from tests.outbox.test_following import DAY, lines, parts
from tests.rig import need

HEADER = b"time,level\n"


@pytest.fixture
def log(logger):
    return logger(outbox_follow=("*.log",))


def zipped(path, data):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.log", data)


def moved(pattern, compress=None):
    """A rotation to the name that the pattern gives for the day."""

    def rotate(path, day):
        (target := path.parent / pattern.format(day)).parent.mkdir(exist_ok=True)
        if compress is None:
            path.rename(target)
        else:
            data = path.read_bytes()
            zipped(target, data) if compress is zipped else target.write_bytes(compress(data))
            path.unlink()

    return rotate


def copied(pattern):
    def rotate(path, day):
        shutil.copy(path, path.parent / pattern.format(day))
        os.truncate(path, 0)

    return rotate


ROTATIONS = {
    "another folder": moved("old/a.log-2026050{}"),
    "another folder and name": moved("2026/day-{}.txt"),
    "the same name in another folder": moved("{}/a.log"),
    "a followed name": moved("2026-05-0{}.log"),
    "counting upwards": moved("a.{}.log"),
    "copied to any name": copied("copy of day {}"),
    "copied to a followed name": copied("2026-05-0{}.log"),
    "gzip": moved("old/{}.gz", gzip.compress),
    "bzip2": moved("a.log-2026050{}.bz2", bz2.compress),
    "xz": moved("a.log-2026050{}.xz", lzma.compress),
    "zstd": moved("old/a.log-2026050{}.zst", zstandard.compress),
    "zip": moved("a.2026-05-0{}.log.zip", zipped),
}


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("how", ROTATIONS)
def test_each_line_arrives_once_wherever_its_file_is_rotated_to(log, how, restarts):
    for day in range(4):
        log.add("a.log", lines(100 * day, 100 * day + 60)), log.look()
        ROTATIONS[how](log.add("a.log", lines(100 * day + 60, 100 * day + 100)), day)
        if restarts:
            log.restart()
    assert (log.deliver(), log.problems) == ({"a.log": lines(0, 400)}, {})


@pytest.mark.parametrize("include", [(), ("*.log",)])
@pytest.mark.parametrize("options", ["", "compress", "compress\ndelaycompress", "copytruncate"])
def test_logrotate_with_a_folder_for_old_logs(logger, tmp_path, options, include):
    log = logger(outbox_follow=("logs/*.log",), outbox_include=include)
    (log.path / "old").mkdir()
    rules = f"{log.path}/logs/a.log {{\nrotate 9\nolddir {log.path}/old\n{options}\n}}\n"
    (tmp_path / "rules").write_text(rules)
    for day in range(5):
        log.add("logs/a.log", lines(100 * day, 100 * day + 60))
        if day not in (2, 3):  # two generations come and go unseen
            log.look()
        log.add("logs/a.log", lines(100 * day + 60, 100 * day + 100))
        command = need("logrotate"), "--force", "--state", tmp_path / "state", tmp_path / "rules"
        subprocess.run(command, check=True)
    assert log.deliver() == {"logs/a.log": lines(0, 500)}


@pytest.mark.parametrize(
    "names",
    [
        ("a.log.10", "a.log.9", "a.log.1"),
        ("a.log-20261231", "a.log-20270101", "a.log-20270102"),
        ("a.log-261130", "a.log-261231", "a.log-270101"),
        ("a.log-31.12.2026", "a.log-02.01.2027", "a.log-01.02.2027"),
        ("a.log-20122026", "a.log-01012027", "a.log-02012027"),
        ("a.log.12-31-2026", "a.log.01-02-2027", "a.log.02-01-2027"),
    ],
)
def test_rotated_files_are_put_in_order_by_their_names_and_not_their_dates(log, names):
    for number, name in enumerate(names):
        os.utime(log.add(name, lines(number, number + 1)), (10**9 - number,) * 2)
    log.add("a.log", lines(3, 4))
    assert log.deliver() == {"a.log": lines(0, 4)}


def test_tomorrows_log_is_not_taken_for_one_of_yesterday_that_had_only_its_header(log):
    header = b"a long header, " * 20 + b"\n"
    path = log.add("monday.log", header)
    log.look(), log.restart(), path.unlink()
    log.add("tuesday.log", header + b"1\n")
    assert log.deliver() == {"monday.log": header, "tuesday.log": header + b"1\n"}


@pytest.mark.parametrize("way_out", [lambda path, _: path.unlink(), moved("../elsewhere/a.log")])
def test_the_last_lines_of_a_log_that_leaves_the_outbox_still_arrive(log, way_out):
    parts(log, lines(0, 10))
    way_out(log.add("a.log", lines(10, 20)), 0)
    log.add("a.log", lines(20, 30))
    assert (log.deliver(), log.problems) == ({"a.log": lines(0, 30)}, {})


def test_lines_that_wait_for_their_interval_survive_a_truncation(logger, world):
    log = logger(outbox_follow=("*.log",), outbox_follow_interval_s=300.0)
    assert len(parts(log, lines(0, 10), lines(10, 20))) == 1
    (log.path / "a.log").write_bytes(lines(20, 30))
    log.look(), log.restart()
    assert log.deliver() == {"a.log": lines(0, 30)}


@pytest.mark.parametrize("header", [b"", HEADER])
@pytest.mark.parametrize("kept", [5, 500])
@pytest.mark.parametrize("by_rename", [False, True])
def test_a_log_that_keeps_its_newest_lines_sends_each_once(logger, world, kept, header, by_rename):
    log = logger(outbox_follow=("*.log",), outbox_follow_interval_s=300.0)
    for end in range(kept, kept + 16, 2):
        target = log.path / ("a.log.tmp" if by_rename else "a.log")
        target.write_bytes(header + lines(end - kept, end))
        target.rename(log.path / "a.log")
        log.look()
        if end == kept + 6:
            world.wait(300), log.look(), log.restart()
    world.wait(300)
    assert (log.deliver(), log.problems) == ({"a.log": header + lines(0, kept + 14)}, {})


def test_a_log_that_is_trimmed_twice_with_no_new_line_between_goes_on(log):
    parts(log, lines(0, 500))
    for first, end in ((490, 500), (495, 510)):
        (log.path / "a.log").write_bytes(lines(first, end))
        log.look()
    assert (log.deliver(), log.problems) == ({"a.log": lines(0, 510)}, {})


def test_a_log_that_is_caught_half_rewritten_repeats_no_line(logger, world):
    log = logger(outbox_follow=("*.log",), outbox_settle_s=5.0)
    path = log.add("a.log", lines(0, 500))
    log.look(), world.wait(60)
    path.write_bytes(lines(10, 200))
    log.look(), world.wait(1)
    log.add("a.log", lines(200, 510))
    assert log.deliver() == {"a.log": lines(0, 510)}


def test_a_trimmed_log_goes_from_a_full_card_as_long_as_it_has_the_lines(logger):
    log = logger(outbox_follow=("*.log",), min_free_bytes=10**15)
    parts(log, lines(0, 300)), log.deliver()
    parts(log, lines(300, 400))
    (log.path / "a.log").write_bytes(lines(250, 420))
    assert log.deliver() == {"a.log": lines(0, 420)}


@pytest.mark.parametrize(
    "rewrite",
    [lambda n: lines(n, n + 3)[::-1] + b"\n", lambda n: b"[\n" + lines(0, 200 + n) + b"]\n"],
    ids=["replaced", "with a footer"],
)
def test_the_gateway_is_told_of_a_log_that_does_not_just_grow(log, world, rewrite):
    def told():
        log.deliver(), world.wait(DAY), log.deliver()
        return "rewritten" in str(world.gateway.fleet.devices(["logger"])[0]["problems"])

    for number in range(2):
        (log.path / "a.log").write_bytes(rewrite(number))
        log.look()
    log.restart()
    assert told() and log.delivered == {"a.log": rewrite(0) + rewrite(1)}
    log.add("a.log", b"more\n"), world.wait(7 * DAY)
    assert not told()


@pytest.mark.parametrize("end", [b"\x03", b";"])
def test_records_with_no_line_feed_arrive_while_their_file_is_open(log, world, end):
    with (log.path / "a.log").open("wb", buffering=0) as file:
        for number in range(3):
            file.write(b"record %d%s" % (number, end))
            log.look(), world.wait(15)
        assert log.deliver() == {"a.log": b"".join(b"record %d%s" % (n, end) for n in range(3))}


def test_a_last_line_with_no_end_arrives_from_a_device_that_is_awake_for_a_minute(logger, world):
    log = logger(outbox_follow=("*.log",), outbox_follow_interval_s=300.0)
    with (log.path / "a.log").open("wb", buffering=0) as file:
        file.write(b"one\ntwo")
        log.look(), log.restart(), log.look(), world.wait(30)
        assert log.deliver() == {"a.log": b"one\ntwo"}


def test_an_archive_that_only_has_a_rotated_logs_name_goes_as_it_is(log):
    log.add("a.log", b"line\n"), log.add("a.log.1.gz", broken := gzip.compress(lines(0, 999))[:-99])
    log.look()
    assert log.deliver() == {"a.log": b"line\n", "a.log.1.gz": broken}


def test_years_of_rotated_files_do_not_make_the_record_grow(logger, world, monkeypatch):
    monkeypatch.setattr(following, "_MOST_DATED", 4)
    log, sizes = logger(outbox_follow=("*.log",), outbox_delete=True), []
    for day in range(30):
        (item,) = parts(log, lines(10 * day, 10 * day + 10))
        sizes.append(len(log.station.node.index.facts.get_raw(item.own.cursor)))
        (log.path / "a.log").rename(log.path / f"a.log-{20270100 + day}")
        log.deliver()
    log.restart()
    assert log.deliver() == {"a.log": lines(0, 300)} and sizes[-1] < 1.1 * sizes[10]
    assert len([*log.path.iterdir()]) == 30


@pytest.mark.parametrize("seed", range(12))
def test_no_mix_of_rotations_restarts_and_bad_reads_muddles_a_log(logger, world, monkeypatch, seed):
    chance, pread, end = random.Random(seed), os.pread, 0
    log = logger(outbox_follow=("*.log",), outbox_follow_interval_s=chance.choice([0.0, 300.0]))
    rotate, days = ROTATIONS[chance.choice(sorted(ROTATIONS))], itertools.count()

    def failing(*arguments):
        if chance.random() < 0.2:
            raise OSError(errno.EIO, "Input/output error")
        return pread(*arguments)

    def look(reads_well=True):
        with monkeypatch.context() as patch:
            patch.setattr(log_content.os, "pread", pread if reads_well else failing)
            log.look()

    for _ in range(9):
        log.add("a.log", lines(end, end := end + 40))
        look(reads_well=False), world.wait(300), look()
        path = log.add("a.log", lines(end, end := end + chance.randrange(9)))
        if chance.random() < 0.6:
            rotate(path, next(days))
        chance.choice([log.restart, log.lose_index, log.deliver, look])()
    world.wait(300), log.deliver(), world.wait(300)
    assert log.deliver() == {"a.log": lines(0, end)}


def copy_and_truncate(path):
    for number in reversed(range(1, 9)):
        if (older := path.with_name(f"a.log.{number}")).exists():
            older.rename(path.with_name(f"a.log.{number + 1}"))
    copied("a.log.{}")(path, 1)


@pytest.mark.parametrize(
    "generations",
    [
        [HEADER + lines(10 * day, 10 * day + 10) for day in range(3)],
        [HEADER, HEADER, HEADER + lines(0, 10)],
        [b"ok\n" * count for count in (20, 30, 40)],
        [b"ok\n" * count for count in (2000, 3000, 4000)],
    ],
    ids=["one header", "only headers", "a few lines alike", "many lines alike"],
)
def test_files_that_begin_alike_are_rotated_while_the_daemon_is_off(log, generations):
    first, *later = generations
    seen = HEADER if first.startswith(HEADER) else first[: len(first) // 2]
    parts(log, seen)
    path = log.add("a.log", first.removeprefix(seen))
    for generation in later:
        copy_and_truncate(path), log.add("a.log", generation)
    log.restart()
    assert (log.deliver(), log.problems) == ({"a.log": b"".join(generations)}, {})


def test_two_logs_of_one_name_each_have_a_folder_for_old_logs(log):
    for place in ("north", "south"):
        log.add(f"{place}/old/a.log.1", f"{place} 1\n".encode())
        log.add(f"{place}/a.log", f"{place} 2\n".encode())
    assert log.deliver() == {
        "north/a.log": b"north 1\nnorth 2\n",
        "south/a.log": b"south 1\nsouth 2\n",
    }


def test_a_log_does_not_claim_the_rotated_files_of_its_namesake_in_a_folder_below(log):
    log.add("a.log", b"top\n"), log.add("south/a.log.1", b"south\n")
    assert log.deliver() == {"a.log": b"top\n", "south/a.log.1": b"south\n"}


@pytest.mark.parametrize("name", ["a.log.1", "old/a.log.1"])
def test_a_rotated_file_that_cannot_be_read_is_a_problem(log, world, monkeypatch, name):
    parts(log, lines(0, 100))
    (path := log.add("a.log", lines(100, 200))).rename(rotated := log.add(name, b""))
    path.write_bytes(lines(200, 300))
    pread, inode = os.pread, rotated.stat().st_ino

    def failing(fd, *more):
        if os.fstat(fd).st_ino == inode:
            raise OSError(errno.EIO, "Input/output error")
        return pread(fd, *more)

    monkeypatch.setattr(log_content.os, "pread", failing)
    log.restart()
    for _ in range(3):
        log.look(), world.wait(60)
        assert "Input/output error" in log.problems[name]
