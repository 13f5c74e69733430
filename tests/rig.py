"""What a test needs of this host; and hosts, small disks and false clocks for real daemons."""

import contextlib
import ctypes
import os
import subprocess
import sys

import pytest

from agent.base.errors import PackmuleError
from agent.emulation.netns import Namespace
from tests import tools

_CLONE_NEWNET = 0x40000000


def require(present, why):
    """Skip the test without it, unless this run may skip nothing."""
    if present:
        return
    if "PYTEST_CURRENT_TEST" not in os.environ:  # a benchmark, or the soak
        raise PackmuleError(why)
    (pytest.fail if os.environ.get("PACKMULE_REQUIRE_TOOLS") else pytest.skip)(why)


def need(*names):
    """Require these tools from the table in tools.py. Returns the path of the first."""
    for name in names:
        package = tools.PACKAGES[name]
        require(tools.find(name), f"needs {name}, from the package {package}")
    return tools.find(names[0])


def need_root():
    require(sys.platform == "linux" and os.geteuid() == 0, "needs root on Linux")


def need_mounts():
    """A container's root may have no right to them."""
    need_root()
    probe = [need("unshare", "mount"), "--mount", "true"]
    require(subprocess.run(probe, capture_output=True).returncode == 0, "needs the right to mount")


class Host(Namespace):
    def __init__(self):
        need_root()
        need("unshare", "nsenter", "ip")
        try:
            super().__init__()
        except PackmuleError as error:
            require(False, str(error))

    def run(self, command, script=""):
        if (program := command.split()[0]) in tools.PACKAGES:
            need(program)
        return super().run(command, script)

    @contextlib.contextmanager
    def entered(self):
        """Move this thread here, and with it the sockets, threads and processes that it makes."""
        with open("/proc/thread-self/ns/net") as home, open(f"/proc/{self.pid}/ns/net") as here:
            _join_network(here)
            try:
                yield
            finally:
                _join_network(home)


def _join_network(namespace):
    """Python has `os.setns` only from 3.12."""
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter the network namespace")


class Rig(contextlib.ExitStack):
    """Each part asks for what it needs when it is used."""

    def host(self):
        return self.enter_context(contextlib.closing(Host()))

    def hosts(self, count):
        return [self.host() for _ in range(count)]

    def disk(self, path, megabytes):
        need_mounts()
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
        self._path = path
        self.environment = os.environ | {
            "LD_PRELOAD": need("faketime"),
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
