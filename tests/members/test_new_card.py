"""What a replacement card inherits with its name, and what stays with the old key."""

import pytest

from agent.base.problems import Problem
from agent.members import orders
from agent.protocol.bulletins import HEALTH, Subject

DAY = 86400.0


@pytest.mark.parametrize("revoked_first", [False, True])
@pytest.mark.parametrize("heard", ["by link", "by stick", "at an edge"])
def test_a_new_card_is_unheard_until_it_speaks_itself(world, operator, heard, revoked_first):
    old = operator.invite()
    old.node.problems.note("card", Problem("disk", "it is failing", "replace it"))
    if heard == "by stick":
        operator.lands_in(old)
    elif heard == "by link":
        world.meet(old, world.gateway)
    else:
        with world.connect(edge := world.edge("edge"), world.gateway):
            world.meet(old, edge)
    assert operator.sees()["state"] == "problem"
    if revoked_first:
        operator.revoke(keep_files=True)
    new = operator.replace()
    world.gateway.crash()
    if heard == "at an edge":
        world.meet(edge, world.gateway)
    seen = operator.sees()
    assert (seen["state"], seen["heard_s"], seen["delivered_s"]) == ("never", None, None)
    assert (seen["problems"], seen["version"]) == ([], None)
    operator.lands_in(new)
    assert (operator.sees()["state"], operator.sees()["twin"]) == ("ok", False)


def test_it_gets_the_settings_which_are_pending_until_it_answers(world, operator):
    old = operator.invite()
    operator.configure(deadline="3d")
    world.meet(old, world.gateway)
    new = operator.replace()
    assert operator.changes() == {"deadline": ("3d", "pending")}
    world.meet(new, world.gateway)
    assert operator.changes() == {"deadline": ("3d", "applied")}
    assert new.node.config.deadline_s == 3 * DAY


def test_it_keeps_the_usual_gap_of_its_place(world, operator, stick):
    old = operator.invite()
    for _ in range(3):
        world.wait(3 * DAY)
        operator.round(stick, old)
    world.wait(60 * DAY)
    operator.round(stick, operator.replace())
    assert operator.sees()["usual_gap_s"] == pytest.approx(3 * DAY, rel=0.01)


def test_its_reports_win_on_a_relay_that_has_not_heard_of_the_change(world, operator):
    old, ferry = operator.invite(), world.device("ferry")
    for _ in range(3):  # each start raises the serial of its reports
        old.crash()
        world.meet(old, ferry)
    world.meet(new := operator.replace(), ferry)
    carried = ferry.node.board.entries[Subject(HEALTH, "cam")]
    assert carried.document.certificate == new.identity.certificate_der


def test_no_node_keeps_the_old_cards_statistics(world, operator):
    old, ferry, edge = operator.invite(), world.device("ferry"), world.edge("edge")
    world.wait(100 * DAY)  # the versions of its statistics rise with its clock
    for station in (ferry, edge, world.gateway):
        world.meet(old, station)
    new = operator.replace()
    world.meet(ferry, world.gateway)
    assert "cam" not in ferry.node.statistics.neighbourhood.peers
    with world.connect(edge, world.gateway):
        world.settle()
        world.meet(new, edge)
        world.settle()
    assert world.gateway.node.statistics.graph.reports["cam"].uplink.version < DAY * 1000


def test_files_that_the_gateway_knew_to_be_confirmed_are_not_sent_again(world, operator):
    old = operator.invite()
    world.gateway.send(b"confirmed", "first", to=[old])
    world.meet(old, world.gateway)
    world.gateway.send(b"still due", "second", to=[old])
    world.meet(new := operator.replace(), world.gateway)
    assert new.received() == {"gateway/second": b"still due"}


def test_its_files_overwrite_none_of_the_old_cards(world, operator):
    for data, card in ((b"old", operator.invite), (b"new", operator.replace)):
        (camera := card()).send(data, "0001.jpg")
        world.meet(camera, world.gateway)
    assert world.delivered() == {"cam/0001.jpg": b"old", "cam/0001 (2).jpg": b"new"}


def test_a_certificate_has_room_for_any_number_of_earlier_cards(world, operator):
    authority = world.gateway.identity.authority
    keys = [world.keys.admit("cam", authority).member for _ in range(300)]
    order = orders.give(operator.folder, "cam", orders.REPLACE)
    camera = world.device("cam", world.keys.admit("cam", authority, follows=order.marks(keys)))
    assert operator.lands_in(camera) == "cam"
