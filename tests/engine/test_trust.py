"""What a node does with things that are not what they claim to be."""

import dataclasses

import pytest

from agent.protocol.documents import Cancellation, Receipt
from agent.protocol.messages import Done, Notices, Offer, Piece
from agent.security import signatures
from agent.security.identity import FleetKeys
from tests.world import content


def flipped(data):
    return bytes([data[0] ^ 1]) + data[1:]


@pytest.mark.parametrize("field", ["data", "signature"])
@pytest.mark.parametrize("to_gateway", [False, True])
def test_a_tampered_piece_is_rejected(world, field, to_gateway):
    source = world.device("source")
    peer = world.gateway if to_gateway else world.relay("relay")
    item = source.send(content(20_000))

    def tamper(message):
        if isinstance(message, Piece) and message.index == 2:
            return dataclasses.replace(message, **{field: flipped(getattr(message, field))})
        return message

    with world.connect(source, peer) as wire:
        wire.tamper = tamper
        world.settle()
    assert list(peer.item(item).pieces.held) == [0, 1, 3, 4]
    assert peer.node.local.tallies.dropped == {"bad signature": 1}
    assert list(source.item(item).pieces.not_passed_on) == [2]
    assert world.delivered() == {}


def test_a_tampered_manifest_is_rejected(world):
    source, relay = world.device("source"), world.relay("relay")
    source.send(content(20_000))

    def tamper(message):
        if not isinstance(message, Offer):
            return message
        body = message.manifest.body.replace(b"drop_late\xc2", b"drop_late\xc3")
        return dataclasses.replace(message, manifest=message.manifest._replace(body=body))

    with world.connect(source, relay) as wire:
        wire.tamper = tamper
        world.settle()
    assert not relay.node.store.items
    assert relay.node.local.tallies.dropped == {"forged manifest": 1}


def forgeries(world, forger, item):
    receipt = Receipt(item, late=False)
    own = signatures.sign_notice(forger.identity, receipt)
    gateway = world.gateway.identity
    other = signatures.sign_notice(gateway, Receipt(bytes(16), late=False))
    return {
        "by a device": own,
        "by another fleet": signatures.sign_notice(FleetKeys.generate().found("gateway"), receipt),
        "borrowed certificate": own._replace(
            document=own.document._replace(certificate=gateway.certificate_der)
        ),
        "altered": other._replace(document=other.document._replace(body=own.document.body)),
    }


@pytest.mark.parametrize(
    "kind", ["by a device", "by another fleet", "borrowed certificate", "altered"]
)
def test_a_forged_receipt_is_rejected(world, kind):
    source, forger = world.device("source"), world.device("forger")
    item = source.send(content(20_000))
    with world.connect(source, forger) as wire:
        wire.inject(forger, Notices((forgeries(world, forger, item)[kind],)))
        world.settle()
    assert source.item(item).is_whole
    assert source.node.local.tallies.dropped == {"forged notice": 1}
    assert source.node.index.notices.get(item) is None


def test_only_the_source_can_cancel(world):
    source, relay, forger = world.device("source"), world.relay("relay"), world.device("forger")
    item = source.send(content(20_000))
    world.meet(source, relay)
    cancellation = Cancellation(relay.item(item).manifest.nonce, attempt=1)
    with world.connect(relay, forger) as wire:
        wire.inject(forger, Notices((signatures.sign_notice(forger.identity, cancellation),)))
        world.settle()
    assert relay.item(item).pieces.held == source.item(item).pieces.held


def test_a_relays_disk_holds_neither_content_nor_name(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(b"the well is at the third oak. " * 4000, "secret-map.txt")
    sha256 = source.item(item).file.sha256
    world.meet(source, relay)

    def on_disk(station):
        return b"".join(p.read_bytes() for p in station.folder.path.rglob("*") if p.is_file())

    assert relay.carried_bytes > 120_000
    assert b"secret-map" in on_disk(source)  # so the search can find what is there
    while_carrying = on_disk(relay)
    world.meet(relay, world.gateway)
    for secret in (b"third oak", b"secret-map", sha256, sha256.hex().encode()):
        assert secret not in while_carrying + on_disk(relay)


def test_a_protocol_error_ends_that_contact_alone(world):
    source, rude = world.device("source"), world.device("rude")
    item = source.send(content(20_000))
    with world.connect(source, rude) as bad, world.connect(source, world.gateway) as good:
        bad.inject(rude, Done(item))
        world.settle()
        assert (bad.broken, good.broken) == (True, False)
    assert source.state(item) == "delivered"
