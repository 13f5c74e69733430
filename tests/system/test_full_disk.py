import pytest

from agent.errors import PackmuleError
from tests.daemons import eventually
from tests.world import content


@pytest.fixture
def disk(rig, daemons):
    return rig.disk(daemons.root / "bus", 40)


@pytest.fixture
def bus(disk, daemons):
    (bus := daemons.device("bus")).folder.config.write_text("min_free = 0\n")
    return bus


@pytest.mark.parametrize("restarted", [False, True])
def test_a_device_whose_disk_another_program_filled_still_delivers(disk, bus, daemons, restarted):
    bus.start().send("file", data := content(10_000_000))
    if restarted:
        bus.stop()
    disk.fill()
    if restarted:
        bus.start()
    daemons.gateway.start("--peer", bus.address)
    eventually(lambda: bus.states() == ["delivered"])
    assert (daemons.inbox / "bus/file").read_bytes() == data


def test_a_full_relay_says_why_it_refuses_and_recovers_unattended(disk, bus, daemons):
    bus.start()
    disk.fill()
    with pytest.raises(PackmuleError, match=r"no room for own .* the disk leaves"):
        bus.send("own", content(5_000_000))
    source = daemons.device("source").start("--peer", bus.address)
    source.send("file", data := content(5_000_000))
    eventually(lambda: "the store is full" in bus.log)
    disk.free()
    eventually(lambda: bus.ask("status")["carried_bytes"] > len(data))
    source.stop()
    daemons.gateway.start("--peer", bus.address)
    eventually(lambda: daemons.gateway.states() == ["delivered"])
