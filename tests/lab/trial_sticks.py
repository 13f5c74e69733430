"""Sticks under real udev and udisks, on the kernel's own FAT32 and exFAT."""

import pytest

from tests.lab.fleet import Fleet, Stick, eventually
from tests.lab.image import PROJECT


@pytest.fixture(scope="module")
def fleet(machine):
    made = Fleet(machine, [])
    made.start("gateway", "--no-discovery"), made.wait_for("gateway")
    return made


def results(stick):
    """What the unit has said about each exchange with this stick, since the machine booted."""
    said = stick.machine.sh("journalctl -b -o cat _PID=1 | grep ' packmule-stick@' || true")
    return [line for line in said.splitlines() if line.startswith(("Finished", "Failed"))]


def plug_and_wait(stick):
    before = len(results(stick))
    stick.plug()
    return eventually(lambda: results(stick)[before:])[0]


def hand_in(fleet, stick):
    with stick.mounted() as path:
        fleet.sh(f"packmule carry {path} --state {fleet.state_of('gateway')}")


@pytest.mark.parametrize("kind", ["vfat", "exfat"])
def test_a_stick_is_served_as_it_is_plugged_in_once_it_is_the_fleets(machine, fleet, kind):
    stick, file = Stick(machine, kind, kind), fleet.send("device", f"by-{kind}", 3_000_000)
    blank = stick.checksum()
    assert plug_and_wait(stick).startswith("Finished") and stick.checksum() == blank
    hand_in(fleet, stick), stick.pull()
    assert plug_and_wait(stick).startswith("Finished") and not fleet.has_arrived(file)
    hand_in(fleet, stick), stick.pull()
    assert fleet.has_arrived(file)
    assert plug_and_wait(stick).startswith("Finished")
    assert {item["state"] for item in fleet.ask("device", "status")["items"]} == {"delivered"}
    stick.pull()


def test_a_stick_whose_table_of_clusters_missed_a_pack_is_repaired(machine, fleet):
    """A power cut does this, and the kernel then turns the stick read-only at each visit."""
    plug_and_wait(stick := Stick(machine, "torn", "vfat"))
    hand_in(fleet, stick), stick.pull()
    tables, file = stick.fat_tables(), fleet.send("device", "by-torn", 300_000)
    plug_and_wait(stick), stick.pull()
    stick.write_start(tables)
    plug_and_wait(stick)
    hand_in(fleet, stick), stick.pull()
    assert fleet.has_arrived(file)


def test_sync_serves_a_stick_that_was_left_in_and_runs_at_shutdown(machine, fleet):
    plug_and_wait(stick := Stick(machine, "left", "exfat"))
    hand_in(fleet, stick)
    file = fleet.send("device", "by-sync")
    machine.put(PROJECT / "systemd/packmule-sync.service", "/etc/systemd/system")
    machine.sh("systemctl daemon-reload; systemctl start packmule-sync")
    machine.sh("systemctl stop packmule-sync")
    assert "Met stick-" in machine.sh("journalctl -b -o cat -u packmule-sync")
    hand_in(fleet, stick), stick.pull()
    assert fleet.has_arrived(file)


def test_a_stick_that_a_desktop_has_mounted_for_its_user_is_served(machine, fleet):
    """Field case 68."""
    plug_and_wait(stick := Stick(machine, "desk", "vfat"))
    hand_in(fleet, stick)
    file = fleet.send("device", "by-desk")
    machine.sh(
        "useradd -m ann; echo 'polkit.addRule(function() { return polkit.Result.YES; });' "
        ">/etc/polkit-1/rules.d/00-desktop.rules; systemctl restart polkit\n"
        f"su ann -c 'udisksctl mount --no-user-interaction -b {stick.device}'\n"
        f"systemctl restart packmule-stick@$(basename $(readlink -f {stick.device}))\n"
        f"packmule carry /media/ann/DESK --state {fleet.state_of('gateway')}"
    )
    assert fleet.has_arrived(file)
    machine.sh("umount /media/ann/DESK"), stick.pull()


def test_the_service_watches_its_carry_folder_and_can_beep(machine, fleet):
    """Field case 68."""
    machine.sh(
        "rm /etc/udev/rules.d/90-packmule-stick.rules; udevadm control --reload\n"
        "modprobe snd-dummy; udevadm settle; install -d -m 700 /media/ann\n"
        "printf '#!/bin/sh\\n: </dev/snd/controlC0 && echo $1 >/var/lib/packmule/beeped' "
        ">/usr/local/bin/beep; chmod 755 /usr/local/bin/beep\n"
        'printf \'carry = ["/media"]\\ncarry_done = ["/usr/local/bin/beep"]\\n\' '
        ">>/var/lib/packmule/config.toml; packmule service install"
    )
    eventually(lambda: "/media/ann" in str(fleet.ask("device", "status")))
    file, stick = fleet.send("device", "by-media"), Stick(machine, "media", "exfat").plug()
    with stick.mounted("/media/stick", "uid=packmule") as path:
        machine.sh(f"packmule carry {path} --state {fleet.state_of('gateway')}")
        eventually(lambda: machine.succeeds("grep done /var/lib/packmule/beeped"))
    hand_in(fleet, stick)
    assert fleet.has_arrived(file)
