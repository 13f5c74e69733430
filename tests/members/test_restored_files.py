"""A gateway that is restored from a backup has forgotten files: those in, and those sent down."""

import dataclasses
import shutil

import pytest

from agent.inbox.events import HOOK
from tests.carrier.rounds import carry
from tests.world import content

DAY = 86400.0
PLAN = {"gateway/plan": b"plan"}


def send_down(world, data=b"plan", name="plan"):
    """As `send --to cam` does."""
    gateway = world.gateway
    (member,) = gateway.do(gateway.node.recipients.find, ["cam"])
    card = next(each for each in world.stations if each.identity.member == member)
    return gateway.send(data, name, to=[card])


def ferry_round(world, ferry, device):
    for station in (world.gateway, device, world.gateway):
        world.meet(ferry, station)


def test_a_file_for_a_card_that_proves_replaced_waits_for_its_successor(world, operator):
    operator.invite()
    ferry = world.relay("ferry")
    with operator.forgetting():
        new = operator.replace()
        world.meet(ferry, world.gateway)
    item = send_down(world)
    world.meet(ferry, world.gateway)  # this brings the revocation, but no word of the new card
    world.gateway.crash()
    assert world.gateway.report(item)["to"] == ["cam"]
    for _ in range(2):
        ferry_round(world, ferry, new)
    assert (new.received(), world.gateway.state(item)) == (PLAN, "delivered")


def test_a_file_for_a_card_that_proves_revoked_is_cancelled(world, operator, stick):
    operator.invite()
    with operator.forgetting():
        operator.revoke(keep_files=True)
        carry(world.gateway, stick)
    item = send_down(world)
    carry(world.gateway, stick)
    assert world.gateway.state(item) == "cancelled"


def test_a_relays_copy_for_a_forgotten_card_gives_way_to_one_for_the_newest(world, operator):
    operator.invite()
    ferry, item = world.relay("ferry"), send_down(world)
    with operator.forgetting():
        for _ in range(4):
            operator.replace()
        world.meet(ferry, world.gateway)
    newest = operator.replace()
    for _ in range(2):
        ferry_round(world, ferry, newest)
    assert (newest.received(), world.gateway.state(item)) == (PLAN, "delivered")


def test_a_file_that_was_confirmed_after_the_backup_lands_once(world, operator, stick):
    camera = operator.invite()
    item = send_down(world)
    with operator.forgetting():
        operator.round(stick, camera)
    shutil.rmtree(stick)
    stick.mkdir()
    operator.round(stick, camera)
    assert (camera.received(), world.gateway.state(item)) == (PLAN, "delivered")


def test_a_new_file_is_not_taken_for_a_forgotten_one(world, operator, stick):
    camera = operator.invite()
    with operator.forgetting():
        send_down(world, b"first")
        operator.round(stick, camera)
        send_down(world, b"second")
        carry(world.gateway, stick)
    send_down(world, b"third")
    operator.round(stick, camera)
    assert sorted(camera.received().values()) == [b"first", b"second", b"third"]


@pytest.mark.parametrize("way", ["relay", "stick"])
def test_a_file_whose_cancellation_is_forgotten_does_not_hang(world, operator, stick, way):
    def visit():
        operator.round(stick, camera) if way == "stick" else ferry_round(world, ferry, camera)

    camera, ferry = operator.invite(), world.relay("ferry")
    item = send_down(world)
    with operator.forgetting():
        carry(world.gateway, stick) if way == "stick" else world.meet(ferry, world.gateway)
        world.gateway.do(world.gateway.commands.cancel, "plan")
        visit()
    for _ in range(3):
        visit()
    assert (world.gateway.state(item), camera.received()) == ("delivered", PLAN)


def test_a_receipt_that_comes_back_keeps_a_file_from_landing_twice(world, operator, stick):
    camera = operator.invite()
    camera.send(b"reading")
    carry(camera, stick)
    shutil.copytree(stick, copy := world.root / "copy")
    with operator.forgetting():
        carry(world.gateway, stick)
    carry(world.gateway, stick)
    carry(world.gateway, copy)
    assert world.delivered() == {"cam/file.bin": b"reading"}


def test_pieces_that_arrived_after_the_backup_are_sent_again(world, operator):
    camera, data = operator.invite(), content(600_000)
    camera.send(data)
    with operator.forgetting():
        world.meet(camera, world.gateway, most_bytes=300_000)
    world.meet(camera, world.gateway)
    assert world.delivered() == {"cam/file.bin": data}


def test_an_inbox_that_was_accepted_after_the_backup_must_be_accepted_again(world, operator):
    camera = operator.invite()
    operator.lands_in(camera)
    with operator.forgetting():
        shutil.rmtree(world.inbox)
        world.gateway.accept_inbox()
    assert operator.lands_in(camera) is None
    assert "inbox" in "".join(operator.problems())
    world.gateway.accept_inbox()
    world.wait(60)
    assert operator.lands_in(camera) == "cam"


def test_an_event_that_waited_in_the_backup_comes_again_under_its_id(world, operator):
    def waiting():
        return world.gateway.node.index.events.due(HOOK, world.gateway.node.clock.now())

    world.gateway.config = dataclasses.replace(world.gateway.config, hook=("true",))
    world.gateway.crash()
    operator.lands_in(operator.invite())
    with operator.forgetting():
        (event,) = waiting()
        world.gateway.do(world.gateway.node.index.events.remove, event.serial)
    assert [each.body["id"] for each in waiting()] == [event.body["id"]]


def test_health_is_as_old_as_the_backup_until_the_next_report(world, operator, stick):
    camera = operator.invite()
    operator.round(stick, camera)
    with operator.forgetting():
        camera.send(b"reading", redundancy=0)
        world.meet(camera, ferry := world.device("ferry"))
        world.meet(ferry, world.gateway)
    assert operator.sees()["queued_items"] == 0
    world.meet(ferry, world.gateway)
    assert operator.sees()["queued_items"] == 1


@pytest.mark.parametrize(("next_days", "usual_days"), [(7, 7), (180, 147)])
def test_the_age_of_the_backup_is_not_taken_for_a_devices_usual_gap(
    world, operator, next_days, usual_days
):
    def rounds(*gaps_days):
        for days in gaps_days:
            world.wait(days * DAY)
            world.meet(camera, world.gateway)

    camera = operator.invite()
    rounds(0, 7, 7)
    with operator.forgetting():
        rounds(7, 166)
    rounds(7, 0, next_days)
    assert operator.sees()["usual_gap_s"] == pytest.approx(usual_days * DAY, rel=0.05)
