"""One Wi-Fi adapter, as NetworkManager and the wpa_supplicant beneath it show it on D-Bus."""

import contextlib
import enum
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jeepney import DBusAddress, DBusErrorResponse, MatchRule, message_bus, new_method_call
from jeepney.io.blocking import DBusConnection
from jeepney.wrappers import unwrap_msg

from agent.setup.radio import NETWORK

_MANAGER = "org.freedesktop.NetworkManager"
_MANAGER_PATH = "/org/freedesktop/NetworkManager"
_SUPPLICANT = "fi.w1.wpa_supplicant1"
_SUPPLICANT_PATH = "/fi/w1/wpa_supplicant1"
_RADIO = f"{_SUPPLICANT}.Interface"
_PATIENCE_S = 10.0
_SCAN_S = 2.0  # a scan of a few channels takes far less
_FRESH_S = 1  # an access point that was heard longer ago may have gone
# These are NetworkManager's numbers for the states of a device.
_DISCONNECTED, _NEEDS_PASSWORD, _FAILED = 30, 60, 120


class State(enum.Enum):
    FREE = enum.auto()  # no network is chosen, or the fleet's has been given up
    SEEKING = enum.auto()  # the fleet's network is chosen, but no access point is
    JOINING = enum.auto()
    JOINED = enum.auto()
    NOT_OURS = enum.auto()  # it is on another network, switched off, or not NetworkManager's


class Adapter:
    """Scans through wpa_supplicant, which can keep to one channel, and joins by NetworkManager.

    So NetworkManager stays in charge, and the host's other networks keep working. Any method may
    raise DBusErrorResponse or TimeoutError, after which a new object is needed.
    """

    def __init__(self, bus: DBusConnection, interface: str) -> None:
        self._bus, self._interface = bus, interface
        self._device = self._call(_MANAGER_PATH, _MANAGER, "GetDeviceByIpIface", "s", interface)
        self._radio = self._call(_SUPPLICANT_PATH, _SUPPLICANT, "GetInterface", "s", interface)
        self._scan_done = MatchRule(interface=_RADIO, member="ScanDone", path=self._radio)
        bus.send_and_get_reply(message_bus.AddMatch(self._scan_done), timeout=_PATIENCE_S)
        self._is_ours: dict[str, bool] = {}  # by the path of each access point that is known

    def state(self) -> State:
        state = self._get(self._device, f"{_MANAGER}.Device", "State")
        if state in (_DISCONNECTED, _FAILED):
            return State.FREE
        if (active := self._active()) == "/":
            return State.NOT_OURS
        if self._get(active, f"{_MANAGER}.Connection.Active", "Id") != NETWORK:
            return State.NOT_OURS
        radio = self._get(self._radio, _RADIO, "State")
        if radio == "completed":
            return State.JOINED
        if radio not in ("scanning", "disconnected", "inactive"):
            return State.JOINING
        return State.FREE if state == _NEEDS_PASSWORD else State.SEEKING

    def frequency_mhz(self) -> int:
        """Return the frequency of the access point that has been joined."""
        joined = self._get(self._radio, _RADIO, "CurrentBSS")
        return int(self._get(joined, f"{_SUPPLICANT}.BSS", "Frequency"))

    def moved_bytes(self) -> int:
        counts = Path("/sys/class/net", self._interface, "statistics")
        return sum(int((counts / name).read_text()) for name in ("rx_bytes", "tx_bytes"))

    def is_scanning(self) -> bool:
        return bool(self._get(self._radio, _RADIO, "Scanning"))

    def end_scan(self) -> None:
        """Cut short the scan that is under way, if the driver can."""
        with self._awaiting_scan(), contextlib.suppress(DBusErrorResponse):
            self._call(self._radio, _RADIO, "AbortScan")

    def scan(self, frequencies_mhz: set[int]) -> None:
        """Scan these channels alone. If the fleet's network is chosen, that also joins it."""
        wishes = {
            "Type": ("s", "active"),
            "SSIDs": ("aay", [NETWORK.encode()]),
            "Channels": ("a(uu)", [(each, 20) for each in frequencies_mhz]),
        }
        # It is refused if another scan has just begun.
        with contextlib.suppress(DBusErrorResponse), self._awaiting_scan():
            self._call(self._radio, _RADIO, "Scan", "a{sv}", wishes)

    def hears_the_fleet(self) -> bool:
        known, kind = self._is_ours, f"{_SUPPLICANT}.BSS"
        self._is_ours = {
            path: known[path]
            if path in known
            else self._get(path, kind, "SSID") == NETWORK.encode()
            for path in self._get(self._radio, _RADIO, "BSSs")
        }
        ours = (path for path, is_ours in self._is_ours.items() if is_ours)
        return any(self._get(path, kind, "Age") <= _FRESH_S for path in ours)

    def join(self, profile_uuid: str) -> None:
        """Begin to join, even if NetworkManager has given the network up."""
        settings = f"{_MANAGER_PATH}/Settings", f"{_MANAGER}.Settings"
        profile = self._call(*settings, "GetConnectionByUuid", "s", profile_uuid)
        self._call(_MANAGER_PATH, _MANAGER, "ActivateConnection", "ooo", profile, self._device, "/")

    def try_again(self) -> None:
        """End the pause of 10 s or more that wpa_supplicant makes after a failed handshake."""
        for network in self._get(self._radio, _RADIO, "Networks"):
            self._call(self._radio, _RADIO, "SelectNetwork", "o", network)

    def leave(self) -> None:
        """NetworkManager then stays off the fleet's network, but may join another."""
        self._call(_MANAGER_PATH, _MANAGER, "DeactivateConnection", "o", self._active())

    def _active(self) -> str:
        return str(self._get(self._device, f"{_MANAGER}.Device", "ActiveConnection"))

    @contextlib.contextmanager
    def _awaiting_scan(self) -> Iterator[None]:
        with self._bus.filter(self._scan_done) as signals:
            yield
            with contextlib.suppress(TimeoutError):
                self._bus.recv_until_filtered(signals, timeout=_SCAN_S)

    def _get(self, path: str, kind: str, name: str) -> Any:
        return self._call(path, "org.freedesktop.DBus.Properties", "Get", "ss", kind, name)[1]

    def _call(self, path: str, kind: str, method: str, types: str = "", *values: object) -> Any:
        service = _MANAGER if path.startswith(_MANAGER_PATH) else _SUPPLICANT
        call = new_method_call(DBusAddress(path, service, kind), method, types or None, values)
        answer = unwrap_msg(self._bus.send_and_get_reply(call, timeout=_PATIENCE_S))
        return answer[0] if answer else None
