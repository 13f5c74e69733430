"""Under any order of contacts, cuts and restarts, no byte is lost or delivered twice."""

import random

import pytest

from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES
from agent.routing.base import Decision, Policy
from agent.routing.registry import POLICIES
from agent.security.signatures import piece_is_authentic
from tests.world import HOUR, content


class Chaos:
    def __init__(self, world, seed):
        self.world, self.chance = world, random.Random(seed)
        # With odd seeds, the nodes run different policies.
        policies = list(POLICIES) if seed % 2 else [world.usual_policy]
        self.devices = [
            make(name, policy=self.chance.choice(policies), relay_quota_bytes=quota_bytes)
            for make, name, quota_bytes in (
                *((world.device, name, None) for name in ("s1", "s2")),
                *((world.relay, name, None) for name in ("r1", "r2")),
                (world.relay, "r3", 40_000),
            )
        ]
        self.sent = {}  # by id: the source, the path in the inbox and the content
        self.taken = {}  # the operator empties the inbox as it fills

    def send(self):
        if len(self.sent) < 6:
            source, name = self.chance.choice(self.devices[:3]), f"file-{len(self.sent)}"
            data = content(self.chance.choice([0, 3000, 40_000, 150_000, 300_000]), len(self.sent))
            self.sent[source.send(data, name, 300 * HOUR)] = source, f"{source.name}/{name}", data

    def connect(self):
        pool = self.world.stations if self.chance.random() < 0.3 else self.devices
        ends = self.chance.sample(pool, 2)
        if all(set(wire.ends) != set(ends) for wire in self.world.wires):
            self.world.connect(*ends)

    def carry(self):
        for _ in range(6 if self.world.wires else 0):
            wire = self.chance.choice(self.world.wires)
            wire.carry(self.chance.choice(wire.ends), self.chance.choice([300, 9000, 40_000]))
            assert not wire.broken

    def cut(self):
        if self.world.wires:
            self.chance.choice(self.world.wires).cut()

    def restart(self):
        self.chance.choice(self.world.stations).crash()

    def wait(self):
        self.world.wait(self.chance.choice([1, 30, 2 * HOUR]))

    def collect(self):
        self.world.gateway.deliver()
        for path, data in self.world.delivered().items():
            assert path not in self.taken, "delivered twice"
            self.taken[path] = data
            (self.world.inbox / path).unlink()

    def act(self):
        actions = [self.send, self.connect, self.carry, self.cut, self.restart, self.wait]
        self.chance.choices([*actions, self.collect], [2, 5, 14, 2, 1, 1, 2])[0]()

    def check_nothing_is_lost(self):
        for item_id, (source, path, _) in self.sent.items():
            if path in self.taken:
                continue
            own = source.item(item_id)
            assert own.pieces.held == own.layout.everything
            # Relays never lose what they took, so delivery does not hang on the source's copy.
            elsewhere = NO_PIECES
            for station in self.world.stations:
                if station is not source and item_id in station.node.store.items:
                    elsewhere |= station.item(item_id).pieces.held
            gone = (own.pieces.handed | own.pieces.arrived) - elsewhere
            if there := self.world.gateway.node.store.items.get(item_id):
                gone -= stripes.redundant(own.layout, gone, there.pieces.held)
            if self.devices[-1].node.local.tallies.dropped["gave way"]:
                gone -= own.pieces.spent(1)  # copies alone may
            assert not gone

    def check_disks_match_indexes(self):
        for station in self.world.stations:
            for item in (item for item in station.node.store.items.values() if item.pieces.held):
                source = self.sent[item.id][0].identity.member
                with station.node.store.payloads.open(item) as file:
                    for number in item.pieces.held:
                        signature, data = file.read(item.layout, number)
                        assert piece_is_authentic(source, item.id, number, data, signature)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("usual_policy", "seed"), [("distributed" if n % 4 == 0 else "adaptive", n) for n in range(12)]
)
def test_no_byte_is_lost_or_delivered_twice(world, seed):
    chaos = Chaos(world, seed)
    for _ in range(250):
        chaos.act()
        chaos.check_nothing_is_lost()
    for station in world.stations:
        station.crash()
    chaos.check_nothing_is_lost()
    chaos.check_disks_match_indexes()

    for device in chaos.devices * 2:
        world.meet(device, world.gateway)
        chaos.collect()
    assert chaos.taken == {path: data for _, path, data in chaos.sent.values()}
    for item_id, (source, _, data) in chaos.sent.items():
        assert source.state(item_id) == "delivered"
        assert sum(source.report(item_id)["carriers"].values()) == pytest.approx(len(data), abs=5)
    assert not any(list(station.folder.payload.iterdir()) for station in world.stations)


def test_two_relays_that_offer_each_other_the_same_pieces_do_not_both_delete_them(world):
    class GiveAll(Policy):
        name = "give-all"

        def decide(self, me, peer, item_views):
            return [
                Decision(c.item_id, c.mine.size_bytes + c.spare_bytes, (), ()) for c in item_views
            ]

    world.policies[world.usual_policy] = GiveAll()
    source, one, other = map(world.device, ("source", "one", "other"))
    item = source.send(content(20_000))
    world.meet(source, one)
    world.meet(source, other)
    assert (
        one.item(item).pieces.held == other.item(item).pieces.held == source.item(item).pieces.held
    )
    with world.connect(one, other) as wire:
        for _ in range(4):  # in step, so that the offers cross
            sizes = {station: len(wire.queued[station]) for station in wire.ends}
            for station, size_bytes in sizes.items():
                wire.carry(station, size_bytes)
    assert (
        one.item(item).pieces.held | other.item(item).pieces.held == source.item(item).pieces.held
    )
