"""When the rejoin service scans, joins and leaves. `make lab` runs it with simulated radios."""

import pytest

from agent.setup.radio.adapter import State
from agent.setup.radio.rejoin import Rejoiner


class Adapter:
    def __init__(self, in_range=False, bytes_per_look=0):
        self.now, self.in_range, self._bytes_per_look = None, in_range, bytes_per_look
        self.done, self.scanning, self._moved_bytes = [], False, 0

    def state(self):
        return self.now

    def frequency_mhz(self):
        return 2462

    def moved_bytes(self):
        self._moved_bytes += self._bytes_per_look
        return self._moved_bytes

    def is_scanning(self):
        return self.scanning

    def hears_the_fleet(self):
        return self.in_range

    def scan(self, frequencies_mhz):
        self.done.append(sorted(frequencies_mhz))

    def end_scan(self):
        self.done.append("end scan")

    def join(self, profile_uuid):
        self.done.append("join")

    def try_again(self):
        self.done.append("try again")

    def leave(self):
        self.done.append("leave")


def done_in(adapter, *states, peers=1, step_s=1.0):
    rejoiner = Rejoiner("uuid", 0.5, lambda: peers)
    for number, adapter.now in enumerate(states):
        rejoiner.work(adapter, number * step_s)
    return adapter.done


def test_it_scans_the_fleets_channel_and_the_one_on_which_it_last_joined():
    assert done_in(Adapter(), State.FREE, State.JOINED, State.FREE) == [[2437], [2437, 2462]]


def test_it_leaves_the_hosts_other_network_alone():
    assert done_in(Adapter(in_range=True), State.NOT_OURS, State.NOT_OURS) == []


@pytest.mark.parametrize(
    ("before", "joins"), [(State.JOINED, False), (State.JOINING, True), (State.FREE, True)]
)
def test_it_joins_only_if_networkmanager_is_not_about_to(before, joins):
    assert ("join" in done_in(Adapter(in_range=True), before, State.FREE)) == joins


def test_it_ends_the_pause_after_a_handshake_that_was_cut():
    assert done_in(Adapter(in_range=True), State.JOINING, State.SEEKING) == [[2437], "try again"]


@pytest.mark.parametrize(("alone_s", "done"), [(10, ["end scan", [2437, 2462]]), (600, [])])
def test_a_full_scan_is_cut_short_only_just_after_a_loss(alone_s, done):
    (adapter := Adapter()).scanning = True
    assert done_in(adapter, State.JOINED, State.FREE, step_s=alone_s) == done


@pytest.mark.parametrize(
    ("peers", "moved_bytes", "done"), [(6, 0, ["leave"]), (6, 10**7, []), (2, 0, [])]
)
def test_an_idle_client_makes_room_at_a_crowded_access_point(peers, moved_bytes, done):
    """Field case 65."""
    adapter = Adapter(bytes_per_look=moved_bytes)
    assert done_in(adapter, State.JOINED, State.JOINED, peers=peers, step_s=60) == done


def test_it_slows_down_beside_an_access_point_that_never_lets_it_in():
    rejoiner, adapter = Rejoiner("uuid", 0.5, lambda: 1), Adapter(in_range=True)
    adapter.now, now_s = State.FREE, 0.0
    while now_s < 3600:
        now_s += rejoiner.work(adapter, now_s)
    assert 60 < adapter.done.count("join") < 500
    adapter.in_range = False
    rejoiner.work(adapter, now_s)
    adapter.in_range = True
    assert rejoiner.work(adapter, now_s + 1) == 1
