"""Power cuts at random moments, while the machine records, relays, serves a stick and delivers.

Its own node is a recorder that deletes on receipt. A relay joins it to a gateway over a slow link,
and a stick goes to and fro. Each trial has the outbox, the stick and the inbox on other kinds of
drive. The programs in guest/ do the recording, the carrying and the judging.
"""

import json
import os
import random
import sys
import time

import pytest

from tests.lab import image
from tests.lab.fleet import PYTHON, Fleet, Stick, eventually
from tests.lab.machine import Machine

CUTS = int(os.environ.get("CUTS", 100))
DRIVES = ["ext4 exfat vfat", "ext4 vfat ext4", "exfat exfat ext4", "vfat vfat exfat"]
# These have no part in it, and would make each boot twice as long.
UNUSED = "NetworkManager wpa_supplicant udisks2 polkit systemd-logind packmule-rejoin packmule-boot"
# The usual policy takes as long to start under emulation as all the rest of the daemon.
COMMON = 'discovery = false\npolicy = "epidemic"\n'
SETTINGS = {
    "device": """peers = ["127.0.0.1:7001"]
rate_limit = "400kbit"
outbox = "/media/outbox/files"
outbox_delete = true
outbox_settle = "1s"
outbox_follow = ["*.log"]
outbox_follow_interval = "3s"
""",
    "relay": 'listen = "127.0.0.1:7001"\npeers = ["127.0.0.1:7002"]\n',
    "gateway": 'listen = "127.0.0.1:7002"\ninbox = "/media/inbox/files"\nhttp = "off"\n',
}
PROGRAMS = {
    "relay": "/usr/local/bin/packmule agent --state /srv/nodes/relay",
    "gateway": "/usr/local/bin/packmule gateway --state /srv/nodes/gateway",
    "recorder": "/usr/bin/python3 -S /opt/lab/recorder.py",
    "ranger": "/bin/sh /opt/lab/ranger.sh",
}


def set_up(machine, outbox, stick, inbox):
    """Drives are mounted as the manual says: from fstab, and checked at each boot."""
    fleet, sh = Fleet(machine, ["relay"]), machine.sh
    sh(f"systemctl stop {UNUSED} packmule-agent")
    machine.kernel_options += "".join(f" systemd.mask={name}.service" for name in UNUSED.split())
    for name, kind in (("outbox", outbox), ("inbox", inbox)):
        drive = Stick(machine, name, kind, 400_000_000).plug()
        options = "nofail" if kind == "ext4" else "nofail,uid=packmule"
        sh(
            f"echo '{drive.device} /media/{name} {kind} {options} 0 2' >>/etc/fstab\n"
            f"systemctl daemon-reload; mkdir -p /media/{name}; mount /media/{name}\n"
            f"cd /media/{name}; chown packmule .; setpriv --reuid packmule mkdir files"
        )
    for name, settings in SETTINGS.items():
        sh(f"cat >{fleet.state_of(name)}/config.toml <<END\n{COMMON}{settings}END")
    for name, command in PROGRAMS.items():
        unit = f"[Service]\nExecStart={command}\nRestart=on-failure\n"
        unit += "[Install]\nWantedBy=multi-user.target\n"
        sh(f"cat >/etc/systemd/system/lab-{name}.service <<END\n{unit}END")
    with (carried := Stick(machine, "stick", stick, 400_000_000).plug()).mounted() as path:
        sh(f"mkdir {path}/packmule-{fleet.fleet_id}")
    sh(f"systemctl enable --now {' '.join(f'lab-{name}' for name in PROGRAMS)}")
    sh("packmule service install; sync")
    return carried


def judge(machine):
    """Waits until all three daemons answer, and returns the counts of files."""
    (made := machine.folder / "made").write_text(machine.told())
    machine.put(made, "/run")
    verdict = json.loads(machine.sh(f"{PYTHON} -P /opt/lab/judge.py /run/made"))
    assert verdict.pop("faults") == []
    return verdict


@pytest.mark.parametrize("drives", DRIVES)
def test_no_power_cut_loses_a_file_or_needs_help(tmp_path, drives):
    def tell(news):  # the trials run side by side, and only this stream gets through at once
        print(f"{drives}: {news}", file=sys.stderr)

    chance, pulls = random.Random(drives), 0
    with Machine(image.build(), tmp_path, cores=1) as machine, machine.journal_on_failure():
        stick = set_up(machine.boot(), *drives.split())
        for number in range(-(-CUTS // len(DRIVES))):
            if number and chance.random() < 0.2:  # while it checks its drives, or recovers
                time.sleep(chance.uniform(0, 25))
            else:
                tell(f"before cut {number + 1}, {judge(machine)}")
                if chance.random() < 0.3:
                    pulls += machine.succeeds(f"sh /opt/lab/await-writing.sh {stick.device}")
                    stick.pull(), stick.plug()
                time.sleep(chance.uniform(0, 10))
            machine.cut_power()
            machine.boot()
        judge(machine)
        machine.sh("systemctl stop lab-recorder")
        eventually(lambda: not judge(machine)["awaited"], timeout_s=900)
        tell(f"in the end {judge(machine)}, and {pulls} pulls of the stick in mid-write")
        machine.sh("systemctl stop lab-ranger 'packmule-stick@*'; umount /run/ranger || true")
        machine.sh(f"systemctl start packmule-stick@$(basename $(readlink -f {stick.device}))")
        with stick.mounted() as path:  # this fails unless the stick still takes writes
            machine.sh(f"packmule carry {path} --state /srv/nodes/gateway")
        tell(f"{stick.leaked_bytes()} bytes of the stick are in use by no file")
        assert "Traceback" not in machine.sh("journalctl -o cat -p info")
