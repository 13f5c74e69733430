"""The service that joins the fleet's access point as soon as it is in range.

Left alone, NetworkManager comes to scan only every 120 s, and takes seconds over all the channels.
It also gives a network up after one failed WPA handshake, which is how a contact at the edge of
range ends. And wpa_supplicant then pauses for longer than a ranger takes to walk past.
"""

import contextlib
import math
import os
import random
import sys
import time
from collections.abc import Callable

from jeepney import DBusErrorResponse
from jeepney.io.blocking import open_dbus_connection

from agent.api.client import ask
from agent.base.errors import PackmuleError
from agent.host.state_folder import SYSTEM_FOLDER, StateFolder
from agent.setup.radio import CHANNEL_MHZ
from agent.setup.radio.adapter import Adapter, State

_PAUSE_S = 0.5
_JOINED_PAUSE_S = 1.0
_AFTER_ERROR_S = 2.0
_JUST_LOST_S = 60.0
_JOINING_S = 1.0  # NetworkManager gets this long to hand the network to wpa_supplicant
# An access point that has been in range this long is not passing by, so the password may be wrong.
_SHUT_OUT_S, _SHUT_OUT_PAUSE_S = 60.0, 10.0
# A Pi's own chip serves as few as seven clients, and one place must stay free for a phone.
_CROWD = 5
_TURN_S = 60.0
_IDLE_BYTES = 1_000_000  # in one turn; a crowd's discovery and heartbeats take less
_AWAY_S = 300.0, 600.0


class Rejoiner:
    """Looks for the fleet's network while the adapter is free, and takes turns in a crowd.

    It scans only the fleet's channel, and the one on which it last found the network. Any other is
    found by NetworkManager's own scans.
    """

    def __init__(self, profile_uuid: str, pause_s: float, count_peers: Callable[[], int]) -> None:
        self._profile_uuid, self._pause_s, self._count_peers = profile_uuid, pause_s, count_peers
        self._frequencies_mhz = {CHANNEL_MHZ}
        self._joined_at_s = -math.inf  # when it was last seen to be joined
        self._heard_since_s = math.inf  # since when it has been in range, and not joined
        self._is_given_up = False  # no join is expected to begin by itself
        self._turn: tuple[float, int] | None = None  # when it began, and the bytes moved by then

    def work(self, adapter: Adapter, now_s: float) -> float:
        """Do what is due, and return the seconds until more is."""
        state = adapter.state()
        if state is State.JOINED:
            self._joined_at_s, self._heard_since_s, self._is_given_up = now_s, math.inf, False
            return self._take_turns(adapter, now_s)
        self._turn = None
        if state in (State.JOINING, State.NOT_OURS):
            self._is_given_up |= state is State.JOINING  # unless it is next seen to be joined
            return max(self._pause_s, _JOINED_PAUSE_S)
        if adapter.is_scanning():
            # Just after a loss, full scans follow each other, and would hide the network's return.
            if state is State.FREE and now_s - self._joined_at_s > _JUST_LOST_S:
                return self._pause_s
            adapter.end_scan()
        adapter.scan(self._frequencies_mhz)
        if not adapter.hears_the_fleet():
            self._heard_since_s = math.inf
            return self._pause_s
        # Asking for a join that is about to be made anyway would begin it anew.
        if self._is_given_up and (state := adapter.state()) is State.FREE:
            adapter.join(self._profile_uuid)
        elif self._is_given_up and state is State.SEEKING:
            adapter.try_again()
        self._is_given_up, self._heard_since_s = True, min(self._heard_since_s, now_s)
        return _JOINING_S if now_s - self._heard_since_s < _SHUT_OUT_S else _SHUT_OUT_PAUSE_S

    def _take_turns(self, adapter: Adapter, now_s: float) -> float:
        """Leave for a while, if many nodes have joined and this one has had nothing to move."""
        if not self._turn:
            self._frequencies_mhz = {CHANNEL_MHZ, adapter.frequency_mhz()}
            self._turn = now_s, adapter.moved_bytes()
        began_s, before_bytes = self._turn
        if now_s - began_s >= _TURN_S:
            self._turn = None
            if adapter.moved_bytes() - before_bytes < _IDLE_BYTES and self._count_peers() >= _CROWD:
                adapter.leave()
                self._is_given_up = True
                return random.uniform(*_AWAY_S)
        return max(self._pause_s, _JOINED_PAUSE_S)


def _count_peers() -> int:
    """All the clients of an access point are in contact with each other."""
    with contextlib.suppress(PackmuleError, OSError):
        return sum(peer["connected"] for peer in ask(StateFolder(SYSTEM_FOLDER), "peers")["peers"])
    return 0


def main(interface: str, profile_uuid: str) -> None:
    rejoiner = Rejoiner(profile_uuid, float(os.environ.get("PAUSE_S", _PAUSE_S)), _count_peers)
    last_complaint = ""
    while True:
        try:
            with open_dbus_connection("SYSTEM") as bus:
                adapter = Adapter(bus, interface)
                while True:
                    time.sleep(rejoiner.work(adapter, time.monotonic()))
        except (DBusErrorResponse, OSError) as error:  # the adapter or a service may come later
            if (complaint := f"cannot use {interface} just now: {error}") != last_complaint:
                print(last_complaint := complaint, flush=True)
            time.sleep(_AFTER_ERROR_S)


if __name__ == "__main__":
    main(*sys.argv[1:])
