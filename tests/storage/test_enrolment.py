import os

import pytest

from agent.base.errors import PackmuleError
from agent.host import state_folder
from agent.host.state_folder import StateFolder
from agent.members import enrolment
from tests.daemons import eventually, packmule, succeed
from tests.rig import need_root


@pytest.fixture
def gateway(tmp_path):
    enrolment.init(made := StateFolder(tmp_path / "gateway"), "gateway")
    enrolment.invite(made, "bus", tmp_path / "bus.invite")
    return made


def test_secrets_are_private_and_a_device_gets_none_of_the_fleets(gateway, tmp_path):
    enrolment.join(device := StateFolder(tmp_path / "bus"), tmp_path / "bus.invite")
    for path in (gateway.identity, gateway.fleet_keys, device.identity, tmp_path / "bus.invite"):
        assert path.stat().st_mode & 0o777 == 0o600
    assert device.identity.read_text().count("BEGIN PRIVATE KEY") == 1
    with pytest.raises(PackmuleError, match="not a gateway"):
        enrolment.invite(device, "friend", tmp_path / "friend.invite")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("Voilà:\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\n> ").encode(),
        lambda text: text.replace("\n", " ").encode(),
    ],
)
def test_an_invite_reads_however_it_was_saved(gateway, tmp_path, save):
    (tmp_path / "copy").write_bytes(save((tmp_path / "bus.invite").read_text()))
    assert enrolment.join(StateFolder(tmp_path / "bus"), tmp_path / "copy").name == "bus"


def test_a_cut_invite_is_refused(gateway, tmp_path):
    (tmp_path / "copy").write_text((tmp_path / "bus.invite").read_text()[:-200])
    with pytest.raises(PackmuleError, match="not a usable invite"):
        enrolment.join(StateFolder(tmp_path / "bus"), tmp_path / "copy")
    assert not (tmp_path / "bus").exists()


def test_no_identity_is_ever_overwritten(gateway, tmp_path):
    before = gateway.identity.read_bytes()
    with pytest.raises(PackmuleError, match="already holds the node gateway"):
        enrolment.init(gateway, "other")
    with pytest.raises(PackmuleError, match="already holds the node gateway"):
        enrolment.join(gateway, tmp_path / "bus.invite")
    with pytest.raises(PackmuleError, match="already exists"):
        enrolment.invite(gateway, "van", gateway.identity)
    assert gateway.identity.read_bytes() == before
    assert enrolment.invite(gateway, "van", tmp_path / "van.invite").name == "van"


@pytest.mark.parametrize("name", ["bus", "BUS", "Gateway"])
def test_a_name_is_given_out_once(gateway, tmp_path, name):
    with pytest.raises(PackmuleError, match="already has a node named"):
        enrolment.invite(gateway, name, tmp_path / "again.invite")


@pytest.mark.parametrize("name", ["Lost", "lost", "LOST"])
def test_a_name_that_was_revoked_unlisted_is_not_given_out(gateway, tmp_path, name):
    enrolment.revoke(gateway, "Lost", unlisted=True)
    with pytest.raises(PackmuleError, match="Lost was revoked"):
        enrolment.invite(gateway, name, tmp_path / "again.invite")
    assert not (tmp_path / "again.invite").exists()
    assert [path.name for path in gateway.invited.iterdir()] == ["bus.pem"]


def test_joining_twice_with_one_invite_is_harmless(gateway, tmp_path):
    device = StateFolder(tmp_path / "bus")
    assert [enrolment.join(device, tmp_path / "bus.invite").name for _ in "12"] == ["bus", "bus"]


def test_the_default_folder_is_the_users_node_or_else_the_services(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(state_folder, "SYSTEM_FOLDER", tmp_path / "system")
    own = StateFolder.find(None)
    assert own.path == tmp_path / "packmule"
    (tmp_path / "system").mkdir()
    assert StateFolder.find(None).path == tmp_path / "system"
    enrolment.init(own, "gateway")
    assert StateFolder.find(None).path == own.path


def test_what_root_revokes_the_gateways_own_user_can_read(gateway, tmp_path):
    need_root()
    os.chown(gateway.identity, 65534, 65534)
    enrolment.invite(gateway, "lost", tmp_path / "invite")
    enrolment.revoke(gateway, "lost")
    paths = gateway.revoked, gateway.revoked / "lost", gateway.invited / "lost.pem"
    assert {path.stat().st_uid for path in paths} == {65534}


@pytest.fixture
def services(gateway):
    """The gateway, once its folder is another user's."""
    need_root()
    for path in (gateway.path, *gateway.path.rglob("*")):
        os.chown(path, 65534, 65534)
    return gateway


@pytest.mark.parametrize("linked", ["invited", "revoked"])
def test_root_writes_no_record_through_a_link(services, tmp_path, linked):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    services.invited.rename(tmp_path / "aside")
    (services.path / linked).symlink_to(elsewhere)
    with pytest.raises(PackmuleError, match=f"{linked}.* link"):
        if linked == "invited":
            enrolment.invite(services, "van", tmp_path / "van.invite")
        else:
            enrolment.revoke(services, "van", unlisted=True)
    assert list(elsewhere.iterdir()) == []
    assert not (tmp_path / "van.invite").exists()


def test_root_gives_away_no_file_that_has_a_name_elsewhere(services, tmp_path):
    enrolment.revoke(services, "bus")
    os.link(services.revoked / "bus", tmp_path / "roots")
    os.chown(tmp_path / "roots", 0, 0)
    enrolment.revoke(services, "bus")
    assert (tmp_path / "roots").stat().st_uid == 0


def test_the_fleets_keys_alone_bring_its_gateway_back(daemons):
    bus, gateway = daemons.device("bus").start(), daemons.gateway
    bus.send("file", b"sent before the loss")
    gateway.folder.identity.unlink()
    enrolment.init(gateway.folder, "gateway")
    gateway.start("--peer", bus.address)
    eventually(lambda: bus.states() == ["delivered"])
    (gateway.folder.invited / "bus.pem").unlink()
    succeed("revoke", "bus", "--unlisted", *gateway.state)
    bus.stop()
    bus.start("--peer", gateway.address)
    eventually(lambda: bus.ask("status")["snubbed_by"] == ["gateway"])
    assert "may be revoked" in packmule("doctor", *bus.state).stdout
