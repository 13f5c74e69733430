"""A card that fails a read, or gives wrong bytes, and is then right again."""

import errno
import os

import pytest

from agent.security import signatures
from tests.world import HOUR, adaptive, content

pytestmark = adaptive
DATA = content(40_000)


class Card:
    """The reads of one station's payload files. Those whose numbers are `failing` go wrong."""

    def __init__(self, monkeypatch, station, fault, failing=()):
        self.failing, self.reads = failing, 0
        pread, folder = os.pread, station.folder.path

        def read(fd, length, offset):
            data = pread(fd, length, offset)
            if any(
                os.path.samestat(os.fstat(fd), path.stat()) for path in folder.glob("*/" + "?" * 32)
            ):
                self.reads += 1
                if self.reads - 1 in self.failing:
                    if fault == "EIO":
                        raise OSError(errno.EIO, "Input/output error")
                    return data[:-1] + bytes([data[-1] ^ 1])
            return data

        monkeypatch.setattr(os, "pread", read)


def journey(world, camera, ferry):
    """With a second at each stop, in which to try again."""
    for pair in ((camera, ferry), (ferry, world.gateway)):
        with world.connect(*pair):
            for _ in range(3):
                world.settle(), world.wait(1)


@pytest.mark.parametrize("fault", ["EIO", "wrong bytes"])
@pytest.mark.parametrize("role", ["camera", "ferry", "gateway"])
@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.slow
def test_no_single_bad_read_strands_an_item(world, monkeypatch, fault, role, coded):
    camera, ferry, lost = world.device("camera"), world.relay("ferry"), world.relay("lost")
    station = {"camera": camera, "ferry": ferry, "gateway": world.gateway}[role]
    card, failing = Card(monkeypatch, station, fault), 0
    while failing == 0 or failing < card.reads:
        card.failing = ()
        camera.send(DATA, name := f"file-{failing}", 50 * HOUR)
        if coded:
            world.meet(camera, lost)
        card.reads, card.failing = 0, {failing}
        journey(world, camera, ferry)
        assert world.delivered().get(f"camera/{name}") == DATA, f"read {failing}"
        failing += 3
    assert failing > 9
    assert not station.node.local.tallies.dropped["damaged"]


@pytest.mark.parametrize("fault", ["EIO", "wrong bytes"])
@pytest.mark.parametrize("role", ["camera", "ferry", "gateway"])
def test_a_card_that_fails_for_a_while_loses_nothing(world, monkeypatch, fault, role):
    camera, ferry = world.device("camera"), world.relay("ferry")
    station = {"camera": camera, "ferry": ferry, "gateway": world.gateway}[role]
    item, card = camera.send(DATA, deadline_s=50 * HOUR), Card(monkeypatch, station, fault)
    card.failing = range(10**9)
    journey(world, camera, ferry)
    assert world.delivered() == {}
    if station is not ferry:
        assert "damaged" in station.report(item)["problem"]
    station.crash()
    card.failing = ()
    world.wait(1), world.wait(HOUR)
    if station is camera:
        assert camera.report(item)["problem"] is None
        journey(world, camera, ferry)
    else:  # with no help from the source
        world.meet(ferry, world.gateway)
    assert world.delivered() == {"camera/file.bin": DATA}


@pytest.mark.parametrize("fault", ["EIO", "wrong bytes"])
def test_a_label_that_cannot_be_read_when_the_index_is_rebuilt_is_read_later(
    world, monkeypatch, fault
):
    camera = world.device("camera")
    camera.send(DATA)
    card = Card(monkeypatch, camera, fault, range(10**9))
    for _ in range(2):
        camera.node.store.close()
        camera.folder.index.unlink()
        camera.start(), world.wait(1)
    assert "1 stored files" in camera.node.problems["index"].cause
    card.failing = ()
    world.wait(60)
    world.meet(camera, world.gateway)
    assert world.delivered() == {"camera/file.bin": DATA}


def test_a_symbol_that_an_older_source_made_from_a_bad_read_is_replaced(world):
    camera, ferry, lost = world.device("camera"), world.relay("ferry"), world.relay("lost")
    item = camera.send(DATA, deadline_s=50 * HOUR)
    world.meet(camera, lost), world.meet(camera, ferry)
    number, wrong = ferry.item(item).pieces.held.lowest(), bytes(4096)
    with ferry.node.store.payloads.open(ferry.item(item)) as file:
        file.write(number, signatures.sign_piece(camera.identity, item, number, wrong), wrong)
    for _ in range(5):
        world.meet(ferry, world.gateway)
    assert "invalid" in world.gateway.report(item)["problem"]
    world.meet(lost, world.gateway)
    assert world.delivered() == {"camera/file.bin": DATA}
