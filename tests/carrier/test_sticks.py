"""A stick is another kind of contact."""

import dataclasses
import errno
import shutil

import pytest

from agent.carrier.exchange import leave_one
from agent.carrier.medium import Stick
from agent.engine.gossip import notices
from agent.engine.status import report as node_status
from agent.security import revocations
from agent.security.signatures import sign_revocation
from tests.carrier.rounds import carry, hand_in, new_stick, packs, used_bytes, visit_of
from tests.world import HOUR, World, content

DAY = 24 * HOUR
DATA = content(300_000)
SMALL = 1_000_000


def test_a_round_brings_files_and_health_in_and_takes_all_else_out(world, stick):
    gateway, cameras = world.gateway, [world.device(f"camera-{n}") for n in range(3)]
    (stick / "holiday.jpg").write_text("mine")
    items = [camera.send(DATA + b"SECRET", "secret.jpg") for camera in cameras]
    for camera in cameras:
        assert carry(camera, stick)["left_items"] == 1
        assert (camera.carried_bytes, camera.item(items[cameras.index(camera)]).is_whole) == (
            0,
            True,
        )
    assert not any(b"secret" in pack.read_bytes().lower() for pack in packs(stick))
    down = gateway.send(b"new firmware", to=cameras)
    gateway.do(gateway.fleet.configure, None, {"deadline": "7d"})
    gateway.do(gateway.node.trust.revoke, {"thief": sign_revocation(world.keys, "thief")})
    report = carry(gateway, stick)
    assert sorted(report["delivered"]) == sorted(world.delivered()) and len(world.delivered()) == 3
    assert used_bytes(stick) < 20_000
    assert [*gateway.report(items[0])["carriers"]] == [report["carrier"]]
    assert {each["via"] for each in gateway.fleet.devices()} == {report["carrier"]}
    for camera, item in zip(cameras, items, strict=True):
        carry(camera, stick)
        assert (camera.state(item), camera.node.config.deadline_s) == ("delivered", 7 * DAY)
        assert camera.received() == {"gateway/file.bin": b"new firmware"}
        assert camera.node.trust.names == ["thief"]
    carry(gateway, stick)
    assert gateway.state(down) == "delivered"
    assert {each["changes"][0]["state"] for each in gateway.fleet.devices()} == {"applied"}
    assert (len(packs(stick)), (stick / "holiday.jpg").read_text()) == (1, "mine")


def test_a_lost_stick_loses_nothing_and_one_that_turns_up_delivers_nothing_twice(world, stick):
    camera, (lost, copy) = world.device("camera"), (stick / "lost", stick / "copy")
    item = camera.send(DATA)
    lost.mkdir()
    carry(camera, lost)
    assert carry(camera, lost)["left_bytes"] == 0
    carry(camera, stick)
    shutil.copytree(lost, copy)
    carry(world.gateway, stick)
    world.wait(365 * DAY)
    for each in (lost, copy, copy):
        carry(world.gateway, each)
    carry(camera, copy)
    assert (world.delivered(), camera.state(item)) == ({"camera/file.bin": DATA}, "delivered")


@pytest.mark.parametrize("sticks", ["one", "several", "some lost"])
def test_a_file_larger_than_the_stick_goes_in_several_trips(world, stick, sticks):
    camera = world.device("camera")
    camera.send(data := content(1_500_000), deadline_s=DAY)
    for trip in range(10 if sticks == "some lost" else 4):
        (path := stick / str(0 if sticks == "one" else trip)).mkdir(exist_ok=True)
        carry(camera, path, SMALL)
        if sticks != "some lost" or trip not in (1, 2):
            carry(world.gateway, path, SMALL)
        world.wait(7 * DAY)
    assert world.delivered() == {"camera/file.bin": data}


@pytest.mark.parametrize("devices", [1, 2])
def test_so_does_one_for_devices(world, stick, devices):
    cameras = [world.device(f"camera-{n}") for n in range(devices)]
    world.gateway.send(data := content(1_500_000), to=cameras)
    for station in (world.gateway, *cameras) * 5:
        carry(station, stick, SMALL)
    assert all(camera.received() == {"gateway/file.bin": data} for camera in cameras)


def test_a_small_stick_is_shared_and_filled_in_order(world, stick):
    cameras = [world.device(f"camera-{n}") for n in range(4)]
    for camera in cameras:
        for number in range(30):
            camera.send(content(40_000), f"{number}", priority=10.0 if number == 17 else 1.0)
        assert carry(camera, stick, SMALL)["unsent_bytes"] > 0
        assert used_bytes(stick) <= (SMALL / 2 if camera is cameras[0] else SMALL)
    carry(world.gateway, stick, SMALL)
    for camera in cameras:
        names = [name for name in world.delivered() if name.startswith(camera.name)]
        assert f"{camera.name}/17" in names and 3 <= len(names) <= 7


@pytest.mark.slow
def test_late_files_go_though_fresh_ones_would_always_fill_the_stick(world, stick):
    camera = world.device("camera")
    camera.send(content(30_000), "late", deadline_s=1)
    world.wait(10)
    for trip in range(5):
        for number in range(3):
            camera.send(content(2_000_000), f"{trip}-{number}", deadline_s=365 * DAY)
        for station in (camera, world.gateway):
            carry(station, stick, 10 * SMALL)
    assert "camera/late" in world.delivered()


def test_a_relay_takes_a_stick_on_by_radio(world, stick):
    camera, bus = world.device("camera"), world.device("bus")
    camera.send(DATA)
    for station in (camera, bus):
        carry(station, stick)
    world.meet(bus, world.gateway)
    assert world.delivered() == {"camera/file.bin": DATA}
    carry(bus, stick)
    assert used_bytes(stick) < 10_000


def test_an_edge_clears_only_what_the_collector_has(world, stick):
    camera, edge = world.device("camera"), world.edge("edge")
    item = camera.send(DATA)
    for station in (camera, edge):
        carry(station, stick)
    assert len(DATA) < used_bytes(stick) < 1.2 * len(DATA)
    with world.connect(edge, world.gateway):
        world.settle()
        carry(edge, stick)
    carry(camera, stick)
    assert (camera.state(item), used_bytes(stick) < 10_000) == ("delivered", True)


def test_a_cancellation_travels_and_clears_the_stick(world, stick):
    camera = world.device("camera")
    camera.send(DATA)
    carry(camera, stick)
    camera.do(camera.commands.cancel, "file.bin")
    for station in (camera, world.gateway):
        carry(station, stick)
    assert (world.delivered(), used_bytes(stick) < 10_000) == ({}, True)


@pytest.mark.parametrize("where", ["stick", "card"])
def test_a_damaged_piece_is_noticed_and_the_rest_is_used(world, stick, where):
    camera = world.device("camera")
    item = camera.send(DATA)
    path = camera.node.store.payloads.path(item)
    if where == "stick":
        carry(camera, stick)
        path = packs(stick)[-1]
    with path.open("r+b") as file:
        file.seek(100_000)
        file.write(b"rot")
    carry(camera, stick)
    assert carry(world.gateway, stick)["skipped"] == {"damaged": 1}
    assert carry(camera, stick)["left_bytes"] == (4096 if where == "stick" else 0)
    for station in (camera, world.gateway):
        carry(station, stick)
    assert bool(world.delivered()) == (where == "stick")
    assert bool(world.gateway.fleet.devices()[0]["problems"]) == (where == "card")


def test_foreign_content_and_links_are_skipped_and_left_alone(world, stick, policies, tmp_path):
    camera = world.device("camera")
    camera.send(DATA)
    carry(camera, stick)
    folder, precious = packs(stick)[0].parent, tmp_path / "precious"
    precious.write_text("mine")
    (tmp_path / "other").mkdir()
    with World(tmp_path / "other", policies, "adaptive") as other:
        (stranger := other.device("camera")).send(b"not ours")
        with (folder / "00000007-00000000.mule").open("wb") as file:
            leave_one(visit_of(stranger, "pack"), file.fileno(), SMALL)
    (folder / "00000008-00000000.mule").symlink_to(precious)
    (folder / "00000009-00000000.mule").mkdir()
    (folder / "name.txt").unlink()
    (folder / "name.txt").symlink_to(precious)
    report = carry(world.gateway, stick)
    assert report["skipped"] == {"of another fleet": 1, "unreadable": 2}
    assert (len(packs(stick)), precious.read_text(), len(world.delivered())) == (4, "mine", 1)


def test_one_that_cannot_be_written_is_still_read(world, stick):
    class ReadOnly(Stick):
        def create(self, *_):
            raise OSError(errno.EROFS, "Read-only file system")

        remove = create

    camera = world.device("camera")
    camera.send(DATA)
    carry(camera, stick)
    report = carry(world.gateway, stick, medium=ReadOnly)
    assert (report["delivered_items"], "Read-only" in report["problem"]) == (1, True)


def test_a_single_pack_that_is_cut_keeps_what_came(world, tmp_path):
    camera = world.device("camera")
    for number in range(4):
        camera.send(content(100_000, number), f"{number}")
    with (tmp_path / "pack").open("wb") as file:
        leave_one(visit_of(camera, "pass-ann"), file.fileno(), SMALL)
    whole = (tmp_path / "pack").read_bytes()
    for data, count in ((whole[: len(whole) * 5 // 8], 2), (whole, 4)):
        summary = hand_in(world.gateway, data)
        assert summary["delivered_items"] == len(world.delivered()) == count
    assert summary["taken_bytes"] < 160_000


def test_receipts_stay_for_a_relay_that_comes_after_the_source_and_then_go(
    world, stick, monkeypatch
):
    monkeypatch.setattr(notices, "_RECENT", 0)
    camera, relay = world.device("camera"), world.device("relay")
    for number in range(20):
        camera.send(b"reading", f"{number}")
    for station in (camera, relay, world.gateway) * 4:
        carry(station, stick)
    assert not (camera.node.store.items or relay.node.store.items)
    assert used_bytes(stick) < 5000


def test_two_devices_on_alternate_rounds_each_get_all_of_a_large_file(world, stick):
    a, b = world.device("a"), world.device("b")
    world.gateway.send(data := content(850_000), to=[a, b])
    for station in (world.gateway, a, world.gateway, b) * 25:
        carry(station, stick, SMALL)
    assert a.received() == b.received() == {"gateway/file.bin": data}


@pytest.mark.parametrize("priority", [1.0, 10.0])
def test_files_for_a_dead_device_make_way(world, stick, priority):
    dead, camera = world.device("dead"), world.device("camera")
    world.gateway.send(content(450_000), to=[dead], priority=priority)
    for station in (world.gateway, camera):
        carry(station, stick, SMALL)
    world.gateway.send(DATA, to=[camera])
    for station in (world.gateway, camera):
        carry(station, stick, SMALL)
    assert camera.received() == {"gateway/file.bin": DATA}


def test_an_urgent_file_for_a_device_goes_first_again_if_its_stick_is_lost(world, stick):
    camera = world.device("camera")
    world.gateway.send(content(2 * SMALL), "large", to=[camera])
    world.gateway.send(DATA, "urgent", to=[camera], priority=100.0)
    carry(world.gateway, new_stick(stick), SMALL)
    for station in (world.gateway, camera):
        carry(station, stick, SMALL)
    assert camera.received() == {"gateway/urgent": DATA}


@pytest.mark.parametrize("others", [0, 1])
def test_a_file_that_is_on_its_way_down_does_not_keep_a_devices_own_off(world, stick, others):
    camera, *_ = devices = [world.device(f"camera-{n}") for n in range(1 + others)]
    world.gateway.send(content(2 * SMALL), to=devices, priority=10.0)
    for station in (world.gateway, camera):
        carry(station, stick, SMALL)
    camera.send(DATA)
    other = new_stick(stick)
    for station in (camera, world.gateway):
        carry(station, other, SMALL)
    assert world.delivered() == {"camera-0/file.bin": DATA}


@pytest.mark.parametrize("refused", [False, True])
def test_an_urgent_file_displaces_what_fills_its_devices_share(world, stick, refused):
    camera, gateway = world.device("camera"), world.gateway
    gateway.node.settings.current = dataclasses.replace(gateway.config, quota_bytes=SMALL)
    camera.send(content(2 * SMALL), "large")
    for station in (camera, gateway)[: 1 + refused]:
        carry(station, stick, SMALL)
    camera.send(DATA, "urgent", priority=1.0 if refused else 100.0)
    for station in (camera, gateway):
        carry(station, stick, SMALL)
    assert world.delivered() == {"camera/urgent": DATA}


def test_a_full_stick_keeps_what_it_has_and_says_so(world, stick):
    a, b = world.device("a"), world.device("b")
    item = b.send(b"reading")
    for station in (b, world.gateway):
        carry(station, stick)
    a.send(DATA)
    assert "full" in carry(a, stick, used_bytes(stick))["problem"]
    carry(b, stick)
    assert b.state(item) == "delivered"


@pytest.mark.parametrize("mishap", ["the first is lost", "every other is lost", "all are cut"])
@pytest.mark.parametrize("sizes", [[90_000] * 8, [350_000]], ids=["several", "large"])
@pytest.mark.slow
def test_single_packs_add_up_though_no_word_ever_comes_back(world, tmp_path, mishap, sizes):
    camera, path = world.device("camera"), tmp_path / "pack"
    for number, size_bytes in enumerate(sizes):
        camera.send(content(size_bytes, number), f"{number}", deadline_s=DAY)
    for trip in range(150):
        with path.open("wb") as file:
            leave_one(visit_of(camera, "pass-ann"), file.fileno(), 200_000)
        lost = {"the first is lost": trip == 0, "every other is lost": trip % 2}.get(mishap)
        data = path.read_bytes()[: 0 if lost else 120_000 if lost is None else None]
        hand_in(world.gateway, data)
        if len(world.delivered()) == len(sizes):
            break
    assert len(world.delivered()) == len(sizes)


@pytest.mark.parametrize("known", [True, False])
def test_small_files_are_counted_each_however_many_go_in_crates(world, stick, known):
    camera, files = world.device("camera"), {str(n): content(100, n) for n in range(170)}
    if known:
        world.meet(camera, world.gateway)
    camera.send_several(files)
    assert carry(camera, stick)["left_items"] == 170
    assert len(camera.node.store.catalog.crates) == (2 if known else 1)
    report = carry(world.gateway, stick)
    assert (report["taken_items"], report["delivered_items"], len(world.delivered())) == (170,) * 3
    carry(camera, stick)
    assert camera.node.store.items == {}


@pytest.mark.parametrize("entry", [revocations.shut, revocations.ended, lambda member: member.name])
def test_both_ends_say_so_when_a_revoked_device_still_sends(world, stick, entry):
    camera, gateway = world.device("camera"), world.gateway
    camera.send(b"a fox")
    carry(camera, stick)
    name = entry(camera.identity.member)
    gateway.do(gateway.node.trust.revoke, {name: sign_revocation(world.keys, name)})
    report = carry(gateway, stick)
    if entry is revocations.shut:
        assert (report["delivered"], report["skipped"]) == (["camera (revoked)/file.bin"], {})
    else:
        assert (report["delivered"], report["skipped"]) == ([], {"from a revoked device": 1})
    carry(camera, stick)
    (problem,) = camera.do(node_status, camera.node, None)["problems"]
    assert problem["cause"] == "this node's key is revoked" and "--keep-files" in problem["cure"]


def test_a_second_file_of_one_name_is_reported_where_it_is(world, stick):
    camera = world.device("camera")
    for data, place in ((b"one", "camera/file.bin"), (b"two", "camera/file (2).bin")):
        camera.send(data)
        carry(camera, stick)
        assert carry(world.gateway, stick)["delivered"] == [place]


def test_a_stick_tells_what_has_arrived_of_an_item_that_was_cancelled_and_retried(world, stick):
    """Field case 59."""
    camera = world.device("camera")
    item = camera.send(content(3_000_000))
    camera.do(camera.commands.cancel, item.hex()), camera.do(camera.commands.retry, item.hex())
    arrived_bytes = []
    for _ in range(3):
        carry(camera, stick, 1_000_000), carry(world.gateway, stick, 1_000_000)
        arrived_bytes.append(camera.report(item)["arrived_bytes"])
    assert 0 == arrived_bytes[0] < arrived_bytes[1] < arrived_bytes[2]


def test_pieces_that_the_collector_has_lost_go_on_a_stick_again(world, stick):
    camera, gateway = world.device("camera"), world.gateway
    item = camera.send(data := content(1_000_000))
    carry(camera, stick, 1_000_000), carry(gateway, stick), carry(camera, stick, 1_000_000)
    assert camera.item(item).pieces.arrived
    gateway.do(gateway.node.local.discard, gateway.item(item), "made room")
    for _ in range(2):
        carry(gateway, stick), carry(camera, stick)
    carry(gateway, stick)
    assert world.delivered() == {"camera/file.bin": data}


@pytest.mark.parametrize("redundancy", [0, 1])
def test_a_relay_takes_from_a_stick_only_what_is_for_relays(world, stick, redundancy):
    """Field case 60."""
    camera, relay = world.device("camera"), world.relay("relay")
    camera.send(b"a fox", redundancy=redundancy)
    carry(camera, stick)
    report = carry(relay, stick)
    assert (report["taken_items"], report["declined"]) == (redundancy, {})
    carry(world.gateway, stick)
    assert world.delivered() == {"camera/file.bin": b"a fox"}
