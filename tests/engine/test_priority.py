"""What matters goes first, on links, sticks and full relays alike, and nothing starves."""

import pytest

from tests.carrier.rounds import carry
from tests.world import HOUR, adaptive, content

DAY, KB = 24 * HOUR, 1000
pytestmark = adaptive


def queue(device, prefix, count, priority, size_bytes=50 * KB):
    for number in range(count):
        device.send(content(size_bytes, number), f"{prefix}{number}", DAY, priority=priority)
        device.world.wait(1)


def arrived(world, prefix):
    return sum(name.partition("/")[2].startswith(prefix) for name in world.delivered())


def go_round(world, way, devices, room_bytes):
    if way == "stick":
        (stick := world.root / "stick").mkdir(exist_ok=True)
        for station in (*devices, world.gateway):
            carry(station, stick, room_bytes + 100 * KB)
    elif way == "link":
        for device in devices:
            world.meet(device, world.gateway, room_bytes // len(devices))
    else:
        ferry = next((each for each in world.stations if each.name == "ferry"), None)
        ferry = ferry or world.relay("ferry", relay_quota_bytes=room_bytes)
        for station in (*devices, world.gateway):
            world.meet(ferry, station)


@pytest.mark.parametrize("way", ["link", "relay", "stick"])
@pytest.mark.parametrize("place", [0, -1])
def test_late_urgent_files_go_before_fresh_ones_of_low_priority(world, way, place):
    devices = [world.device(f"cam-{number}") for number in range(4)]
    queue(devices[place], "urgent", 10, 100)
    world.wait(30 * DAY)
    for device in devices:
        queue(device, "low", 20, 0.1, 40 * KB)
    go_round(world, way, devices, 2400 * KB if way == "link" else 1300 * KB)
    assert arrived(world, "urgent") == 10 and 0 < arrived(world, "low") < 80


@pytest.mark.slow
@pytest.mark.parametrize("way", ["link", "relay", "stick"])
def test_a_flood_of_urgent_files_does_not_starve_a_low_one_for_good(world, way):
    device = world.device("cam")
    queue(device, "low", 1, 0.1, 400 * KB)
    for number in range(16):
        world.wait(2 * DAY)
        queue(device, f"urgent-{number}-", 3, 100, 900 * KB)
        go_round(world, way, [device], 4000 * KB if way == "stick" else 2000 * KB)
        if arrived(world, "low"):
            break
    assert arrived(world, "low") and arrived(world, "urgent") < 3 * (number + 1)


@pytest.mark.parametrize("way", ["relay", "stick"])
def test_devices_whose_files_are_all_late_share_the_carrier(world, way):
    devices = [world.device(f"cam-{number}") for number in range(4)]
    for device in devices:
        queue(device, "wav", 25, 1)
    world.wait(90 * DAY)
    go_round(world, way, devices, 1300 * KB)
    counts = [sum(name.startswith(d.name) for name in world.delivered()) for d in devices]
    assert min(counts) >= 0.5 * sum(counts) / 4 > 2


def test_an_urgent_file_displaces_its_own_sources_others_within_their_share(world):
    device, relay = world.device("cam"), world.relay("relay", peer_quota_bytes=110 * KB)
    queue(device, "low", 3, 0.1), world.meet(device, relay)
    queue(device, "urgent", 1, 100), world.meet(device, relay), world.meet(relay, world.gateway)
    assert arrived(world, "urgent") == 1


@pytest.mark.parametrize("way", ["link", "stick"])
@pytest.mark.parametrize("wait_s", [0, 30 * DAY])
def test_the_newest_files_can_go_first(world, way, wait_s):
    device = world.device("cam", order="newest")
    queue(device, "", 10, 1), world.wait(wait_s)
    go_round(world, way, [device], 180 * KB if way == "link" else 350 * KB)
    assert sorted(world.delivered()) == ["cam/7", "cam/8", "cam/9"]
