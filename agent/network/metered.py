"""Links on which looking for peers costs money or finds nobody: modems, tunnels and the like."""

import contextlib
import fcntl
import shutil
import socket
import struct
import subprocess
import sys
from pathlib import Path

_GET_FLAGS = 0x8913 if sys.platform == "linux" else 0xC0206911  # SIOCGIFFLAGS
_POINT_TO_POINT = 0x10
_CELLULAR_NAMES = ("ww", "rmnet", "pdp_ip")
_ASK = ("nmcli", "--terse", "--fields", "GENERAL.DEVICE,GENERAL.METERED", "device", "show")
_PATIENCE_S = 5.0


def unfit(name: str) -> str:
    """Why the kernel's view of this interface rules out discovery; empty if nothing does."""
    if name.startswith(_CELLULAR_NAMES):
        return "cellular"
    with contextlib.suppress(OSError):
        if "DEVTYPE=wwan" in Path("/sys/class/net", name, "uevent").read_text().split():
            return "cellular"
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as any_socket:
        answer = fcntl.ioctl(any_socket, _GET_FLAGS, struct.pack("16s24x", name.encode()))
        if struct.unpack_from("16xH", answer)[0] & _POINT_TO_POINT:
            return "point-to-point"
    return ""


def marked() -> frozenset[str]:
    """The interfaces that NetworkManager has been told are metered. This blocks.

    Its guesses do not count. It guesses so of a phone's hotspot, where nodes meet free of charge.
    """
    if not shutil.which(_ASK[0]):
        return frozenset()
    try:
        said = subprocess.run(
            ["env", "LC_ALL=C", *_ASK], capture_output=True, text=True, timeout=_PATIENCE_S
        ).stdout
    except (OSError, UnicodeError, subprocess.TimeoutExpired):
        return frozenset()
    values = [line.partition(":")[2] for line in said.splitlines() if line]
    pairs = zip(values[::2], values[1::2], strict=False)
    return frozenset(name for name, metered in pairs if metered == "yes")
