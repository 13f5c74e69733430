"""From coming in range to a small file in the inbox, beside a bare wpa_supplicant.

The machine's own node and the node `bare` go out of range together, and come back one after the
other, to the same gateway.
"""

import itertools
import random
import statistics
import time

import pytest

from tests.lab.fleet import Fleet, add_radios, eventually

ROUNDS = 5
MOST_RATIO = 1.5
NEAR, FAR = {"device": 1, "bare": 2}, {"device": 1 << 16, "bare": 1 << 17}
AT_HOME = 4


class Field:
    def __init__(self, machine):
        self.fleet, self.sh, self._numbers = Fleet(machine, ["bare"]), machine.sh, itertools.count()
        own, bare, self.access_point, self.home = add_radios(machine, "bare", "gateway", "home")
        self.radios = {"device": own, "bare": bare}
        self.access_point.be("ap"), self.access_point.hear(sum(NEAR.values())), bare.be("client")
        self.fleet.start("gateway"), self.fleet.start("bare")
        self.fleet.wait_for("gateway", "bare")
        for name in self.radios:  # the first meeting also pays for loading code
            self.approach(name, self.queue(name))

    def leave(self):
        for name, radio in self.radios.items():
            radio.hear(FAR[name])

    def queue(self, name):
        return self.fleet.send(name, f"file-{next(self._numbers)}")

    def approach(self, name, file, in_range_s=90):
        masks = f"{self.radios[name].group_file} {NEAR[name]} {FAR[name]}"
        return float(self.sh(f"python3 -S /opt/lab/arrival.py {masks} {file} {in_range_s}"))

    def compare(self, what, stay_away):
        times_s = {name: [] for name in self.radios}
        for number in range(ROUNDS):
            self.leave()
            left_at = time.monotonic()
            files = {name: self.queue(name) for name in self.radios}
            stay_away(lambda s, left_at=left_at: time.sleep(max(left_at + s - time.monotonic(), 0)))
            for name in sorted(files, reverse=number % 2):
                time.sleep(random.random())  # so that no scan is in step with the trial
                times_s[name].append(self.approach(name, files[name]))
                time.sleep(2)
        ours_s, bare_s = (statistics.median(each) for each in times_s.values())
        print(f"\n{what}: {ours_s:.2f} s against {bare_s:.2f} s, a ratio of {ours_s / bare_s:.2f}")
        print({name: [round(s, 2) for s in each] for name, each in times_s.items()})
        return ours_s / bare_s

    def network(self):
        return self.sh("nmcli -g GENERAL.CONNECTION device show wlan0").strip()


@pytest.fixture(scope="module")
def field(machine):
    return Field(machine)


def test_a_device_that_has_been_alone_joins_at_once(field):
    assert field.compare("After 90 s alone", lambda until: until(90)) <= MOST_RATIO


def test_a_device_that_returns_joins_at_once(field):
    """NetworkManager gives a lost network up after 15 to 30 s, so this covers before and after."""
    away_s = iter([12, 18, 24, 32, 40])
    assert field.compare("On returning", lambda until: until(next(away_s))) <= MOST_RATIO


def test_a_device_joins_at_once_after_a_handshake_that_was_cut(field):
    """An access point with another key also leaves the handshake's second message unanswered."""
    failures = "journalctl -b -u wpa_supplicant | grep -c '4-Way Handshake failed' || true"

    def cut_a_handshake(until):
        before = field.sh(failures)
        field.access_point.be("ap", password="another key")
        field.radios["device"].hear(NEAR["device"])
        eventually(lambda: field.sh(failures) != before)
        field.leave()
        field.access_point.be("ap")
        time.sleep(10)

    assert field.compare("After a cut handshake", cut_a_handshake) <= MOST_RATIO


def test_scanning_one_channel_takes_little_of_the_radios_time(field):
    field.leave()
    time.sleep(20)
    events = field.sh("timeout 20 stdbuf -oL iw event -t | grep 'wlan0.*scan' || true").splitlines()
    scans_s = [
        float(end.partition(":")[0]) - float(start.partition(":")[0])
        for start, end in itertools.pairwise(events)
        if "started" in start and "finished: 2437," in end
    ]
    print(f"\n{len(scans_s)} scans in 20 s, of {statistics.median(scans_s):.3f} s each")
    assert 0 < sum(scans_s) < 20 / 4


def test_a_pass_of_ten_seconds_delivers(field):
    for away_s in (15, 30, 45):
        field.leave()
        file = field.queue("device")
        time.sleep(away_s)
        assert field.approach("device", file, in_range_s=10) < 20
        assert field.fleet.has_arrived(file)


def test_the_hosts_other_network_is_joined_and_kept(field):
    field.leave()
    field.home.be("ap", "home", "home password", frequency_mhz=2462), field.home.hear(AT_HOME)
    field.sh(
        "nmcli connection add type wifi con-name home ssid home ifname wlan0 ipv4.method disabled "
        "ipv6.method link-local wifi-sec.key-mgmt wpa-psk wifi-sec.psk 'home password'"
    )
    field.radios["device"].hear(AT_HOME)
    eventually(lambda: field.network() == "home", timeout_s=300)
    file = field.queue("device")
    field.radios["device"].hear(AT_HOME | NEAR["device"])
    time.sleep(15)
    assert field.network() == "home"
    assert field.approach("device", file) < 90
