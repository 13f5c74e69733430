"""A gateway that is restored from a backup has forgotten keys, revocations and passes."""

import errno
import shutil

import pytest

from agent.base.errors import PackmuleError
from agent.host import disk
from agent.members import enrolment
from agent.security import passes, revocations
from tests.carrier.rounds import carry
from tests.members.operating import accepts

APART = "cam (revoked)"
heard_or_not = pytest.mark.parametrize("has_heard", [True, False], ids=["heard", "not yet heard"])


@heard_or_not
@pytest.mark.parametrize("cards", [1, 3])
def test_revoking_shuts_out_a_card_that_came_after_the_backup(world, operator, cards, has_heard):
    operator.invite()
    with operator.forgetting():
        newest = [operator.replace() for _ in range(cards)][-1]
    if has_heard:
        assert operator.lands_in(newest) == "cam"
    operator.revoke(keep_files=True)
    world.gateway.crash()
    assert operator.lands_in(newest) == APART
    assert operator.sees()["state"] == "revoked"
    world.meet(neighbour := world.device("neighbour"), world.gateway)
    assert world.meet(neighbour, newest).broken


@heard_or_not
@pytest.mark.parametrize("drop_files", [False, True])
def test_replacing_shuts_out_a_card_that_came_after_the_backup(operator, drop_files, has_heard):
    operator.invite()
    with operator.forgetting():
        forgotten = [operator.replace() for _ in range(2)][-1]
    if has_heard:
        operator.lands_in(forgotten)
    newest = operator.replace(drop_files=drop_files)
    operator.lands_in(forgotten)
    assert operator.lands_in(forgotten) == (None if drop_files else APART)
    assert (operator.lands_in(newest), operator.sees()["state"]) == ("cam", "ok")
    assert operator.problems() == []


@pytest.mark.parametrize("before", ["revoke", "replace"])
def test_an_order_from_before_the_backup_spares_a_later_card(operator, before):
    operator.invite()
    operator.revoke(keep_files=True) if before == "revoke" else operator.replace()
    with operator.forgetting():
        operator.revoke(keep_files=True)
        newest = operator.replace()
    assert (operator.lands_in(newest), operator.sees()["state"]) == ("cam", "ok")


def test_a_new_card_alone_tells_that_the_card_before_it_is_shut_out(world, operator, stick):
    old = operator.invite()
    for _ in range(3):  # each start raises the serial of its reports
        old.crash()
        world.meet(old, world.gateway)
    with operator.forgetting():
        new = operator.replace()
    carry(new, stick)
    carry(world.gateway, stick)
    assert operator.lands_in(old) == APART
    assert (operator.sees()["state"], operator.problems()) == ("ok", [])


@pytest.mark.parametrize("lost", ["after the backup", "with all but the fleet's keys"])
def test_a_forgotten_device_keeps_its_name_and_can_be_replaced_and_revoked(world, operator, lost):
    if lost == "after the backup":
        with operator.forgetting():
            camera = operator.invite("Cam")
    else:
        camera = operator.invite("Cam")
        shutil.rmtree(operator.folder.invited)
        world.gateway.crash()
    world.meet(camera, world.gateway)
    with pytest.raises(PackmuleError, match="already has a node named cam"):
        operator.invite("cam")
    successor = operator.replace("cam")
    assert [operator.lands_in(each) for each in (camera, successor)] == ["Cam (revoked)", "Cam"]
    operator.revoke("cam")
    assert operator.lands_in(successor) is None


def test_a_name_that_was_given_out_again_is_a_problem_until_one_key_has_it(world, operator):
    with operator.forgetting():
        first = operator.invite()
    second = operator.invite()
    assert [operator.lands_in(each) for each in (first, second)] == ["cam", "cam"]
    world.gateway.crash()
    world.wait(1)
    assert operator.problems() == ["more than one key has been given the name cam"]
    operator.replace()
    assert [operator.lands_in(each) for each in (first, second)] == [APART, APART]
    assert operator.problems() == []


def test_a_name_whose_records_were_deleted_can_be_given_out_anew(operator):
    operator.invite()
    operator.revoke(keep_files=True)
    shutil.rmtree(operator.folder.invited)
    assert operator.lands_in(operator.invite()) == "cam"


def test_a_garbled_order_shuts_nobody_out(world, operator):
    operator.invite()
    camera, order = operator.replace(), operator.folder.orders / "cam"
    kind, mark, checksum = order.read_text().split()
    order.write_text(f"{kind} {int(mark, 16) ^ 1:08x} {checksum}\n")
    world.gateway.crash()
    assert operator.lands_in(camera) == "cam"


def test_a_name_whose_revocation_has_come_back_gets_no_new_card(world, operator, stick):
    operator.invite()
    with operator.forgetting():
        operator.revoke()
        carry(world.gateway, stick)
    carry(world.gateway, stick)
    with pytest.raises(PackmuleError, match="revoked for good"):
        operator.replace()


def test_a_card_for_a_name_that_proves_revoked_is_shown_as_revoked(world, operator, stick):
    operator.invite()
    with operator.forgetting():
        operator.revoke()
        carry(world.gateway, stick)
    operator.round(stick, operator.replace())
    assert operator.sees()["state"] == "revoked"


@pytest.mark.parametrize("last", ["discard", "keep"])
def test_the_later_word_on_a_revoked_devices_files_stands(world, operator, stick, last):
    camera = operator.invite()
    if last == "keep":
        operator.revoke()
    with operator.forgetting():
        operator.revoke(keep_files=True)
        carry(world.gateway, stick)
    if last == "discard":
        operator.revoke()
    carry(world.gateway, stick)
    assert operator.lands_in(camera) == (APART if last == "keep" else None)


def test_a_full_disk_delays_a_record_but_not_a_revocation(world, operator, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    operator.invite()
    with operator.forgetting():
        thief, other = operator.replace(), operator.invite("other")
    operator.revoke(keep_files=True)
    with monkeypatch.context() as full:
        full.setattr(disk, "move_without_replacing", no_room)
        assert world.meet(thief, world.gateway).broken
        world.meet(other, world.gateway)
        assert "No space left" in "".join(operator.problems())
    world.wait(60)
    assert operator.problems() == []
    operator.revoke("other", keep_files=True)
    assert operator.lands_in(other) == "other (revoked)"


@heard_or_not
@pytest.mark.parametrize("withdrawn_before", [0, 2])
def test_withdrawing_ends_a_pass_that_came_after_the_backup(
    world, operator, withdrawn_before, has_heard
):
    camera = operator.invite()
    with operator.forgetting():
        for _ in range(withdrawn_before):
            operator.give_pass("anna")
            operator.withdraw("anna")
        anna, ben = operator.give_pass("anna"), operator.give_pass("ben")
        world.meet(camera, world.gateway)
    if has_heard:
        world.meet(camera, world.gateway)
    operator.withdraw("Anna")
    world.meet(camera, world.gateway)
    anew = operator.give_pass("anna")
    for station in (world.gateway, camera):
        assert [accepts(station, each) for each in (anna, ben, anew)] == [False, True, True]


def test_a_forgotten_pass_is_ended_even_if_its_name_is_taken_for_a_slip(world, operator):
    anne = operator.give_pass("anne")
    with operator.forgetting():
        anna = operator.give_pass("anna")
    with pytest.raises(PackmuleError, match=r"did you mean 'anne'.*is now withdrawn"):
        operator.withdraw("anna")
    assert [accepts(world.gateway, each) for each in (anna, anne)] == [False, True]


def test_withdrawing_works_with_the_passes_and_nodes_of_older_releases(world, operator):
    with operator.forgetting():
        anna = operator.give_pass("anna")
    operator.withdraw("anna")
    assert not accepts(world.gateway, passes.Pass("anna", "8f3a61c09b27d4e5"))
    assert revocations.withdrawn(anna.serial) in world.gateway.node.trust.revoked


def test_a_pass_whose_withdrawal_has_come_back_is_not_handed_out_again(world, operator, stick):
    anna = operator.give_pass("anna")
    with operator.forgetting():
        operator.withdraw("anna")
        carry(world.gateway, stick)
    carry(world.gateway, stick)
    assert enrolment.load_passes(operator.folder) == {anna: True}
    assert accepts(world.gateway, operator.give_pass("anna"))
