"""Files that grow."""

import gzip
import os
import random
import shutil

import pytest

from agent.host import disk
from agent.inbox import appending
from agent.outbox.logs import following, reader
from tests.daemons import eventually
from tests.engine.test_power_cuts import Platters
from tests.gateway.test_collector import PowerCut
from tests.outbox.test_outbox import Box
from tests.world import content

DAY = 86400.0


@pytest.fixture
def log(logger):
    return logger(outbox_follow=("*.log",), outbox_delete=True)


def lines(first, end):
    return b"".join(b"line %d\n" % number for number in range(first, end))


def parts(log, *pieces):
    return [item for piece in pieces if log.add("a.log", piece) for item in log.look()]


def test_a_file_that_never_rests_arrives_if_followed_and_is_otherwise_a_problem(daemons):
    """Field case 25."""
    settings = 'outbox_follow = "*.LOG"\noutbox_follow_interval = "100ms"'
    box, arrived = Box(daemons, settings, settle_s=1).start(True), daemons.inbox / "bus/a.log"
    with (box.path / "a.log").open("ab", buffering=0) as held:

        def write():
            held.write(b"line\n")
            with (box.path / "b.csv").open("a") as other:
                other.write("line\n")
            return "outbox_follow" in box.problems().get("b.csv", "")

        eventually(write)
        eventually(lambda: arrived.exists() and arrived.stat().st_size == held.tell())
    assert arrived.read_bytes() == (box.path / "a.log").read_bytes()


def test_only_the_new_lines_of_a_large_table_go(log, monkeypatch):
    """Field case 26."""
    monkeypatch.setattr(reader, "PART_BYTES", 200_000)
    sent = parts(log, lines(0, 50_000), *(lines(n, n + 1) for n in range(4)))
    whole = (log.path / "a.log").read_bytes()
    assert sum(item.file.size_bytes for item in sent) == len(whole)
    assert log.deliver() == log.deliver() == {"a.log": whole}
    assert (log.path / "a.log").exists()


def test_half_a_line_waits_but_other_data_does_not(log, monkeypatch):
    log.add("a.log", b"one\ntw"), log.add("b.log", b"\0one\ntw")
    assert log.deliver() == {"a.log": b"one\n", "b.log": b"\0one\ntw"}
    log.add("a.log", b"o\nend")
    log.restart()
    assert log.deliver()["a.log"] == b"one\ntwo\n"
    monkeypatch.setattr(reader, "_UNENDED_S", 0)
    assert log.deliver()["a.log"] == b"one\ntwo\nend"


def test_parts_go_at_most_once_an_interval(logger):
    log = logger(outbox_follow=("*.log",), outbox_follow_interval_s=3600)
    assert len(parts(log, b"1\n", b"2\n", b"3\n")) == 1


def test_parts_go_less_often_while_they_pile_up(logger, monkeypatch):
    log = logger(outbox_follow=("*.log",), outbox_follow_interval_s=900)
    monkeypatch.setattr(following, "_PILE", 2)
    sent = []
    for quarter in range(20):
        log.world.machine.uptime_s = 900.0 * quarter
        sent += [quarter for _ in parts(log, lines(quarter, quarter + 1))]
    assert sent == [0, 1, 3, 5, 9, 13, 17]
    log.world.wait(3600)
    assert log.deliver() == {"a.log": lines(0, 20)}


def renamed(path, number):
    for old in range(number, 0, -1):
        os.rename(f"{path}.{old}", f"{path}.{old + 1}")
    os.rename(path, f"{path}.1")


def dated(path, number):
    path.rename(path.with_name(f"a-2026-05-{number:02}.log"))


def copied_and_truncated(path, number):
    shutil.copy(path, f"{path}-2026050{number}")
    os.truncate(path, 0)


def compressed(path, number):
    for old in range(number, 0, -1):
        os.rename(f"{path}.{old}.gz", f"{path}.{old + 1}.gz")
    path.with_name("a.log.1.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


@pytest.mark.parametrize("rotate", [renamed, dated, copied_and_truncated, compressed])
def test_rotation_loses_no_line_and_repeats_none(log, rotate):
    for number in range(4):
        log.add("a.log", lines(30 * number, 30 * number + 20))
        if rotate is dated or number != 2:  # one generation comes and goes unseen
            log.look()
        rotate(log.add("a.log", lines(30 * number + 20, 30 * number + 30)), number)
        if number == 1:
            log.restart()
    assert log.deliver() == {"a.log": lines(0, 120)}


def test_a_slow_copy_before_the_truncation_repeats_no_line(log):
    path = log.add("a.log", lines(0, 1000))
    log.look()
    log.add("a.log.1", lines(0, 600)), log.look()
    log.add("a.log", lines(1000, 1010)), log.add("a.log.1", lines(600, 1010)), log.look()
    os.truncate(path, 0)
    log.add("a.log", lines(1010, 1020))
    assert log.deliver() == {"a.log": lines(0, 1020)}


@pytest.mark.parametrize("restart", [False, True])
def test_a_copy_with_no_truncation_holds_up_the_log_only_for_a_while(log, monkeypatch, restart):
    log.add("a.log", b"header\n"), log.look()
    log.add("a.log.1", b"header\n"), log.add("a.log", b"one\n")
    assert not log.look()
    log.restart() if restart else monkeypatch.setattr(reader, "_TRUNCATION_S", 0)
    assert log.deliver()["a.log"].endswith(b"one\n")


def test_a_power_cut_takes_from_a_log_no_line_that_was_sent(log, monkeypatch):
    path = log.add("a.log", lines(0, 10))
    with Platters() as platters:
        monkeypatch.setattr(disk, "sync", platters.sync)
        disk.sync_path(path), disk.sync_path(log.path)
        log.add("a.log", lines(10, 20)), log.look()
        platters.lose_power(log.path)
        log.restart()
        log.add("a.log", lines(20, 30))
        assert log.deliver() == {"a.log": lines(0, 30)}


def test_a_log_that_is_truncated_under_a_writer_that_keeps_its_place(log):
    with (log.path / "a.log").open("wb", buffering=0) as file:
        file.write(lines(0, 10))
        log.look()
        os.truncate(file.name, 0)
        file.write(lines(10, 20))
        assert log.deliver() == {"a.log": lines(0, 20)}


def test_logs_with_like_names_and_one_header_stay_apart(log):
    log.add("a.log", b"header\n")
    log.look()
    log.add("a-2.log", b"header\ntwo\n"), log.add("a.log", b"one\n")
    assert log.deliver() == {"a.log": b"header\none\n", "a-2.log": b"header\ntwo\n"}


def hold_back(log, items):
    """The device offers no item that is in the set that this gives."""
    local, held = log.station.node.local, {item.id for item in items}
    may_go = local.may_go
    local.may_go = lambda item, peer: item.id not in held and may_go(item, peer)
    return held


def test_parts_that_come_in_any_order_make_one_file(log, world):
    sent = parts(log, *(lines(n, n + 1) for n in range(6)))
    random.Random(1).shuffle(sent)
    held = hold_back(log, sent)
    for item in sent:
        held.remove(item.id)
        assert lines(0, 6).startswith(log.deliver().get("a.log", b""))
        world.gateway.crash()
    assert log.deliver() == {"a.log": lines(0, 6)}
    assert sorted(world.gateway.report(i.id)["offset"] for i in sent) == [0, 7, 14, 21, 28, 35]


def test_later_parts_wait_for_one_that_takes_more_than_a_round_of_a_year(log, world):
    _, slow, third, _ = parts(log, b"1\n", b"2\n", b"3\n", b"4\n")
    held = hold_back(log, [slow])
    log.deliver()
    world.wait(400 * DAY)
    assert log.deliver() == {"a.log": b"1\n"}
    assert "the part before it" in world.gateway.report(third.id)["problem"]
    held.clear()
    assert log.deliver() == {"a.log": b"1\n2\n3\n4\n"}


def test_a_part_that_comes_after_the_gateway_has_given_up_lands_beside_the_log(log, world):
    _, slow, _, _ = parts(log, b"1\n", b"2\n", b"3\n", b"4\n")
    held = hold_back(log, [slow])
    log.deliver()
    world.wait(4 * 366 * DAY)
    assert log.deliver() == {"a.log": b"1\n", "a (2).log": b"3\n4\n"}
    held.clear()
    assert sorted(log.deliver().values()) == [b"1\n", b"2\n", b"3\n4\n"]


def test_a_cancelled_part_is_not_waited_for_long(log, world):
    _, second, _ = parts(log, b"1\n", b"2\n", b"3\n")
    log.station.do(log.station.commands.cancel, second.id.hex())
    log.deliver()
    world.wait(appending.LOOK_S)
    assert log.deliver() == {"a.log": b"1\n", "a (2).log": b"3\n"}


def test_a_log_with_a_damaged_part_goes_anew(log):
    first, _ = parts(log, b"1\n", b"2\n")
    log.station.node.store.payloads.path(first.id).write_bytes(content(100))
    log.deliver()
    assert log.deliver() == {"a.log": b"1\n2\n"}


@pytest.mark.parametrize("written", [b"", b"same", b"\0\0\0\0\0", b"same\n"])
def test_a_crash_in_mid_append_leaves_each_line_once(log, world, written):
    def cut_short(fd, tail, *_):
        os.pwrite(fd, written, tail.size_bytes)
        raise PowerCut

    log.add("a.log", b"same\n")
    log.deliver()
    log.add("a.log", b"same\n")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(PowerCut):
        patch.setattr(appending, "append", cut_short)
        log.deliver()
    world.gateway.crash()
    assert log.deliver() == {"a.log": b"same\n" * 2}


def test_the_operator_may_move_or_change_the_file(log, world):
    log.add("a.log", b"1\n")
    log.deliver()
    (path := world.inbox / "logger/a.log").rename(world.root / "taken")
    parts(log, b"2\n", b"3\n")
    assert log.deliver() == {"a.log": b"2\n3\n"}
    path.write_bytes(b"note")
    log.add("a.log", b"4\n")
    assert log.deliver() == {"a.log": b"note", "a (2).log": b"4\n"}
    assert (world.root / "taken").read_bytes() == b"1\n"


def test_a_part_that_is_altered_after_its_check_earns_no_receipt(logger, world, monkeypatch):
    log, append = logger(outbox_follow=("*.log",)), appending.append
    log.add("a.log", lines(0, 10))
    log.deliver()

    def altering(fd, tail, staged, *rest):
        staged.write_bytes(staged.read_bytes().swapcase())
        return append(fd, tail, staged, *rest)

    log.add("a.log", b"A last line\n")
    with monkeypatch.context() as patch:
        patch.setattr(appending, "append", altering)
        assert log.deliver() == {"a.log": lines(0, 10)}
    assert log.deliver() == {"a.log": lines(0, 10) + b"A last line\n"}
