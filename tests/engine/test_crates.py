"""Small files that travel together, and each keep their own state, receipt, hook and event."""

import dataclasses
import errno
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base import schema
from agent.base.errors import PackmuleError
from agent.engine import reports
from agent.engine.reports import health
from agent.engine.status import report as node_status
from agent.host import disk
from agent.inbox import publishing
from agent.inbox.events import HOOK
from agent.protocol.documents import RECEIPT_RANK, Headline, Receipt
from agent.protocol.pieces import Layout
from agent.security import signatures
from agent.sending import crates, small_files
from agent.storage import crate_format, room
from agent.storage.payload import PayloadFile
from agent.storage.store import Store
from tests.engine.test_damaged_index import HARMS, overwrite, zero_root_page
from tests.engine.test_power_cuts import Platters
from tests.world import HOUR, content

FILES = {f"{n}.bin": content(4000, n) for n in range(40)}
ARRIVED = {f"camera/{name}": data for name, data in FILES.items()}


@pytest.fixture
def usual_policy():
    return "adaptive"


@pytest.fixture
def ferry(world):
    return world.relay("ferry")


@pytest.fixture
def camera(world, ferry):
    """It has heard from the ferry that the collector opens crates."""
    world.meet(made := world.device("camera"), ferry)
    return made


def round_trip(world, camera, ferry):
    world.meet(camera, ferry), world.meet(ferry, world.gateway), world.meet(camera, ferry)


def states(station):
    return {report["name"]: report["state"] for report in reports.items(station.node.local)}


def the_crate(station):
    (found,) = station.node.store.catalog.crates.values()
    return found


def test_each_file_has_its_own_state_receipt_and_event(world, camera, ferry):
    world.gateway.config = dataclasses.replace(world.gateway.config, hook=("true",))
    world.gateway.crash()
    ids = camera.send_several(FILES)
    assert len(camera.node.store.items) == 1
    assert states(camera) == dict.fromkeys(FILES, "queued")
    said = health.compose(camera.node.local, 0)
    assert (said.queued_items, said.queued_bytes) == (40, 160_000)
    world.meet(camera, ferry)
    assert reports.aboard(ferry.node.local)[0]["items"] == 40
    assert reports.explain(camera.node.local, "7.bin")["handovers"][0]["peer"] == "ferry"
    assert camera.state(ids["7.bin"]) == "carried"

    world.meet(ferry, world.gateway), world.meet(camera, ferry)
    assert world.delivered() == ARRIVED
    assert states(camera) == states(world.gateway) == dict.fromkeys(FILES, "delivered")
    assert camera.report(ids["7.bin"])["carriers"] == {"ferry": 4000}
    store = world.gateway.node.store
    assert all(store.index.notices.rank(each) == RECEIPT_RANK for each in ids.values())
    events = {e.body["name"]: e.body["item"] for e in store.index.events.due(HOOK, 0, most=99)}
    assert events == {name: each.hex() for name, each in ids.items()}
    assert not [path for s in world.stations for path in s.folder.payload.iterdir()]


def test_files_sent_one_by_one_are_gathered_and_keep_their_deadlines(world, camera):
    ids = []
    for name, data in FILES.items():
        ids.append(camera.send(data, name, 1000 * HOUR))
        world.machine.uptime_s += 60
    before = [camera.report(each)["remaining_s"] for each in ids]
    world.wait(0)
    assert the_crate(camera).files == 40
    assert [camera.report(each)["remaining_s"] for each in ids] == before
    world.machine.uptime_s += before[19] + 1
    world.meet(camera, world.gateway, duration_s=0)
    for station in (camera, world.gateway):
        assert [station.report(each)["late"] for each in ids] == [True] * 20 + [False] * 20


def test_one_file_is_cancelled_or_retried_alone(world, camera, ferry):
    ids = camera.send_several(FILES)
    world.meet(camera, ferry)
    assert camera.do(camera.commands.cancel, "3.bin")["state"] == "cancelled"
    world.wait(1)
    assert the_crate(camera).files == 39
    retried = camera.do(lambda: camera.commands.retry(ids["4.bin"].hex()[:8], priority=4.0))
    assert (retried["priority"], camera.report(ids["5.bin"])["priority"]) == (4, 1)
    round_trip(world, camera, ferry)
    assert world.delivered() == {k: v for k, v in ARRIVED.items() if k != "camera/3.bin"}


def test_a_file_that_travels_in_both_forms_is_delivered_once(world, camera, ferry):
    camera.send_several(FILES)
    world.meet(camera, ferry)
    camera.do(camera.commands.retry, "0.bin")
    world.meet(camera, world.gateway), world.meet(ferry, world.gateway)
    assert (world.delivered(), ferry.carried_bytes) == (ARRIVED, 0)


@pytest.mark.parametrize("opens_crates", [True, False])
def test_a_fresh_relay_takes_crates_but_hands_them_only_to_a_collector_that_opens_them(
    world, monkeypatch, opens_crates
):
    monkeypatch.setattr(crates, "_READY", 5)
    status = world.gateway.node.status
    world.gateway.node.status = lambda: dataclasses.replace(status(), expands=opens_crates)
    camera, stranger = world.device("camera"), world.device("stranger")
    camera.send_several(FILES), camera.send_several({f"x{k}": v for k, v in FILES.items()})
    world.meet(camera, stranger)
    assert sorted(item.files for item in stranger.node.store.items.values()) == [1] * 40 + [40]
    world.gateway.delivering.work = lambda steps: None  # its receipts would say that it expands
    world.meet(stranger, world.gateway)
    taken = [item.files for item in world.gateway.node.store.items.values()]
    assert sorted(taken) == [1] * 40 + [40] * opens_crates
    world.meet(camera, stranger), world.wait(1)
    assert len(camera.node.store.catalog.crates) == opens_crates


def test_a_crate_that_the_collector_did_not_open_goes_again_file_by_file(world, camera):
    camera.send_several(FILES)
    unopened = the_crate(camera).id
    notice = signatures.sign_notice(world.gateway.identity, Receipt(unopened, False))
    camera.do(camera.node.settlement.settle, Headline(unopened, RECEIPT_RANK), notice)
    assert states(camera) == dict.fromkeys(FILES, "queued")
    world.wait(1), world.meet(camera, world.gateway)
    assert world.delivered() == ARRIVED


def retry_late(station, **changes):
    ids = station.commands.late()
    return station.do(lambda: station.commands.retry_each(ids, **changes))


def test_late_files_of_many_days_all_get_the_deadline_of_their_retry(world, camera):
    for name, data in FILES.items():
        camera.send(data, name)
        world.machine.uptime_s += 24 * HOUR
    world.wait(0)
    assert [report["remaining_s"] for report in retry_late(camera)] == [HOUR] * 40
    assert the_crate(camera).files == 40
    world.machine.uptime_s += 2 * HOUR
    world.meet(camera, world.gateway)
    assert world.delivered() == ARRIVED
    assert all(report["late"] for report in reports.items(world.gateway.node.local))


def test_a_retry_of_the_late_files_leaves_the_others_in_their_crate_as_they_were(world, camera):
    for name, data in FILES.items():
        camera.send(data, name, 1000 * HOUR)
        world.machine.uptime_s += 60
    world.wait(0)
    world.machine.uptime_s += reports.explain(camera.node.local, "0.bin")["remaining_s"]
    world.machine.uptime_s += 9 * 60 + 1
    assert [report["name"] for report in retry_late(camera, priority=4.0)] == [*FILES][:10]
    left = {r["name"]: (r["priority"], r["remaining_s"]) for r in reports.items(camera.node.local)}
    assert (left["9.bin"], left["10.bin"]) == ((4, 1000 * HOUR), (1, 59))
    world.meet(camera, world.gateway)
    assert world.delivered() == ARRIVED


def test_a_crate_that_was_not_opened_is_not_taken_for_settled(world, camera):
    camera.send_several(FILES)
    unopened, gateway = the_crate(camera).id, world.gateway
    notice = signatures.sign_notice(gateway.identity, Receipt(unopened, False))
    gateway.do(gateway.node.settlement.settle, Headline(unopened, RECEIPT_RANK), notice)
    with world.connect(camera, gateway):
        world.settle()
    camera.node.store.close()
    HARMS["items' root"](camera.folder.index)
    camera.crash()
    for _ in range(3):
        world.meet(camera, gateway)
    assert world.delivered() == ARRIVED


def test_a_delivery_that_is_broken_off_earns_the_crate_no_receipt(world, camera, monkeypatch):
    camera.send_several(FILES)
    with monkeypatch.context() as patch:
        patch.setattr(world.gateway, "deliver", lambda: None)
        world.meet(camera, world.gateway)
    assert world.gateway.do(world.gateway.collector.next_jobs)
    world.meet(camera, world.gateway), world.meet(camera, world.gateway)
    assert world.delivered() == ARRIVED


def test_a_crate_is_emptied_bit_by_bit_on_a_full_disk_or_says_why_not(world, camera, monkeypatch):
    camera.send_several(FILES)
    camera.do(camera.node.local.note_expands, False)
    store, write = camera.node.store, PayloadFile.write

    def used_bytes():
        return sum(path.stat().st_size for path in camera.folder.payload.iterdir())

    def write_if_it_fits(file, number, signature, data):
        if store.payloads.free_bytes() < len(data):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, number, signature, data)

    size_bytes = used_bytes()
    monkeypatch.setattr(store.payloads, "free_bytes", lambda: size_bytes - used_bytes())
    monkeypatch.setattr(camera.node.room, "batch_files", lambda: 1)
    monkeypatch.setattr(PayloadFile, "write", write_if_it_fits)
    world.wait(1)
    assert any(
        "one by one" in problem.cause for problem in health.compose(camera.node.local, 0).problems
    )
    size_bytes += 100_000
    world.machine.uptime_s += 60
    gone = set()
    for _ in FILES:
        world.wait(1)
        for item in list(store.catalog.loose.values()):
            gone.add(item.file.name), camera.do(camera.node.local.remove, item)
    assert (gone, store.items) == (set(FILES), {})


def test_files_that_were_declined_do_not_make_the_rest_go_in_and_out_of_crates(
    world, camera, monkeypatch
):
    monkeypatch.setattr(crates, "MOST_LOOSE", 40)
    monkeypatch.setattr(small_files, "MAX_CRATED", 40)
    for _ in range(4):
        camera.send_several(FILES)
    camera.do(camera.node.local.note_expands, False)
    world.wait(1)
    for _ in range(3):
        for item in camera.node.store.catalog.loose.values():
            item.problem = "the gateway declined it: full"
        before = set(camera.node.store.catalog.crates)
        world.wait(61)
        assert set(camera.node.store.catalog.crates) == before


def test_a_gateway_with_no_room_for_a_crate_gets_its_files(world, camera):
    world.gateway.config = dataclasses.replace(world.gateway.config, quota_bytes=100_000)
    world.gateway.crash()
    camera.send_several(FILES)
    for _ in range(4):
        world.meet(camera, world.gateway)
    assert world.delivered() == ARRIVED


def test_damage_costs_only_the_files_that_it_touches_and_only_while_it_lasts(world, camera):
    camera.send_several(FILES)
    path = camera.node.store.payloads.path(the_crate(camera).id)
    sound = path.read_bytes()
    overwrite(path, 100, b"rot")
    world.meet(camera, world.gateway), world.meet(camera, world.gateway)
    waiting = [r for r in reports.items(camera.node.local) if r["state"] != "delivered"]
    assert 0 < len(waiting) == 40 - len(world.delivered()) <= 16
    assert all("damaged" in report["problem"] for report in waiting)
    camera.do(camera.commands.cancel, "0.bin")
    with pytest.raises(PackmuleError, match="damaged"):
        camera.do(camera.commands.retry, "1.bin")
    overwrite(path, 0, sound[:200])
    world.wait(HOUR), world.meet(camera, world.gateway)
    assert states(camera) == dict.fromkeys(FILES, "delivered") | {"0.bin": "cancelled"}


def test_a_file_that_cannot_be_written_holds_up_no_other(world, camera, monkeypatch):
    place = publishing.Folders.place

    def refuse(folders, move):
        if move.name == "9.bin":
            raise OSError(errno.EIO, "no")
        return place(folders, move)

    camera.send_several(FILES)
    with monkeypatch.context() as patch:
        patch.setattr(publishing.Folders, "place", refuse)
        world.meet(camera, world.gateway)
    assert [name for name, state in states(camera).items() if state != "delivered"] == ["9.bin"]
    world.meet(camera, world.gateway)
    assert (world.delivered(), camera.node.store.items) == (ARRIVED, {})


@pytest.mark.parametrize("harm", ["items' root", "deleted", "crated"])
def test_a_damaged_index_forgets_no_file_in_a_crate(world, camera, harm):
    camera.send_several(FILES)
    before = reports.items(camera.node.local)
    camera.node.store.close()
    HARMS.get(harm, lambda path: zero_root_page(path, harm))(camera.folder.index)
    camera.crash()
    assert {r["id"] for r in reports.items(camera.node.local)} == {r["id"] for r in before}
    world.meet(camera, world.gateway)
    assert (world.delivered(), states(camera)) == (ARRIVED, dict.fromkeys(FILES, "delivered"))


def test_the_limit_counts_files_and_status_shows_the_start_of_a_backlog(camera, monkeypatch):
    monkeypatch.setattr(room, "MAX_FILES", 80)
    monkeypatch.setattr(reports, "MAX_ITEMS", 50)
    monkeypatch.setattr(reports, "_OF_A_BACKLOG", 45)
    camera.send_several(FILES), camera.send_several(FILES)
    with pytest.raises(PackmuleError, match="limit of 80 files"):
        camera.send(b"")
    status = node_status(camera.node, None)
    assert (len(status["items"]), status["unlisted_items"]) == (40, 40)


class PowerCutError(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_power_cut_at_any_commit_loses_no_file_and_doubles_none(world, camera, monkeypatch, seed):
    chance, sent, commit, fuse = random.Random(seed), {}, Store.commit, [0]
    monkeypatch.setattr(crate_format, "LEAST_FILES", 3)

    def cut_short(store):
        fuse[0] -= 1
        if fuse[0] == 0:
            fuse[0] = 1  # nor does any later one come
            raise PowerCutError
        commit(store)

    def send():
        files = {f"{turn}-{n}": content(500, f"{turn}-{n}") for n in range(chance.choice((1, 4)))}
        camera.send_several(files, 100 * HOUR)
        sent.update(files)

    def retry():
        if waiting := [name for name, state in states(camera).items() if state != "delivered"]:
            camera.do(camera.commands.retry, chance.choice(waiting))

    acts = send, send, retry, lambda: world.wait(61), lambda: world.meet(camera, world.gateway)
    with Platters() as platters:
        monkeypatch.setattr(disk, "sync", platters.sync)
        monkeypatch.setattr(Store, "commit", cut_short)
        for path in (world.inbox, *world.inbox.rglob("*")):
            disk.sync_path(path)
        for turn in range(80):  # noqa: B007
            fuse[0] = chance.choice((1, 2, 3, chance.randrange(20), 0))
            try:
                chance.choice(acts)()
            except PowerCutError:
                fuse[0] = 0
                world.wires.clear()
                for path in (camera.folder.payload, world.gateway.folder.payload, world.inbox):
                    platters.lose_power(path)
                for station in world.stations:
                    station.crash()
            names = [report["name"] for report in reports.items(camera.node.local)]
            assert len(names) == len(set(names))
        fuse[0] = 0
        world.wait(HOUR), world.meet(camera, world.gateway)
    delivered = {name.removeprefix("camera/"): data for name, data in world.delivered().items()}
    assert sent.items() <= delivered.items()
    assert states(camera) == dict.fromkeys(delivered, "delivered")


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=4), st.binary(max_size=9), st.data())
def test_a_crate_reads_back_or_is_refused(contents, noise, data):
    entries = [
        crate_format.CrateEntry(bytes(16), 0.0, Layout(len(c), 4096), b"e", c) for c in contents
    ]
    whole = b"".join(map(crate_format.encode, entries))
    assert crate_format.decode(whole) == entries
    try:
        found = crate_format.decode(whole[: data.draw(st.integers(0, len(whole)))] + noise)
    except schema.FormatError:
        return
    assert all(len(entry.sealed) == entry.layout.size_bytes for entry in found)
