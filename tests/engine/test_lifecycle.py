import errno

import pytest

from agent.base.errors import PackmuleError
from agent.engine import lifecycle
from agent.host import disk
from tests.world import HOUR, content, single_copy


def cancel(station, item):
    return station.do(station.commands.cancel, item.hex()[:8])


def retry(station, item, **terms):
    return station.do(lambda: station.commands.retry(item.hex()[:8], **terms))


def test_drop_late_expires_and_retry_revives(world):
    source = world.device("source")
    item = source.send(content(20_000), drop_late=True)
    world.wait(HOUR)
    world.meet(source, world.gateway)
    assert (source.state(item), world.delivered()) == ("expired", {})
    assert retry(source, item, lifetime_s=600)["remaining_s"] == 600
    world.meet(source, world.gateway)
    assert (source.state(item), source.report(item)["late"]) == ("delivered", False)


def test_a_cancellation_frees_relays_and_the_gateway(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(200_000))
    world.meet(source, relay)
    world.meet(relay, world.gateway, most_bytes=100_000)
    assert relay.carried_bytes and world.gateway.carried_bytes
    assert cancel(source, item)["state"] == "cancelled"
    world.meet(source, relay)
    world.meet(relay, world.gateway)
    assert (relay.carried_bytes, world.gateway.carried_bytes, world.delivered()) == (0, 0, {})

    retry(source, item)
    world.meet(source, relay)
    world.meet(relay, world.gateway)
    assert world.delivered() == {"source/file.bin": content(200_000)}


@single_copy
def test_retry_hands_out_again_what_a_lost_relay_took(world):
    source, lost, other = world.device("source"), world.relay("lost"), world.relay("other")
    item = source.send(content(20_000))
    world.meet(source, lost)
    world.meet(source, other)
    assert other.carried_bytes == 0
    retry(source, item)
    world.meet(source, other)
    assert other.item(item).pieces.held == source.item(item).pieces.held


def test_a_cancelled_item_that_arrived_anyway_shows_as_delivered(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(20_000))
    world.meet(source, relay)
    cancel(source, item)
    world.meet(relay, world.gateway)
    world.wait(lifecycle.KEEP_ENDED_S)
    assert not list(source.folder.payload.iterdir())
    with pytest.raises(PackmuleError, match="copy is gone"):
        retry(source, item)
    world.meet(source, relay)
    assert source.state(item) == "delivered"
    with pytest.raises(PackmuleError, match="has been delivered"):
        cancel(source, item)


def test_the_quota_refuses_clearly_and_a_cancelled_copy_makes_way(world):
    source = world.device("source", quota_bytes=100_000)
    first = source.send(content(80_000))
    with pytest.raises(PackmuleError, match=r"no room for big \(80.0 kB\): the quota leaves 19"):
        source.send(content(80_000), "big")
    cancel(source, first)
    second = source.send(content(80_000))
    assert (source.state(first), source.state(second)) == ("cancelled", "queued")
    assert len(list(source.folder.payload.iterdir())) == 1


def test_the_disks_reserve_is_kept(world):
    source = world.device("source", min_free_bytes=10**18)
    with pytest.raises(PackmuleError, match="the disk leaves 0 B"):
        source.send(b"x")


@pytest.mark.parametrize("text", ["", "zz", "%", "0" * 32])
def test_an_unknown_id_is_named(world, text):
    source = world.device("source")
    source.send(b"x")
    with pytest.raises(PackmuleError, match="no item has the id"):
        source.do(source.commands.cancel, text)


def test_time_switched_off_that_is_unknown_keeps_the_data(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(20_000))
    world.meet(source, relay)
    world.machine.boot, world.machine.date = "second", 1.8e9
    world.machine.uptime_s += 100 * HOUR
    relay.crash()
    relay.do(relay.engine.tick)
    assert relay.item(item).deadline - relay.node.clock.now() == pytest.approx(HOUR, abs=60)


def test_nothing_is_acknowledged_that_could_not_be_made_durable(world, monkeypatch):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(20_000))

    def broken(fd):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch, world.connect(source, relay) as wire:
        patch.setattr(disk, "sync", broken)
        with pytest.raises(PackmuleError, match="Input/output error"):
            world.settle()
        assert wire.broken
        world.settle()
    assert (relay.carried_bytes, source.state(item)) == (0, "queued")
    world.meet(source, relay)
    assert relay.item(item).is_whole
