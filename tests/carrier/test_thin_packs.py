"""Packs for a link on which every byte is paid for."""

import zlib
from collections import Counter

from agent.carrier import pack
from agent.carrier.wishes import Answered, PackWishes
from tests.carrier.rounds import carry, hand_in, take
from tests.world import content


def exchange(world, device, only=100):
    """Gives the sizes of the pack that went up and of its reply."""
    up, answered = take(device, wishes=PackWishes(only)), Answered()
    hand_in(world.gateway, up, answered=answered)
    back = take(world.gateway, wishes=PackWishes(is_reply=True), answered=answered)
    hand_in(device, back)
    return len(up), len(back)


def test_health_and_receipts_take_under_5_kb_each_way_however_large_the_fleet(world):
    device, stick = world.device("cam"), world.root / "stick"
    others = [world.device(f"other-{number}") for number in range(12)]
    ids = [device.send(content(40_000, number), f"{number}.wav") for number in range(100)]
    stick.mkdir()
    for station in (*others, device, world.gateway):
        carry(station, stick)
    world.gateway.send(content(200_000), to=others[:1])
    world.gateway.do(world.gateway.fleet.configure, None, {"deadline": "9d"})
    sizes = [size for _ in range(4) for size in exchange(world, device)]
    assert max(sizes) <= 5000
    assert {device.state(each) for each in ids} == {"delivered"}
    assert world.gateway.fleet.devices(["cam"])[0]["changes"][0]["state"] == "applied"


def test_only_files_of_the_priority_go_and_their_receipts_come_back_at_once(world):
    device, other = world.device("cam"), world.device("other")
    urgent = [device.send(content(500, n), f"{n}.csv", priority=100) for n in range(25)]
    device.send(content(500), "bulk.wav", priority=10)
    for to in (device, other):
        world.gateway.send(to.name.encode(), "plan", to=[to])
    assert exchange(world, device)[1] < 8000
    assert {device.state(each) for each in urgent} == {"delivered"}
    assert len(world.delivered()) == 25
    assert device.received() == {"gateway/plan": b"cam"} and not device.carried_bytes
    exchange(world, device)
    assert world.gateway.fleet.devices(["cam"])[0]["awaited_items"] == 0


def test_an_older_device_gets_a_reply_that_it_can_read(world):
    device = world.device("cam")
    item, answered = device.send(b"an owl"), Answered(reads_squeezed=False)
    hand_in(world.gateway, take(device), answered=answered)
    back = take(world.gateway, wishes=PackWishes(is_reply=True), answered=answered)
    assert (
        b"\xa8squeezed" not in back and hand_in(device, back) and device.state(item) == "delivered"
    )


def test_a_squeezed_record_that_is_damaged_or_huge_is_skipped():
    for records in (b"junk", zlib.compress(bytes(50_000_000))):
        assert list(pack.Squeezed(records).expand(skipped := Counter())) == []
        assert skipped == {pack.DAMAGED: 1}
