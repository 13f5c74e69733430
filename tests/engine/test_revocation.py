import pytest

from agent.engine import reports
from agent.engine.status import report as node_status
from agent.protocol.messages import Revocations
from agent.security import revocations
from agent.security.identity import FleetKeys
from agent.security.signatures import sign_revocation
from tests.world import adaptive, content

pytestmark = adaptive


def revoke(world, name):
    gateway = world.gateway
    gateway.do(gateway.node.trust.revoke, {name: sign_revocation(world.keys, name)})


def test_a_revocation_spreads_to_devices_that_never_meet_the_gateway(world):
    thief, near, far = world.relay("thief"), world.relay("near"), world.device("far")
    thief.send(content(20_000))
    world.meet(thief, far)
    assert far.carried_bytes
    revoke(world, "thief")
    for pair in ((near, world.gateway), (near, far)):
        world.meet(*pair)
    far.crash()
    assert (far.carried_bytes, far.node.local.tallies.dropped) == (0, {"revoked": 5})
    assert node_status(far.node, None)["revoked"] == ["thief"]
    assert [peer["name"] for peer in reports.peers(far.node.local)["peers"]] == ["near"]
    far.send(content(20_000))
    with world.connect(far, thief) as wire:
        world.settle()
        assert wire.broken
    assert thief.carried_bytes == 0


def test_it_ends_contacts_under_way_and_passes_along_open_ones(world):
    thief, near = world.device("thief"), world.device("near")
    with world.connect(near, world.gateway) as uplink, world.connect(near, thief) as wire:
        world.settle()
        revoke(world, "thief")
        world.settle()
        assert (wire.broken, uplink.broken) == (True, False)


def test_a_revoked_sources_item_is_refused_from_an_honest_relay(world):
    thief, relay = world.device("thief"), world.relay("relay")
    thief.send(content(20_000))
    world.meet(thief, relay)
    revoke(world, "thief")
    world.meet(relay, world.gateway)
    assert (world.delivered(), relay.carried_bytes) == ({}, 0)


@pytest.mark.parametrize("forgery", ["another fleet's", "another name's"])
def test_a_forged_revocation_shuts_nobody_out(world, forgery):
    liar, node = world.device("liar"), world.device("node")
    keys, name = (FleetKeys.generate(), "bus") if "fleet" in forgery else (world.keys, "van")
    with world.connect(liar, node) as wire:
        wire.inject(liar, Revocations({"bus": sign_revocation(keys, name)}))
        world.settle()
        assert wire.broken
    assert (node.node.trust.revoked, node.node.local.tallies.dropped) == (
        {},
        {"forged revocation": 1},
    )


@pytest.mark.parametrize("ended", [False, True])
def test_files_that_ferries_have_can_be_let_in_until_that_is_ended(world, ended):
    thief, relay = world.device("thief"), world.relay("relay")
    thief.send(b"from before the theft")
    world.meet(thief, relay)
    member = thief.identity.member
    for entry in ("thief", revocations.shut(member), *[revocations.ended(member)] * ended):
        revoke(world, entry)
    world.meet(relay, world.gateway)
    assert [*world.delivered()] == ([] if ended else ["thief (revoked)/file.bin"])
    assert node_status(relay.node, None)["revoked"] == ["thief"]
