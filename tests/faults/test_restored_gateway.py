"""The gateway is restored from a backup, and has forgotten what the operator did since."""

import contextlib
import http.client
import shutil

import pytest

from agent.cli import members, passes
from agent.host.state_folder import StateFolder
from agent.members import enrolment
from tests.carrier.rounds import carry
from tests.faults.scenes import CARRIER_PAGE, carrier_port, error_of, in_fleet, make_sure, status


class Operator:
    """Runs the real commands on the folder of the world's gateway."""

    def __init__(self, world):
        self._world, self._gateway, self._folder = world, world.gateway, world.gateway.folder
        self._folder.fleet_keys.write_text(world.keys.to_text())
        self._folder.identity.write_text(world.gateway.identity.to_text())

    def run(self, command, *arguments, **options):
        """Gives the error, if any. The gateway then reads the revocations, as a daemon would."""
        error = error_of(command, *arguments, state=self._folder.path, **options)
        signed = enrolment.load_revocations(self._folder, self._gateway.identity)
        self._gateway.do(self._gateway.node.trust.revoke, signed)
        return error

    def invite(self, name, card, **options):
        return self.run(members.invite, [name], out=str(self._invite_for(card)), **options)

    def new_card(self, name, card, **options):
        make_sure(not self.invite(name, card, **options), f"{name} can be invited")
        joined = StateFolder(self._world.root / f"{card}-joined")
        return self._world.device(card, enrolment.join(joined, self._invite_for(card)))

    @contextlib.contextmanager
    def after_the_backup(self):
        """Makes a backup, and restores it on leaving."""
        gateway, path, backup = self._gateway, self._folder.path, self._world.root / "backup"
        gateway.node.store.close()
        shutil.copytree(path, backup)
        gateway.start()
        yield
        gateway.node.store.close()
        shutil.rmtree(path)
        backup.rename(path)
        gateway.start()

    def _invite_for(self, card):
        return self._world.root / f"{card}.invite"


@pytest.fixture
def operator(world):
    return Operator(world)


def hear_from(world, device):
    world.meet(device, world.gateway)
    make_sure(in_fleet(world, device.name)["state"] == "ok", "the gateway has heard the device")


def is_let_in(world, device):
    device.send(b"from a thief", "planted")
    world.meet(device, world.gateway)
    return f"{device.name}/planted" in world.delivered()


def test_revoking_shuts_out_a_card_that_was_replaced_after_the_backup(world, operator):
    operator.new_card("cam", "first")
    with operator.after_the_backup():
        second = operator.new_card("cam", "second", replace=True)
    hear_from(world, second)
    make_sure(not operator.run(members.revoke, "cam", keep_files=True), "`revoke` succeeds")
    assert not is_let_in(world, second)


def test_a_device_that_was_invited_after_the_backup_can_be_revoked(world, operator):
    with operator.after_the_backup():
        camera = operator.new_card("cam", "first")
    hear_from(world, camera)
    error = operator.run(members.revoke, "cam", keep_files=True)
    assert (error, is_let_in(world, camera)) == (None, False)


def test_the_name_of_a_device_that_was_invited_after_the_backup_is_taken(world, operator):
    with operator.after_the_backup():
        camera = operator.new_card("cam", "first")
    hear_from(world, camera)
    assert "cam" in (operator.invite("cam", "second") or "")


def test_a_name_whose_revocation_has_come_back_gets_no_new_card(world, operator, stick):
    operator.new_card("cam", "first")
    with operator.after_the_backup():
        operator.run(members.revoke, "cam")
        carry(world.gateway, stick)
    carry(world.gateway, stick)
    make_sure(status(world.gateway)["revoked"] == ["cam"], "the stick brings the revocation back")
    assert "revoked" in (operator.invite("cam", "second", replace=True) or "")


@pytest.mark.parametrize("given_again", [False, True], ids=["at once", "after giving another"])
def test_withdrawing_by_name_ends_a_pass_given_after_the_backup(daemons, tmp_path, given_again):
    gateway, folder = daemons.gateway, daemons.gateway.folder
    folder.config.write_text(CARRIER_PAGE)
    shutil.copytree(folder.path, backup := tmp_path / "backup")
    tokens = {name: enrolment.give_pass(folder, name)[1] for name in ("anna", "ben")}
    shutil.rmtree(folder.path)
    backup.rename(folder.path)
    port = carrier_port(gateway.start())

    def opens_the_page(name):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as page:
            page.request("GET", "/", headers={"Authorization": f"Bearer {tokens[name]}"})
            return page.getresponse().status == 200

    if given_again:
        passes.pass_("anna", state=folder.path)
    error = error_of(passes.pass_, "anna", withdraw=True, state=folder.path)
    make_sure(opens_the_page("ben"), "another's pass still works")
    assert (error, opens_the_page("anna")) == (None, False)
