"""Each of the installer's kinds of link carries files, and an access point serves a phone."""

import json
import time

import pytest

from tests import release
from tests.lab.fleet import PYTHON, Fleet, add_radios, eventually
from tests.lab.image import PASSWORD

OTHER_END = {"client": "ap", "ap": "client", "adhoc": "adhoc", "mesh": "mesh"}
MASKS = {"sensor": 1, "gateway": 2, "phone": 4}
SIZE_BYTES = 300_000
BEYOND = "192.0.2.2"  # a host on the node's other network, as its SIM or its LAN has


class Ferry:
    """The machine's own node, which is in range of one other at a time."""

    def __init__(self, machine):
        self.machine, self.sh, self.fleet = machine, machine.sh, Fleet(machine, ["sensor"])
        self.radio, *others = add_radios(machine, *MASKS)
        self.others = dict(zip(MASKS, others, strict=True))
        for name, radio in self.others.items():
            radio.hear(MASKS[name])
        self.fleet.start("gateway"), self.fleet.start("sensor")
        self.fleet.wait_for("gateway", "sensor")

    def set_up(self, kind):
        """Does what `install.sh --link` does, but for installing Packmule again."""
        self.radio.hear(1 << 16)
        self.sh(
            f"echo {PASSWORD} | {PYTHON} -P -m agent.setup.radio.wifi {kind}\n"
            "nmcli connection down packmule || true; /opt/packmule/current/link.sh"
        )

    def visit(self, name, until):
        self.radio.hear(MASKS[name])
        eventually(until)
        self.radio.hear(1 << 16)
        eventually(
            lambda: not any(p["connected"] for p in self.fleet.ask("device", "peers")["peers"])
        )

    def carries_a_file(self):
        return self.fleet.ask("device", "status")["carried_bytes"] >= SIZE_BYTES

    def join_with_a_phone(self):
        """Returns what the access point's DHCP server told it."""
        phone = self.others["phone"]
        phone.be("client"), self.radio.hear(MASKS["phone"])
        self.sh(
            "printf '#!/bin/sh\\n[ $1 != bound ] || env >/run/lease' >/root/note\n"
            f"chmod +x /root/note; {phone.inside} busybox udhcpc -i air -nqt 40 -s /root/note"
        )
        lease = dict(line.split("=", 1) for line in self.sh("cat /run/lease").splitlines())
        self.sh(f"{phone.inside} ip -4 address flush air")
        self.sh(f"{phone.inside} ip address add {lease['ip']}/24 dev air")
        return lease

    def phone_gets_beyond(self):
        inside = self.others["phone"].inside
        self.sh(f"{inside} ip route replace default via 10.42.0.1")
        self.sh(f"{inside} busybox ping -c 1 10.42.0.1")
        return self.machine.succeeds(f"{inside} busybox ping -c 1 -W 5 {BEYOND}")


@pytest.fixture(scope="module")
def ferry(machine):
    return Ferry(machine)


@pytest.mark.parametrize("kind", OTHER_END)
def test_a_link_carries_a_file_and_a_relays_hop(ferry, kind):
    fleet = ferry.fleet
    ferry.set_up(kind)
    for name in ("sensor", "gateway"):
        ferry.others[name].be(OTHER_END[kind])
    own = fleet.send("device", f"own-by-{kind}", SIZE_BYTES)
    ferry.visit("gateway", lambda: fleet.has_arrived(own))
    relayed = fleet.send("sensor", f"relayed-by-{kind}", SIZE_BYTES)
    ferry.visit("sensor", ferry.carries_a_file)
    assert not fleet.has_arrived(relayed)
    ferry.visit("gateway", lambda: fleet.has_arrived(relayed))
    assert f"set up for short contacts, as {kind}" in ferry.sh("packmule doctor || true")


def test_an_upgrade_closes_the_access_point_and_a_phone_takes_a_pack(ferry, tmp_path):
    """Field cases 63, 64 and 72."""
    for name in ("sensor", "gateway"):
        ferry.others[name].be("off")
    ferry.machine.put(release.unpack(tmp_path, release.SECOND) / "agent", "/root/released")
    ferry.sh(
        "ip netns add beyond; ip link add sim type veth peer name tower netns beyond\n"
        "nmcli device set sim managed no; ip address add 192.0.2.1/24 dev sim; ip link set sim up\n"
        f"ip netns exec beyond sh -ec 'ip address add {BEYOND}/24 dev tower; ip link set tower up;"
        "ip route add default via 192.0.2.1'\n"
        f"cd /root/released; echo {PASSWORD} | {PYTHON} -m agent.setup.radio ap\n"
        "nmcli connection reload; nmcli connection up packmule"
    )
    assert "router" in ferry.join_with_a_phone() and ferry.phone_gets_beyond()
    assert "other networks" in ferry.sh("packmule doctor || true")

    ferry.sh(
        "/opt/packmule/current/link.sh; echo carrier_page = 7449 >>/var/lib/packmule/config.toml\n"
        "systemctl restart packmule-agent"
    )
    assert not {"router", "dns"} & ferry.join_with_a_phone().keys()
    assert not ferry.phone_gets_beyond()
    assert "other networks" not in ferry.sh("packmule doctor || true")

    file, gateway = ferry.fleet.send("device", "by-phone"), "--state /srv/nodes/gateway"
    token = json.loads(ferry.sh(f"packmule pass anna --json {gateway}"))["pass"]
    curl = f"{ferry.others['phone'].inside} curl -fsS -H 'Authorization: Bearer {token}'"
    path = json.loads(ferry.sh(f"{curl} -d size=1MB http://10.42.0.1:7449/take"))["path"]
    ferry.sh(f"{curl} -o /run/phone.mule http://10.42.0.1:7449{path}")
    ferry.sh(f"packmule carry /run/phone.mule {gateway}")
    assert ferry.fleet.has_arrived(file)


def test_doctor_names_a_radio_that_is_blocked(ferry):
    """Field case 66."""
    ferry.sh("rfkill block wlan")
    time.sleep(2)
    assert "wlan0 is switched off" in ferry.sh("packmule doctor || true")
