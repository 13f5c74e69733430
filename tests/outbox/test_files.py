"""What a file keeps on its way, which files go, and what they cost."""

import dataclasses
import os
import random

import pytest
import zstandard

from agent.base import patterns
from agent.base.errors import PackmuleError
from agent.config import keys
from agent.inbox.events import HOOK
from agent.outbox import waiting
from agent.security.certificates import NotAuthenticError
from agent.storage import compression, room
from agent.storage.store import Store
from tests.daemons import eventually, fail, succeed
from tests.world import content

THEN_NS, THEN = 1_700_000_000_123_456_789, "2023-11-14T22:13:20Z"


def readings(count):
    chance, celsius, rows = random.Random(1), 15.0, ["time,station,celsius,humidity,volts\n"]
    for n in range(count):
        celsius += chance.gauss(0, 0.1)
        time = f"2026-05-{1 + n // 1440:02}T{n // 60 % 24:02}:{n % 60:02}:00Z"
        rows.append(f"{time},north-3,{celsius:.2f},{chance.gauss(60, 2):.1f},{4 - n / 1e5:.2f}\n")
    return "".join(rows).encode()


@pytest.fixture
def known(logger):
    """It has had a receipt."""
    box = logger()
    box.add("first", b"")
    box.deliver()
    return box


def test_a_file_keeps_its_time(logger, world):
    """Field case 28."""
    world.gateway.config = dataclasses.replace(world.gateway.config, hook=("true",))
    world.gateway.crash()
    box = logger()
    os.utime(box.add("a.jpg", b"picture"), ns=(0, THEN_NS))
    (item,) = box.look()
    box.deliver()
    assert (world.inbox / "logger/a.jpg").stat().st_mtime_ns == THEN_NS
    (event,) = world.gateway.node.index.events.due(HOOK, 0)
    reports = event.body, box.station.report(item.id), world.gateway.report(item.id)
    assert [each["modified"] for each in reports] == [THEN] * 3


def test_send_keeps_times_and_queues_all_up_to_the_file_that_does_not_fit(daemons, tmp_path):
    bus = daemons.device("bus")
    bus.folder.config.write_text('quota = "100kB"')
    bus.start()
    for name, size_bytes in {"a": 0, "b": 5000, "c": 200_000, "d": 1}.items():
        (tmp_path / name).write_bytes(content(size_bytes))
        os.utime(tmp_path / name, ns=(0, THEN_NS))
    assert "no room for c" in fail("send", *(tmp_path / name for name in "abcd"), *bus.state)
    succeed("send", tmp_path / "d", *bus.state)
    daemons.gateway.start("--peer", bus.address)
    eventually(lambda: bus.states() == ["delivered"] * 3)
    arrived = {p.name: (p.read_bytes(), p.stat().st_mtime_ns) for p in daemons.inbox.glob("bus/*")}
    assert arrived == {name: ((tmp_path / name).read_bytes(), THEN_NS) for name in "abd"}


def test_many_small_files_share_their_commits(logger, monkeypatch):
    """Field case 24. The benchmarks have its full size."""
    box, commits, commit = logger(), [], Store.commit
    files = {f"{n % 3}/{n}": content(3000, n) for n in range(300)}
    for name, data in files.items():
        box.add(name, data)
    monkeypatch.setattr(Store, "commit", lambda store: commits.append(commit(store)))
    assert box.deliver() == files
    assert len(commits) < len(files) / 3


def test_files_beyond_the_limit_of_items_wait_in_the_outbox(logger, monkeypatch):
    monkeypatch.setattr(room, "MAX_ITEMS", 2)
    monkeypatch.setattr(waiting, "_RETRY_S", 0)
    box = logger()
    for name in "abc":
        box.add(name, b"")
    assert [len(box.look()), len(box.look())] == [2, 0]
    assert "limit of 2 items" in box.problems["c"]
    assert [len(box.deliver()), len(box.deliver())] == [2, 3]


def test_names_that_differ_stay_distinct(logger):
    box, long = logger(), b"\xe9" * 200
    names = [b"caf\xe9", b"caf\xe8", b"a\tb", b"a\nb", b"a\\b", long + b"1.x", long + b"2.x"]
    for name in names:
        box.add(os.fsdecode(name), name)
    arrived = box.deliver()
    assert sorted(arrived.values()) == sorted(names)
    assert arrived.keys() > {"caf%E9", "caf%E8", "a%09b", "a%0Ab", "a%5Cb"}
    assert not any("(2)" in name for name in arrived)


def test_which_files_go(logger):
    box = logger(outbox_include=("*.jpg", "*.db", "notes"), outbox_exclude=("raw", "/top.jpg"))
    going = ["DCIM/A.JPG", "notes/a.txt", "x/top.jpg"]
    left = ["a.txt", "x/raw/a.jpg", "top.jpg", "Thumbs.db", "$RECYCLE.BIN/a.jpg"]
    for name in (*going, *left, "System Volume Information/a.jpg"):
        box.add(name, b"")
    assert (sorted(box.deliver()), box.problems) == (going, {})


@pytest.mark.parametrize(
    ("written", "matched", "missed"),
    [
        ("logs/*.csv", "logs/a.csv", "x/logs/a.csv"),
        ("logs/*.csv", "LOGS/A.CSV", "logs/x/a.csv"),
        ("logs/**/*.csv", "logs/a.csv", "logs"),
        ("./logs/**", "logs/x/a", "x/logs/a"),
        (" logs\\a?.csv ", "logs/a1.csv", "logs/a.csv"),
        ("logs/", "x/logs/a", "logs2/a"),
    ],
)
def test_patterns(written, matched, missed):
    read = keys.KEYS["outbox_follow"][1](written)
    assert [patterns.matches(read, name.encode()) for name in (matched, missed)] == [True, False]


@pytest.mark.parametrize("written", ["*.a, *.b", "*.a *.b", ["*.{a,b}"], ["!a"], [""]])
def test_a_pattern_that_would_match_nothing_is_refused(written):
    with pytest.raises(PackmuleError, match="pattern"):
        keys.KEYS["outbox_include"][1](written)


def test_nothing_is_compressed_until_the_collector_has_said_that_it_expands(logger):
    box = logger()
    box.add("a.csv", data := readings(1000))
    assert box.look()[0].layout.size_bytes > len(data)


def test_a_table_costs_under_a_quarter_and_a_picture_is_left_alone(known):
    files = {"a.csv": readings(30_000), "b.jpg": content(300_000), "c.img": bytes(3_000_000)}
    for name, data in files.items():
        known.add(name, data)
    table, picture, zeros = known.look()
    assert table.layout.size_bytes < len(files["a.csv"]) / 4
    assert picture.layout.size_bytes == 300_000 + 16 * picture.layout.pieces
    assert zeros.layout.size_bytes < 4000
    assert known.deliver() == files | {"first": b""}
    assert known.station.report(table.id)["size"] == len(files["a.csv"])


def test_a_compressed_copy_that_is_damaged_goes_as_a_new_item(known):
    known.add("a.csv", data := readings(1000))
    known.station.node.store.payloads.path(known.look()[0].id).write_bytes(b"rot")
    known.deliver()
    assert known.deliver()["a.csv"] == data


def test_what_would_expand_too_far_is_declined(known, monkeypatch):
    known.add("bomb", bytes(3_000_000))
    with monkeypatch.context() as patch:
        patch.setattr(compression, "MOST_RATIO", 10**9)
        (item,) = known.look()
    assert "bomb" not in known.deliver()
    assert "expand too far" in known.station.report(item.id)["problem"]


@pytest.mark.parametrize("packed", [zstandard.compress(bytes(10**7)), b"", b"not zstd"], ids=len)
def test_no_more_than_the_stated_size_is_ever_given(packed):
    given = []
    with pytest.raises(NotAuthenticError):
        given.extend(compression.expand(iter([packed]), 1000))
    assert not given
