"""The recorder comes first: copies give way to it, and only then are expendable files deleted."""

import os
import shutil

import pytest

from agent.base.errors import PackmuleError
from agent.carrier.wishes import PackWishes
from agent.config import tables
from agent.outbox import expendable, folder, unchanged
from agent.protocol.pieces import PieceSet
from tests.carrier.rounds import carry, hand_in, take
from tests.outbox.conftest import SPARE_BYTES
from tests.outbox.test_databases import Writer
from tests.world import HOUR, content

KB = 1000


@pytest.fixture
def recorder(logger, card):
    return lambda **settings: logger(min_free_bytes=SPARE_BYTES, **settings)


def left_bytes(box):
    return shutil.disk_usage(box.path).free - SPARE_BYTES


def record(box, count, size_bytes=100 * KB, ending="wav", make=content):
    """Gives the files by name. Each must fit on the card as it is made."""
    made = {}
    for _ in range(count):
        box.serial = number = getattr(box, "serial", 0) + 1
        made[name := f"{number:03}.{ending}"] = make(size_bytes, number)
        box.add(name, made[name]), box.look()
        box.world.machine.uptime_s += 60
        assert left_bytes(box) >= 0
    return made


def halves(size_bytes, seed):
    return content(size_bytes // 2, seed).hex().encode()


def in_outbox(box):
    return sorted(os.listdir(box.path))


def seen(box):
    """The device as the gateway sees it, after a pack of its health alone."""
    hand_in(box.world.gateway, take(box.station, wishes=PackWishes(1000)))
    return box.world.gateway.fleet.devices(["logger"])[0]


@pytest.mark.parametrize("make", [content, halves])
def test_the_recorder_gets_the_whole_card_and_every_file_arrives_once(recorder, make):
    box = recorder()
    box.deliver()  # so that it knows that it may compress
    made = record(box, 4, make=make)
    assert box.station.node.store.held_bytes.total() > 200 * KB
    made |= record(box, 16, make=make)
    box.restart()
    assert box.deliver() == made


def test_the_copies_in_crates_give_way_too(recorder):
    box = recorder()
    box.deliver()
    made = {f"{n}.jpg": content(10 * KB, n) for n in range(64)}
    for name, data in made.items():
        box.add(name, data)
    box.look(), box.station.parts.small_files.work(box.station.steps)
    assert box.station.node.store.catalog.crates
    made |= record(box, 13)
    assert box.deliver() == made


@pytest.mark.parametrize("what", ["deleted", "rewritten", "rotted"])
def test_a_copy_whose_original_is_gone_never_gives_way(recorder, what):
    box = recorder()
    ((name, data),) = record(box, 1, 200 * KB).items()
    path, before = box.path / name, (box.path / name).stat()
    path.unlink() if what == "deleted" else path.write_bytes(content(200 * KB, 99))
    if what == "rotted":
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    box.add("big.wav", content(1400 * KB)), box.look(), box.look()
    assert data in box.deliver().values()


def test_a_compressed_file_that_has_left_does_not_go_twice(recorder):
    box = recorder()
    box.deliver()
    made = record(box, 3, make=halves)
    box.visit_by_stick()
    made |= record(box, 17)
    assert box.visit_by_stick() == made


def test_others_pieces_give_way_to_the_recorder(recorder, world):
    box, neighbour = recorder(), world.device("neighbour", policy="epidemic")
    record(box, 1)
    neighbour.send(content(600 * KB))
    world.meet(neighbour, box.station)
    assert box.station.carried_bytes > 600 * KB
    record(box, 18)


@pytest.mark.parametrize("way", ["link", "stick", "pack"])
@pytest.mark.parametrize("full", ["quota", "card"])
def test_a_file_that_comes_down_gets_room(recorder, world, way, full):
    box = recorder(
        **{"quota_bytes": 500 * KB} if full == "quota" else {"outbox_expendable": ("*",)}
    )
    record(box, 5 if full == "quota" else 21)
    world.gateway.send(data := content(300 * KB, 77), "model.bin", to=[box.station])
    if way == "link":
        relay = world.relay("relay", relay_quota_bytes=700 * KB)
        with world.connect(relay, box.station):
            for _ in range(4):
                world.settle(), box.look(), world.wait(5)
    elif way == "stick":
        (stick := world.root / "stick").mkdir()
        carry(world.gateway, stick), carry(box.station, stick)
    else:
        hand_in(box.station, take(world.gateway))
    box.station.deliver()
    assert box.station.received() == {"gateway/model.bin": data}


def test_copies_in_the_quota_give_way_to_a_log_a_snapshot_and_send(recorder):
    box = recorder(quota_bytes=402 * KB, outbox_follow=("*.log",))
    record(box, 4)
    box.add("a.log", content(20 * KB).hex().encode() + b"\n")
    (part,) = box.look()
    box.station.send(content(150 * KB))
    with Writer(box.path / "a.db", "WAL") as writer:
        writer.add(20)
        (snapshot,) = box.look()
    assert snapshot.own.origin.snapshot and not part.in_place and not snapshot.in_place
    assert box.station.node.store.held_bytes.total() <= 402 * KB


@pytest.mark.parametrize("resting", [False, True])
def test_files_are_discarded_in_order_and_counted(recorder, world, monkeypatch, resting):
    if resting:
        monkeypatch.setattr(unchanged, "FROM_FILES", 2), monkeypatch.setattr(expendable, "_PAGE", 1)
    ranks = tables.priorities({"*.wav": "low"})
    box = recorder(outbox_expendable=("*.wav", "*.jpg"), outbox_priority=ranks)
    record(box, 2, ending="jpg"), box.deliver(), box.look()
    record(box, 2, ending="jpg"), record(box, 3), record(box, 13, ending="csv")
    gone = []
    with (box.path / "005.wav").open("rb"):
        for _ in range(6):
            before = in_outbox(box)
            record(box, 1, ending="csv")
            gone += [name for name in before if name not in in_outbox(box)]
    assert gone == ["001.jpg", "002.jpg", "006.wav", "007.wav", "003.jpg", "004.jpg"]
    report = seen(box)
    assert (report["discarded_files"], report["discarded_bytes"]) == (4, 400 * KB)
    assert [span["files"] for span in report["discarded_days"]] == [4]
    box.add("more.csv", content(300 * KB)), box.look()
    assert len(in_outbox(box)) == 20 and "no file that `outbox_expendable`" in box.problems["."]


def test_files_that_are_found_together_are_discarded_and_sent_by_their_dates(recorder, world):
    box = recorder(outbox_expendable=("*.wav",), order="newest")
    names = [f"{(12 + hour) % 24:02}00.wav" for hour in range(22)]
    for hour, name in enumerate(names):
        os.utime(box.add(name, content(100 * KB, hour)), (10**9 + hour * HOUR,) * 2)
    assert [item.file.name for item in box.look()] == names[2:]
    assert in_outbox(box) == sorted(names[2:])


def test_a_min_free_beyond_the_card_is_a_problem_and_does_not_empty_the_outbox(logger, card):
    box = logger(outbox_expendable=("*.wav",), min_free_bytes=2 * SPARE_BYTES)
    record(box, 2)
    assert len(in_outbox(box)) == 2 and "more than its whole card" in box.problems["."]


def test_a_file_that_arrived_after_all_is_taken_off_the_count(recorder):
    box = recorder(outbox_expendable=("*.wav",))
    record(box, 2)
    box.visit_by_stick()
    record(box, 21)
    assert seen(box)["discarded_files"] == 3
    with pytest.raises(PackmuleError, match="it was discarded"):
        box.station.do(box.station.commands.retry, "001.wav")
    box.visit_by_stick()
    assert seen(box)["discarded_files"] == 1


def test_so_is_one_that_its_source_did_not_know_to_have_left_whole(recorder, world):
    box = recorder(outbox_expendable=("*.wav",))
    record(box, 1)
    box.visit_by_stick()
    (item,) = box.station.node.local.items.values()
    # This is as when the last acknowledgement on a link is lost.
    item.pieces.packed, item.pieces.packed_rounds = PieceSet(1), 0
    record(box, 22)
    assert (seen(box)["discarded_files"], list(box.delivered)) == (3, ["001.wav"])
    world.meet(box.station, world.gateway, most_bytes=50 * KB)
    assert seen(box)["discarded_files"] == 2


@pytest.mark.parametrize("mishap", ["cut", "lost index"])
def test_no_mishap_leaves_a_discarded_file_uncounted(recorder, monkeypatch, mishap):
    box = recorder(outbox_expendable=("*.wav",))
    record(box, 21)
    if mishap == "cut":
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(folder, "sync_deletions", lambda *_: 1 / 0)
            record(box, 1)
        box.restart()
    else:
        record(box, 1), box.lose_index()
    box.look()
    assert (seen(box)["discarded_files"], len(in_outbox(box))) == (2, 20)


def test_a_new_priority_reaches_the_files_that_are_queued(logger, world):
    box = logger(outbox_follow=("*.log",))
    for name in ("a.wav", "b.csv", "c.log"):
        box.add(name, b"an owl\n")
    box.look()
    values = {"outbox_priority": "{*.csv=urgent, c.*=high}"}
    world.gateway.do(world.gateway.fleet.configure, ["logger"], values)
    hand_in(box.station, take(world.gateway)), world.wait(HOUR), box.look()
    queued = {item.file.name: item.terms.priority for item in box.station.node.store.items.values()}
    assert queued == {"a.wav": 1, "b.csv": 100, "c.log": 10}
    assert seen(box)["changes"][0]["state"] == "applied"
