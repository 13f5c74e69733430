"""Joining from an invite on the boot partition."""

import itertools
import os
import shutil

import pytest

from agent.host.state_folder import StateFolder
from agent.members import enrolment
from agent.setup.firstboot import succession
from agent.setup.firstboot.boot import Boot
from agent.setup.firstboot.card import NOTE, Card
from agent.setup.firstboot.succession import identity_in
from agent.storage.store import Store
from tests.daemons import eventually
from tests.outbox.conftest import Logger
from tests.rig import Rig
from tests.setup.host import CONFIG, PACKMULE, STATE, empty_host
from tests.system.test_inbox_drives import fat32

pytestmark = pytest.mark.memory


class Device:
    def __init__(self, root, gateway):
        self.card, self.folder, self._gateway = root / "boot", StateFolder(root / "state"), gateway
        self.card.mkdir(parents=True)
        self.folder.path.mkdir()

    def invite(self, name, file=None):
        enrolment.invite(self._gateway, name, made := self.card.with_name(f"{name}.made"))
        return shutil.copyfile(made, self.card / (file or f"{name}.invite"))

    def boot(self):
        """Returns the name of the node for which the service was set up, if it was."""
        set_up = []
        Boot(Card(self.card), self.folder, lambda: set_up.append(self.name)).run()
        return "".join(set_up)

    @property
    def name(self):
        return (identity := identity_in(self.folder)) and identity.name

    @property
    def files(self):
        return sorted(set(os.listdir(self.card)) - {NOTE})

    @property
    def note(self):
        return (self.card / NOTE).read_text()


@pytest.fixture
def device(daemons, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sync", lambda: None)  # it would wait for all the host's disks
    return Device(tmp_path / "device", daemons.gateway.folder)


@pytest.mark.parametrize(
    ("file", "encoding"),
    [("cam.invite", "utf-8"), ("CAM.INVITE", "utf-8-sig"), ("my cam.invite.txt", "utf-16")],
)
def test_an_invite_is_used_as_people_save_it_and_then_overwritten(device, file, encoding):
    assert (device.boot(), "has not joined" in device.note) == ("", True)
    invite = device.invite("cam", file)
    invite.write_text(invite.read_text(), encoding, newline="\r\n")
    (device.card / f"._{file}").write_bytes(b"\0\5\26\7")
    with invite.open("rb") as clusters:
        assert (device.boot(), device.files) == ("cam", [])
        assert set(clusters.read()) == {0}
    assert (note := device.note).startswith("This device is cam") and "PROBLEM" not in note
    assert (device.boot(), device.note) == ("", note)


def test_of_several_invites_none_is_used_but_copies_of_one_are(device):
    shutil.copy(device.invite("a"), device.card / "a (1).invite")
    other = device.invite("b")
    assert (device.boot(), len(device.files)) == ("", 3)
    assert "several invites (a (1).invite, a.invite, b.invite)" in device.note
    other.unlink()
    assert (device.boot(), device.files) == ("a", [])


def test_a_damaged_invite_is_named_and_left_and_a_damaged_identity_is_replaced(device):
    cut = device.invite("a")
    cut.write_text(cut.read_text()[:500])
    assert (device.boot(), "a.invite is not a usable invite" in device.note) == ("", True)
    device.folder.identity.write_bytes(bytes(900))
    device.invite("b")
    assert (device.boot(), device.files) == ("b", ["a.invite"])


def test_settings_are_taken_only_if_they_are_sound_and_never_keep_a_device_from_joining(device):
    (settings := device.card / "Config.toml").write_text("quotta = 1")
    device.invite("cam")
    assert (device.boot(), device.files) == ("cam", ["Config.toml"])
    assert "did you mean 'quota'" in device.note and not device.folder.config.exists()
    settings.write_text('quota = "1GB"\n', "utf-8-sig", newline="\r\n")
    assert (device.boot(), device.files) == ("cam", [])
    assert device.folder.config.read_bytes() == b'quota = "1GB"\n'


def test_no_invite_replaces_a_collector(device, daemons):
    device.folder = daemons.gateway.folder
    device.invite("cam")
    assert (device.boot(), device.name, device.files) == ("", "gateway", ["cam.invite"])
    assert "holds a fleet's keys" in device.note


class PowerCut(BaseException):
    pass


def boot_with_a_cut(device, step, monkeypatch):
    """From that step on nothing is renamed, removed or synced. False if there are fewer steps."""
    steps = itertools.count()

    def failing(call):
        def or_cut(*arguments, **options):
            if next(steps) >= step:
                raise PowerCut
            return call(*arguments, **options)

        return or_cut

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir", "fsync", "sync"):
            patch.setattr(os, name, failing(getattr(os, name)))
        try:
            device.boot()
        except PowerCut:
            return True
    return False


def stored(folder):
    store = Store(folder, False, lambda _: True)
    store.close()
    return [(item.source, item.at_source, item.is_whole) for item in store.items.values()]


def test_a_clone_takes_its_own_name_and_delivers_the_queue_wherever_the_power_is_cut(
    device, daemons, tmp_path, monkeypatch
):
    first, data = daemons.device("first").start(), os.urandom(100_000)
    first.send("queued", data)
    first.stop()
    invite = device.invite("second").read_bytes()

    for step in itertools.count():
        shutil.rmtree(device.folder.path)
        shutil.copytree(first.folder.path, device.folder.path)
        (device.card / "second.invite").write_bytes(invite)
        if not boot_with_a_cut(device, step, monkeypatch):
            break
        assert device.name == "second" or (device.card / "second.invite").read_bytes() == invite
        device.boot()
        assert (device.name, device.files, "PROBLEM" in device.note) == ("second", [], False), step
        assert stored(device.folder) == [("first", False, True)], step
        (former,) = (device.folder.path / "former").iterdir()
        assert stored(StateFolder(former)) == [("first", True, True)], step
    assert step > 20 and "was first before. Its queue travels on" in device.note

    shutil.rmtree(first.folder.path)
    device.folder.path.rename(first.folder.path)
    first.start("--peer", daemons.gateway.start().address)
    eventually((delivered := daemons.inbox / "first/queued").exists)
    assert delivered.read_bytes() == data

    daemons.gateway.stop()
    first.send("stranded", data)
    first.stop()
    enrolment.init(other := StateFolder(tmp_path / "other"), "gateway")
    (moved := Device(tmp_path / "moved", other)).invite("third")
    moved.folder = first.folder
    assert (moved.boot(), stored(moved.folder)) == ("third", [])
    (former,) = first.folder.path.glob("former/second-*")
    assert ("second", True, True) in stored(StateFolder(former))
    assert f"cannot read its queue, kept in {former}" in moved.note


def test_on_fat(device):
    with Rig() as rig:
        fat32(rig, device.card)
        device.invite("cam", "Cam 1.Invite")
        assert (device.boot(), device.files) == ("cam", [])
        assert "Cam 1.Invite was used, and removed" in device.note


def test_the_real_command_on_a_card_that_is_read_only_and_under_an_overlay(device):
    boot, card = f"{PACKMULE} service boot", "/boot/firmware"
    unit = "/etc/systemd/system/multi-user.target.wants/packmule-agent.service"
    with empty_host() as host:
        host.sh(f"mkdir {card}; mount -t tmpfs -o mode=755 none {card}")
        host.sh(f"cat >{card}/a.invite", input=device.invite("a").read_text())
        host.sh(f"echo 'inbox = \"/srv/in\"' >{card}/config.toml; mount -o remount,ro {card}")
        assert "a.invite could not be removed: Read-only file system" in host.sh(f"! {boot}")
        assert host.stat(f"{STATE}/identity.pem") == "packmule:packmule 600"
        assert host.stat(CONFIG) == "root:packmule 640"
        assert host.openings(unit) == ["BindPaths=-/srv/in"], "a device may write in its inbox"
        host.as_the_service("touch /srv/in/file")

        host.sh(f"mount -o remount,rw {card}; mkdir /mnt/upper /mnt/work")
        host.sh(f"cat >{card}/b.invite", input=device.invite("b").read_text())
        layers = "lowerdir=/var/lib,upperdir=/mnt/upper,workdir=/mnt/work"
        host.sh(f"mount -t overlay -o {layers} none /var/lib")
        for _ in range(2):  # the first invite is still there, and must not win back
            said = host.sh(f"! {boot}")
            assert "This device is b" in said and "Turn the overlay off" in said
        assert host.sh(f"ls {card}").split() == ["a.invite", "b.invite", "config.toml", NOTE]
        assert host.sh(f"ls -A {STATE}/former/*") == "", "a clone keeps no key that it need not"


@pytest.mark.parametrize("other", [b"another", b"new"], ids=["longer", "as long"])
def test_a_clone_carries_on_a_queued_file_whose_name_another_has_taken(world, other):
    box = Logger(world)
    for name in ("kept", "replaced"):
        box.add(name, b"old")
    queued = {item.file.name: item.id for item in box.look()}
    modified_ns = (box.path / "replaced").stat().st_mtime_ns
    (box.path / "replaced").write_bytes(other)
    os.utime(box.path / "replaced", ns=(modified_ns, modified_ns))  # each boot repeats its dates
    os.utime(box.path / "kept", (0, 3600))
    (successor := StateFolder(world.root / "successor")).path.mkdir()
    succession._carry_on(box.station.folder, box.station.identity, successor, box.station.config)
    assert [path.name for path in successor.payload.iterdir()] == [queued["replaced"].hex()]
