"""The programs that tests need beyond Python's packages. A test names one with `rig.need`.

`python -m tests.tools` prints the Debian packages that this host lacks. Given a file of the reasons
for which tests were skipped, it says what to do about them. It needs only the standard library.
"""

import collections
import glob
import os
import shutil
import sys
from pathlib import Path

PACKAGES = {
    "chromium": "chromium",
    "faketime": "faketime",
    "fusefat": "fusefat",
    "gcc": "gcc",
    "git": "git",
    "ip": "iproute2",
    "logrotate": "logrotate",
    "losetup": "mount",
    "make": "make",
    "mkfs.exfat": "exfatprogs",
    "mkfs.ext2": "e2fsprogs",
    "mkfs.vfat": "dosfstools",
    "curl": "curl",
    "mosquitto": "mosquitto",
    "mosquitto_sub": "mosquitto-clients",
    "mount": "mount",
    "mount.exfat-fuse": "exfat-fuse",
    "nft": "nftables",
    "nginx": "nginx",
    "nsenter": "util-linux",
    "openssl": "openssl",
    "ps": "procps",
    "sftp-server": "openssh-sftp-server",
    "sshfs": "sshfs",
    "strace": "strace",
    "systemd-analyze": "systemd",
    "tc": "iproute2",
    "unshare": "util-linux",
}
_FOLDERS = "/usr/local/sbin:/usr/sbin:/sbin:/usr/lib/openssh"  # beside those on the PATH
_LIBRARIES = {"faketime": "/usr/lib/*/faketime/libfaketimeMT.so.1"}  # used in the program's place


def find(tool):
    """Its path, or None."""
    if tool in _LIBRARIES:
        return next(glob.iglob(_LIBRARIES[tool]), None)
    return shutil.which(tool, path=f"{os.environ['PATH']}:{_FOLDERS}")


def missing_packages():
    return sorted({package for tool, package in PACKAGES.items() if not find(tool)})


def advice(reasons):
    """Every missing package is named, since a test stops at the first thing that it lacks."""
    lines = [f"{count:4} skipped: {why}" for why, count in collections.Counter(reasons).items()]
    if lines and (packages := missing_packages()):
        lines.append(f"For the tools that tests lack: sudo apt-get install {' '.join(packages)}")
    return lines


if __name__ == "__main__":
    said = (
        advice(Path(sys.argv[1]).read_text().splitlines()) if sys.argv[1:] else missing_packages()
    )
    sys.stdout.writelines(f"{line}\n" for line in said)
