"""Hosts, small disks and false clocks for real daemons. All need root on Linux."""

import contextlib
import glob
import os
import subprocess

import pytest

from agent.emulation.netns import Namespace, require_namespaces
from agent.errors import PackmuleError


def require(present, why):
    """Skip the test without it, unless this run may skip nothing."""
    if not present:
        (pytest.fail if os.environ.get("PACKMULE_REQUIRE_TOOLS") else pytest.skip)(why)


class Rig(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        require_namespaces()

    def host(self):
        return self.enter_context(contextlib.closing(Namespace()))

    def hosts(self, count):
        return [self.host() for _ in range(count)]

    def disk(self, path, megabytes):
        path.mkdir(parents=True, exist_ok=True)
        mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", path]
        subprocess.run(mount, check=True)
        self.callback(subprocess.run, ["umount", "--lazy", path], check=True)
        return Disk(path)


class Disk:
    def __init__(self, path):
        self.path, self._hog = path, path / "hog"

    def fill(self):
        """As another program might, to the last block."""
        with self._hog.open("ab", buffering=0) as hog:
            for size_bytes in (1 << 20, 4096):
                with contextlib.suppress(OSError):
                    while True:
                        hog.write(bytes(size_bytes))

    def free(self):
        self._hog.unlink(missing_ok=True)


class Date:
    """The date as one process sees it, OpenSSL and SQLite included."""

    def __init__(self, path, date):
        libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        if not libraries:
            raise PackmuleError("false dates need the package libfaketime")
        self._path = path
        self.environment = os.environ | {
            "LD_PRELOAD": libraries[0],
            "FAKETIME_TIMESTAMP_FILE": str(path),
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_DISABLE_SHM": "1",
            "NO_FAKE_STAT": "1",
        }
        self.set(date)

    def set(self, date):
        (new := self._path.with_suffix(".new")).write_text(f"@{date} 00:00:10\n")
        new.replace(self._path)


def peak_mebibytes(process, field="VmHWM"):
    with open(f"/proc/{process.pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def processor_s(process):
    with open(f"/proc/{process.pid}/stat") as stat:
        user, system = stat.read().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
