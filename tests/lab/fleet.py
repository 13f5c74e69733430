"""The nodes in a lab machine.

One is the machine itself, as the installer left it. The others run from the same installation, each
with a folder below /srv/nodes and, if it has a radio, a network namespace.
"""

import contextlib
import hashlib
import json
import struct

from agent.host.state_folder import StateFolder
from agent.members import enrolment
from agent.security.certificates import DEVICE
from tests import daemons
from tests.lab.image import PASSWORD
from tests.system.installer import run

INBOX = "/srv/nodes/gateway/inbox"
PYTHON = "/opt/packmule/current/bin/python"
_WPA = 'key_mgmt=WPA-PSK; proto=RSN; pairwise=CCMP; psk="{password}"'
_SETTINGS = {
    "client": f"{_WPA}; scan_ssid=1; scan_freq={{mhz}}",
    "ap": f"{_WPA}; mode=2; frequency={{mhz}}",
    "adhoc": "key_mgmt=NONE; mode=1; frequency={mhz}; fixed_freq=1; bssid=02:70:61:63:6b:01",
    "mesh": "key_mgmt=NONE; mode=5; frequency={mhz}",
}
_GROUP = "/sys/kernel/debug/ieee80211/{}/hwsim/group"


def eventually(condition, timeout_s=180):
    """Each look costs the machine time, so this looks seldom."""
    return daemons.eventually(condition, timeout_s, pause_s=1)


class Fleet:
    """The machine joins as `device`, from an invite on its boot partition."""

    def __init__(self, machine, others):
        self.machine, self.sh = machine, machine.sh
        (nodes := machine.folder / "nodes").mkdir()
        enrolment.init(gateway := StateFolder(nodes / "gateway"), "gateway")
        self.fleet_id = enrolment.load_identity(gateway).fleet_id
        for name in ("device", *others):
            enrolment.invite(gateway, name, machine.folder / f"{name}.invite", DEVICE)
        for name in others:
            enrolment.join(StateFolder(nodes / name), machine.folder / f"{name}.invite")
        machine.put(nodes, "/srv")
        machine.put(machine.folder / "device.invite", "/boot/firmware")
        self.sh(
            "systemctl is-system-running --wait || true\n"
            "! ls /boot/firmware/*.invite || systemctl restart packmule-boot"
        )
        self.wait_for("device")

    def state_of(self, name):
        return "/var/lib/packmule" if name == "device" else f"/srv/nodes/{name}"

    def start(self, name, options=""):
        """Its daemon runs in its namespace, if it has one."""
        inside = f"ip netns exec {name}" if self.machine.succeeds(f"ls /run/netns/{name}") else ""
        role = "gateway --http off" if name == "gateway" else "agent"
        command = f"packmule {role} --state {self.state_of(name)} {options}"
        self.sh(f"systemd-run -q --collect --unit=node-{name} {inside} {command}")

    def wait_for(self, *names):
        for name in names:
            eventually(lambda name=name: self.machine.succeeds(self._asking(name, "peers")))

    def ask(self, name, command):
        return json.loads(self.sh(self._asking(name, command)))

    def send(self, name, file, size_bytes=1000):
        """Returns where the file will land."""
        self.sh(f"head -c {size_bytes} /dev/urandom >/run/{file}")
        self.sh(self._asking(name, f"send /run/{file}"))
        return f"{INBOX}/{name}/{file}"

    def has_arrived(self, path):
        return self.machine.succeeds(f"cmp {path} /run/{path.rpartition('/')[2]}")

    def _asking(self, name, command):
        return f"{PYTHON} /opt/lab/ask.py {self.state_of(name)} {command}"


class Stick:
    """A USB drive, which is a file of the host."""

    def __init__(self, machine, name, kind, size_bytes=100_000_000):
        self.machine, self._name, self._path = machine, name, machine.folder / f"{name}.img"
        self.device = f"/dev/disk/by-label/{name.upper()}"
        with self._path.open("wb") as file:
            file.truncate(size_bytes // 4096 * 4096)
        options = ("-F", "32", "-n") if kind == "vfat" else ("-L",)
        run(f"mkfs.{kind}", *options, name.upper(), self._path)

    def plug(self):
        self.machine.plug(self._name, self._path)
        eventually(lambda: self.machine.succeeds(f"ls -L {self.device}"))
        return self

    def pull(self):
        self.machine.pull(self._name)
        eventually(lambda: not self.machine.succeeds(f"ls {self.device}"))

    def leaked_bytes(self):
        """What cuts have cost a drive that is never checked."""
        with self.mounted(options="ro") as path:
            counts = self.machine.sh(f"df -B1 --output=used {path} | tail -n 1; du -sB1 {path}")
        return int(counts.split()[0]) - int(counts.split()[1])

    def fat_tables(self):
        """The start of a FAT32 drive that is pulled, up to the end of its tables of clusters."""
        with self._path.open("rb") as file:
            sector_bytes, reserved, tables, each = struct.unpack("<11xHxHB19xI", file.read(40))
            file.seek(0)
            return file.read(sector_bytes * (reserved + tables * each))

    def write_start(self, data):
        with self._path.open("r+b") as file:
            file.write(data)

    def checksum(self):
        return hashlib.sha256(self._path.read_bytes()).digest()

    @contextlib.contextmanager
    def mounted(self, path="/run/stick", options="rw"):
        """The unit that udev starts may have it mounted for a moment."""
        mount = f"mkdir -p {path}; mount -o {options} {self.device} {path}"
        eventually(lambda: self.machine.succeeds(mount))
        yield path
        self.machine.sh(f"umount {path}")


class Radio:
    """A simulated radio. Two hear each other only while their masks share a bit."""

    def __init__(self, machine, number, name):
        """Radio 0 stays with the machine. Each other goes to the namespace of this name."""
        self._sh, self._number, self._name = machine.sh, number, name
        self.group_file, self.inside = _GROUP.format(f"phy{number}"), f"ip netns exec {name}"
        if number:
            self._sh(
                f"ip netns add {name}; iw phy phy{number} set netns name {name}; "
                f"{self.inside} sh -ec 'ip link set lo up; ip link set wlan{number} down; "
                f"ip link set wlan{number} name air; sysctl -qw net.ipv6.conf.air.accept_dad=0'"
            )

    def hear(self, mask):
        self._sh(f"echo {mask} >{self.group_file}")

    def be(self, kind, network="packmule", password=PASSWORD, frequency_mhz=2437):
        """Makes its end of a link with no NetworkManager. A client scans each second."""
        unit, path = f"radio-{self._name}", f"/run/radio-{self._name}.conf"
        self._sh(
            f"systemctl stop {unit} 2>/dev/null || true\n"
            f"{self.inside} sh -ec 'ip link set air down; iw air set type managed'"
        )
        if kind == "off":
            return
        settings = _SETTINGS[kind].format(password=password, mhz=frequency_mhz).replace("; ", "\n")
        supplicant = f"{self.inside} wpa_supplicant -i air -c {path}"
        self._sh(
            f"cat >{path} <<END\nctrl_interface=/run/{unit}\np2p_disabled=1\n"
            f"ap_scan={2 if kind == 'adhoc' else 1}\n"  # or it would ignore the cell's fixed BSSID
            f'freq_list={frequency_mhz}\nnetwork={{\nssid="{network}"\n{settings}\n}}\nEND\n'
            f"systemd-run -q --collect --unit={unit} {supplicant}\n"
            f"until wpa_cli -p /run/{unit} -i air scan_interval 1; do sleep 0.2; done"
        )


def add_radios(machine, *names):
    """Returns the machine's own radio, and one for each name. None hears another yet."""
    machine.sh(f"modprobe mac80211_hwsim radios={len(names) + 1}; udevadm settle")
    radios = [Radio(machine, number, name) for number, name in enumerate(("device", *names))]
    for number, radio in enumerate(radios):
        radio.hear(1 << 16 + number)
    return radios
