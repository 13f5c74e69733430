"""A device, a relay and the collector, each with its `store.db` damaged in every way."""

import contextlib
import dataclasses
import shutil
import sqlite3

import pytest

from agent.base.errors import PackmuleError
from agent.engine import reports
from agent.engine.status import report as node_status
from agent.protocol.pieces import PieceSet
from agent.routing.terms import Terms
from agent.sending.source import Order
from agent.sending.streams import Streamed
from agent.storage import label
from agent.storage.recovery import salvage
from tests.world import HOUR, adaptive, content

pytestmark = adaptive
PAGE = 4096
FILES = {f"camera/{name}": content(60_000, name) for name in ("early", "a", "b", "c")}


def zero_root_page(path, table):
    """With no table, the whole file."""
    with contextlib.closing(sqlite3.connect(path)) as db:
        page = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    with path.open("r+b") as file:
        file.seek((page[0] - 1) * PAGE if table else 0)
        file.write(bytes(PAGE if table else path.stat().st_size))


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def flip_in_an_item(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("VACUUM")  # some builds of SQLite leave a row's old versions lying about
    offset = path.read_bytes().rindex(b"envelope") + 30
    overwrite(path, offset, bytes([path.read_bytes()[offset] ^ 1]))


HARMS = {
    "items' root": lambda path: zero_root_page(path, "items"),
    "all zeros": lambda path: zero_root_page(path, None),
    "first page": lambda path: overwrite(path, 0, content(PAGE)),
    "format number": lambda path: overwrite(path, 60, b"\x40"),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[: 3 * PAGE + 100]),
    "empty": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
    "one bit": flip_in_an_item,
}


class Fleet:
    """One file is delivered. Of three more the collector has a part, and the ferry the rest."""

    def __init__(self, world):
        self.world, self.gateway = world, world.gateway
        self.camera, self.ferry = world.device("camera"), world.relay("ferry")
        self.camera.send(FILES["camera/early"], "early")
        self.round(), self.round()
        self.ids = [self.camera.send(FILES[f"camera/{name}"], name, 50 * HOUR) for name in "abc"]
        world.meet(self.camera, self.ferry)
        world.meet(self.ferry, self.gateway, most_bytes=40_000)

    def round(self):
        self.world.meet(self.camera, self.ferry)
        self.world.meet(self.ferry, self.gateway)

    def harm(self, station, how):
        station.node.store.close()
        how(station.folder.index)
        station.crash()
        self.world.wait(1)


def local(station):
    items = station.node.store.items.values()
    return {
        item.id: (item.pieces.held, item.file.name, item.signed)
        for item in items
        if item.pieces.held
    }


@pytest.mark.slow
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("role", ["camera", "ferry", "gateway"])
def test_every_stored_piece_is_recovered_and_each_file_arrives_once(world, role, harm):
    fleet = Fleet(world)
    station = getattr(fleet, role)
    before, now = local(station), station.node.clock.now()
    fleet.harm(station, HARMS[harm])
    assert local(station) == before != {}
    assert station.node.clock.now() <= now + 1
    assert [p["kind"] for p in node_status(station.node, None)["problems"]] == ["index"]
    if role == "camera":  # from its own copy alone
        assert fleet.camera.report(fleet.ids[0])["remaining_s"] == pytest.approx(50 * HOUR, abs=200)
        fleet.ferry = world.relay("other")
    else:  # without the source
        world.meet(fleet.ferry, fleet.gateway)
        assert world.delivered() == FILES
    fleet.round(), fleet.round()
    assert world.delivered() == FILES
    assert {fleet.camera.state(item) for item in fleet.ids} == {"delivered"}


@pytest.mark.slow
def test_whichever_page_is_lost_the_queue_is_whole(world):
    fleet = Fleet(world)
    camera, before, saved = fleet.camera, local(fleet.camera), world.root / "saved"
    camera.node.store.close()
    shutil.copytree(camera.folder.path, saved)
    whole = camera.folder.index.read_bytes()
    for offset in (at for at in range(0, len(whole), PAGE) if any(whole[at + 4 : at + PAGE])):
        for junk in (bytes(PAGE), content(PAGE, offset)):
            camera.node.store.close()
            shutil.copytree(saved, camera.folder.path, dirs_exist_ok=True)
            fleet.harm(camera, lambda path, at=offset, junk=junk: overwrite(path, at, junk))
            assert local(camera) == before
            assert node_status(camera.node, None)["items"]


def test_rows_that_only_a_lost_page_led_to_are_recovered(world):
    """The collector's receipts are what stops a second delivery."""
    fleet = Fleet(world)
    ids = [fleet.camera.send(b"x", str(number)) for number in range(60)]
    world.meet(fleet.camera, fleet.gateway)
    for table in ("notices", "history", "sqlite_autoindex_notices_1"):
        fleet.harm(fleet.gateway, lambda path, table=table: zero_root_page(path, table))
        assert all(map(fleet.gateway.node.index.notices.get, ids))
        assert {fleet.gateway.state(item) for item in ids} == {"delivered"}


def test_damage_that_a_running_node_comes_upon_is_healed_there_and_then(world):
    fleet = Fleet(world)
    camera = fleet.camera
    db = camera.node.store.index.db
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    zero_root_page(camera.folder.index, "history")
    db.execute("PRAGMA shrink_memory")

    def chunks():
        yield content(9000)
        with pytest.raises(PackmuleError, match="malformed"):
            camera.do(node_status, camera.node, None)

    source = Streamed("unfinished", 9000, None, chunks())
    (unfinished,) = camera.parts.way_in.send(camera.steps, [source], Order(Terms(HOUR)))
    fleet.ids.append(unfinished.id)
    fleet.round(), fleet.round()
    assert {camera.state(item) for item in fleet.ids} == {"delivered"}
    assert list(camera.node.problems) == ["index"]


def test_an_index_that_fell_back_to_an_earlier_state_loses_no_item(world):
    """As when its log is lost, or it is restored from a backup."""
    camera = world.device("camera")
    camera.node.store.close()
    earlier = camera.folder.index.read_bytes()
    camera.start()
    camera.send(b"precious")
    camera.node.store.close()
    camera.folder.index.write_bytes(earlier)
    camera.start()
    world.meet(camera, world.gateway)
    assert world.delivered() == {"camera/file.bin": b"precious"}


@pytest.mark.parametrize("harm", ["deleted", "items' root"])
def test_a_cancellation_and_a_retry_outlive_the_index(world, harm):
    fleet = Fleet(world)
    camera, (cancelled, retried, _) = fleet.camera, fleet.ids
    for item in (cancelled, retried):
        camera.do(camera.commands.cancel, item.hex())
    fleet.round()
    camera.do(camera.commands.retry, retried.hex())
    fleet.harm(camera, HARMS[harm])
    fleet.round(), fleet.round()
    assert (camera.state(cancelled), camera.state(retried)) == ("cancelled", "delivered")


def test_a_retry_that_the_index_forgot_is_not_barred_by_the_cancellation_before_it(world):
    camera = world.device("camera")
    item = camera.send(b"precious")
    camera.node.store.close()
    earlier = camera.folder.index.read_bytes()
    camera.start()
    camera.do(camera.commands.cancel, item.hex())
    world.meet(camera, world.gateway)
    camera.do(camera.commands.retry, item.hex())
    camera.node.store.close()
    camera.folder.index.write_bytes(earlier)
    camera.start()
    world.meet(camera, world.gateway)
    assert world.delivered() == {"camera/file.bin": b"precious"}


def test_a_crash_during_the_rebuilding_loses_nothing(world, monkeypatch):
    fleet = Fleet(world)
    camera, before = fleet.camera, local(fleet.camera)
    camera.node.store.close()
    zero_root_page(camera.folder.index, "items")
    for step in ("_copy_rows", "set_aside"):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            real = getattr(salvage, step)
            patch.setattr(salvage, step, lambda *a, real=real: stop_after(real, *a))
            camera.start()
    camera.start()
    assert local(camera) == before
    assert reports.items(camera.node.local)[0]["state"] == "delivered"


def stop_after(step, *arguments):
    step(*arguments)
    raise ZeroDivisionError


def test_a_label_that_a_peer_put_in_its_pieces_is_not_believed(world):
    fleet = Fleet(world)
    ferry, item = fleet.ferry, fleet.ferry.item(fleet.ids[-1])
    forged = dataclasses.replace(item, source="ferry", at_source=True)
    with ferry.node.store.payloads.path(item.id).open("ab") as file:
        file.write(label.Label(forged).encode())
    fleet.harm(ferry, HARMS["deleted"])
    assert item.id not in ferry.node.store.items


def test_items_of_the_last_format_get_their_labels(world):
    camera = world.device("camera")
    item = camera.item(camera.send(data := content(9000)))
    with (path := camera.node.store.payloads.path(item.id)).open("r+b") as file:
        file.truncate(path.read_bytes().index(b"\0packmule/label"))
    item.labelled = False
    camera.do(camera.node.store.save, item)
    camera.crash(), world.wait(1)
    assert label.read(path).item.pieces.held == PieceSet.of(range(3))
    camera.node.store.close()
    camera.folder.index.unlink()
    camera.start()
    world.meet(camera, world.gateway)
    assert world.delivered() == {"camera/file.bin": data}


def test_the_problem_and_the_damaged_file_go_after_a_month(world):
    fleet = Fleet(world)
    fleet.harm(fleet.ferry, HARMS["items' root"])
    assert (fleet.ferry.folder.damaged / "store.db").exists()
    world.wait(31 * 24 * HOUR)
    assert (fleet.ferry.node.problems, fleet.ferry.folder.damaged.exists()) == ({}, False)


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("victim", ["gateway", "ferry", "first"])
def test_a_file_that_was_sent_down_is_concluded_whatever_is_left_of_its_confirmations(
    world, victim, harm
):
    fleet = Fleet(world)
    fleet.first, second = world.device("first"), world.device("second")
    item = world.gateway.send(content(5000), to=[fleet.first, second])
    for station in (world.gateway, fleet.first, world.gateway):
        world.meet(fleet.ferry, station)
    fleet.harm(getattr(fleet, victim), HARMS[harm])
    for station in (second, world.gateway, fleet.first, world.gateway) * 2:
        world.meet(fleet.ferry, station)
    assert world.gateway.state(item) == "delivered"
    assert not any(item in station.node.store.items for station in world.stations)
