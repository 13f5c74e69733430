"""What is aboard under an attempt that no longer holds does not keep the new attempt off."""

import errno
from pathlib import Path

import pytest

from agent.security import revocations
from agent.security.signatures import sign_revocation
from tests.carrier.rounds import carry
from tests.world import content

DATA = content(20_000)


def replace(world, old):
    """Returns the new card, and the revocation of the old one's key."""
    new, entry = (
        world.device("successor", world.admit(old.name)),
        revocations.shut(old.identity.member),
    )
    return new, {entry: sign_revocation(world.keys, entry)}


@pytest.mark.parametrize("relayed", [False, True])
def test_a_new_card_gets_the_file_that_was_on_the_stick_for_the_old_one(world, stick, relayed):
    old, gateway = world.device("camera"), world.gateway
    writer = world.relay("relay") if relayed else gateway

    def load_the_stick():
        if relayed:
            world.meet(writer, gateway)
        carry(writer, stick)

    gateway.send(DATA, to=[old])
    load_the_stick()
    new, revocation = replace(world, old)
    gateway.do(gateway.node.trust.revoke, revocation)
    load_the_stick()
    carry(new, stick)
    assert new.received() == {"gateway/file.bin": DATA}


def test_a_file_that_is_cancelled_and_retried_goes_on_the_stick_again(world, stick):
    camera = world.device("camera")
    for name, size_bytes in (("small", 100), ("large", 9000)):  # these share a pack
        camera.send(content(size_bytes), name)
    carry(camera, stick)
    camera.do(camera.commands.cancel, "small"), camera.do(camera.commands.retry, "small")
    carry(camera, stick), carry(world.gateway, stick)
    assert sorted(world.delivered()) == ["camera/large", "camera/small"]


@pytest.mark.parametrize("unread", ["the revocation", "the new key"])
@pytest.mark.parametrize("way", ["stick", "link"])
def test_a_new_card_gets_its_file_though_the_gateway_once_failed_to_read(
    world, stick, monkeypatch, unread, way
):
    old, gateway = world.device("camera"), world.gateway
    gateway.send(DATA, to=[old])
    new, revocation = replace(world, old)
    gateway.folder.revoked.mkdir(exist_ok=True)
    for entry, signature in revocation.items():
        (gateway.folder.revoked / entry).write_text(signature.hex())

    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    if unread == "the new key":
        with monkeypatch.context() as patch:
            patch.setattr(Path, "read_bytes", fail)
            gateway.do(gateway.node.trust.revoke, revocation)
        gateway.crash()
    if way == "stick":
        carry(gateway, stick), carry(new, stick)
    else:
        world.meet(gateway, new)
    assert new.received() == {"gateway/file.bin": DATA}
