"""What one member can make another remember. `make bench` has ten times each limit."""

import gc
import secrets

import pytest

from agent.base import schema
from agent.engine import limits
from agent.protocol.documents import Cancellation, Manifest, Notice, Signed
from agent.protocol.messages import (
    MAX_NOTICES,
    Done,
    Holding,
    Inventory,
    Notices,
    Offer,
    Piece,
    Refusal,
)
from agent.protocol.pieces import MAX_PIECES, Layout, PieceSet
from agent.routing.base import Load, Share
from agent.security import signatures
from tests.world import HOUR, adaptive, content

pytestmark = adaptive
HUGE = Layout(MAX_PIECES * 4096, 4096)
TINY = Layout(17, 4096)
PLAN = tuple(Share(tuple(f"{n}-{hop}".ljust(63, "x") for hop in range(16)), 1) for n in range(256))


class Member:
    """It speaks for a device of the fleet, and says whatever it likes."""

    def __init__(self, world, victim):
        self.device, self.victim = world.device(f"greedy-{len(world.stations)}"), victim
        self.identity, self.wire = self.device.identity, world.connect(self.device, victim)
        world.settle()

    def say(self, *messages):
        for message in messages:
            self.wire.inject(self.device, message)
        self.wire.carry(self.device)
        answers = list(self.wire._decoders[self.victim].feed(self.wire.queued[self.victim]))
        self.wire.queued[self.victim] = b""
        assert not self.wire.broken
        return answers

    def signed(self, document, padding_bytes=0):
        """Unknown fields are allowed, for the sake of later versions."""
        body = schema.pack(schema.decode(schema.pack(document)) | {"x": bytes(padding_bytes)})
        signature = self.identity.key.sign(f"packmule/1/{document.kind}\0".encode() + body)
        return Signed(body, signature, self.identity.certificate_der)

    def offer(self, layout, piece=False, close=True, padding_bytes=0, **fields):
        """With the piece and the hearsay that cost the most to note. Returns the refusal."""
        manifest = Manifest(secrets.token_bytes(16), 1, HOUR, layout, b"")
        item, last = signatures.item_id(self.identity.member, manifest.nonce), layout.symbols
        number = last.bits.bit_length() - 8
        arrived = PieceSet(1 << number - layout.stripes) if layout.stripes > 1 else PieceSet()
        signed, pieces = self.signed(manifest, padding_bytes), PieceSet(1 << number)
        *_, answer = self.say(Offer(item, signed, HOUR, pieces, arrived=arrived, **fields))
        if piece and answer.wanted:
            data = bytes(layout.length(number))
            signature = signatures.sign_piece(self.identity, item, number, data)
            self.say(Piece(item, *layout.address(number), signature, data, splits=4))
        if close:
            self.say(Done(item))
        self.last = item
        return answer.refusal

    def cancel(self, count, padding_bytes=0):
        for start in range(0, count, MAX_NOTICES):
            nonces = [secrets.token_bytes(16) for _ in range(min(MAX_NOTICES, count - start))]
            documents = (self.signed(Cancellation(nonce, 1), padding_bytes) for nonce in nonces)
            self.say(Notices(tuple(Notice("cancellation", each) for each in documents)))


def stored_bytes(station, table):
    query = f"SELECT ifnull(sum(length(record)), 0) FROM {table}"
    return station.node.store.index.db.execute(query).fetchone()[0]


def cancellations(station):
    return station.node.store.index.db.execute("SELECT count(*) FROM cancellations").fetchone()[0]


@pytest.fixture
def relay(world):
    return world.relay("relay")


@pytest.fixture
def greedy(world, relay):
    return Member(world, relay)


def test_an_offer_that_brings_no_piece_leaves_nothing_behind(world, relay, greedy):
    for _ in range(10):
        assert greedy.offer(HUGE) == ""
    assert relay.node.store.items == {}
    greedy.offer(HUGE, close=False)
    relay.crash(), world.wait(1)
    assert stored_bytes(relay, "items") == 0


def test_open_offers_hold_no_large_bitmaps(relay, greedy):
    for _ in range(64):
        greedy.offer(HUGE, close=False)
    transfers = relay.engine._contacts[greedy.wire].session.incoming.transfers.values()
    assert sum((t.offered | t.unsent).bits.bit_length() // 8 for t in transfers) <= 1 << 20


@pytest.mark.parametrize(("layout", "padding_bytes"), [(HUGE, 0), (TINY, 16_000)])
def test_bulky_items_with_one_piece_each_are_bounded_and_keep_nobody_else_out(
    world, relay, greedy, monkeypatch, layout, padding_bytes
):
    most_bytes = limits.MAX_BULK_BYTES_OF_PEER if layout == HUGE else 100_000
    monkeypatch.setattr(limits, "MAX_BULK_BYTES_OF_PEER", most_bytes)
    refusals = [greedy.offer(layout, piece=True, padding_bytes=padding_bytes) for _ in range(20)]
    assert (refusals[0], refusals[-1]) == ("", Refusal.FULL)
    assert stored_bytes(relay, "items") < most_bytes * 1.3
    assert Member(world, relay).offer(layout, piece=True, padding_bytes=padding_bytes) == ""


def test_plans_and_lists_of_givers_are_kept_only_so_far(relay, greedy):
    items = []
    for _ in range(20):
        assert greedy.offer(TINY, piece=True, plan=PLAN) == ""
        items.append(greedy.last)
    for item in items:
        greedy.say(Inventory((Holding(item, 1, Load(1, PLAN)),)))
    loads = relay.engine._contacts[greedy.wire]._offers.queue.peer_loads.values()
    for holders in ([item.routing for item in relay.node.store.items.values()], loads):
        assert 0 < sum(limits.names_in(each.plan) for each in holders) <= limits.MAX_NAMES + 80


def test_large_cancellations_are_not_kept(relay, greedy):
    greedy.cancel(64, padding_bytes=16_000)
    assert (cancellations(relay), relay.node.local.tallies.dropped) == (
        0,
        {"refused cancellation": 64},
    )


def test_a_flood_of_cancellations_pushes_out_only_its_signers_own(
    world, relay, greedy, monkeypatch
):
    monkeypatch.setattr(limits, "MAX_CANCELLATIONS_OF_PEER", 30)
    camera = world.device("camera")
    delivered, cancelled = camera.send(b"x"), camera.send(b"y")
    camera.do(camera.commands.cancel, cancelled.hex())
    world.meet(camera, world.gateway)
    greedy.wire.cut()
    world.meet(camera, relay)
    Member(world, relay).cancel(300)
    assert cancellations(relay) == 31
    assert relay.node.index.notices.get(cancelled)
    assert delivered in dict(relay.node.index.notices.newest(256))


def test_a_revoked_members_cancellations_are_dropped_and_refused(world, relay, greedy):
    go_between = Member(world, relay)
    go_between.signed = greedy.signed
    go_between.cancel(5)
    assert cancellations(relay) == 5
    name = greedy.device.name
    relay.do(relay.node.trust.revoke, {name: signatures.sign_revocation(world.keys, name)})
    go_between.cancel(5)
    assert cancellations(relay) == 0


def reachable(root):
    """How many objects there are below this one, leaving out code."""
    seen, pending = {id(root)}, [root]
    while pending:
        for each in gc.get_referents(pending.pop()):
            if id(each) not in seen and not callable(each):
                seen.add(id(each))
                pending.append(each)
    return len(seen)


@pytest.mark.slow
def test_a_long_session_keeps_nothing_of_the_files_that_it_has_moved(world, relay):
    camera, counts = world.device("camera"), []
    world.connect(camera, relay), world.connect(relay, world.gateway)
    for _ in range(3):
        for _ in range(60):
            camera.send(content(100))
            world.settle()
        world.wait(10), world.settle(), world.wait(1)
        counts.append(reachable([station.engine for station in world.stations]))
    assert len(world.delivered()) == 180
    assert counts[2] - counts[1] < 20
