"""Where packs lie: a stick's folder, or single files. The command runs this, so it imports little.

Only files that are named as this program names them are ever changed or removed, and no link is
followed. `is_pack` says which other files are read.
"""

import contextlib
import errno
import fcntl
import itertools
import os
import re
import secrets
import stat
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NotRequired, Protocol, TypedDict

from agent.base.errors import PackmuleError, failing_as
from agent.base.text import encoding_of
from agent.host import disk

EXTENSION = ".mule"
MAGIC = b"\x89MULE\r\n\x1a"  # as in PNG, so that a transfer as text shows at once
_OURS = re.compile(rf"(\d{{8}})-[0-9a-f]{{8}}\{EXTENSION}", re.IGNORECASE)
_FLEETS = re.compile("packmule-[0-9a-f]{16}", re.IGNORECASE)
_NAME_FILE = "name.txt"
_NAME = re.compile("[A-Za-z0-9](?:[A-Za-z0-9._-]{0,40}[A-Za-z0-9])?")
_NOTE = "\r\n\r\nPackmule calls this stick by the line above. The packs here are sealed.\r\n"
_UNKNOWN_BYTES = 1 << 40
_LOCK_TRIES = 100
_MAX_FILES = 20_000
# The most of a user's files to list in one folder, which is more than FAT32 allows.
_MAX_LISTED = 70_000
# The search of a folder ends after this many files have turned out not to be packs.
_MAX_MISSES = 200
_READING = os.O_RDONLY | os.O_NONBLOCK


class MediumListing(TypedDict):
    name: str  # the carrier's name
    own: list[str]  # packs that may be removed, oldest first
    loose: list[str]  # packs that are only read
    shared: bool  # the medium goes on to other devices, so one device must not fill it
    fleet_bytes: NotRequired[int]  # the most that this fleet's packs may take, if others use it too


class Medium(Protocol):
    """A place where packs lie, such as a stick's folder or some single files.

    Every method but `look` reports a failure as OSError. Whoever is given a file descriptor closes
    it. The calls may wait for a slow drive, so the engine's thread never makes them.
    """

    def look(self, fleet: str) -> MediumListing: ...
    def open(self, name: str) -> int: ...
    def create(self) -> tuple[str, int]: ...
    def remove(self, name: str) -> None: ...
    def free_bytes(self) -> int: ...
    def sync(self) -> None: ...


def folder_name(fleet: str) -> str:
    """Return the name of the folder whose presence marks a stick for this fleet."""
    return f"packmule-{fleet}"


def is_pack(name: str, start: bytes = b"") -> bool:
    """Whether to read a file as a pack, given its name and its first bytes.

    Phones rename what they save, so the first bytes are enough. So is a name that ends in `.mule`,
    since the rest of a pack can be used even if its start is damaged.
    """
    return start.startswith(MAGIC) or name.lower().endswith(EXTENSION)


def check_name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise PackmuleError(f"{text[:60]!r} cannot name a stick: use up to 42 of A-Z, 0-9, . _ -")
    return text


class Stick:
    """A folder that goes from node to node, such as a mounted stick. `look` must be called first.

    Packs are written in the fleet's folder on it, which is locked until `close`. Packs that people
    have copied there, or to the top, are only read. The names of those at the top begin with "/".
    One thread uses it, and never the engine's, since its calls wait for the drive.
    """

    def __init__(self, path: Path, name: str | None = None, most_bytes: int | None = None) -> None:
        """A `name` renames the stick from now on. Its packs take at most `most_bytes`."""
        self._path, self._name, self._most_bytes = path, name, most_bytes
        self._stack = contextlib.ExitStack()
        self._fd: int | None = None
        self._failure = OSError()  # why the fleet's folder could not be opened
        self._serial = 0

    def close(self) -> None:
        self._stack.close()

    def look(self, fleet: str) -> MediumListing:
        with failing_as(f"cannot read {self._path}"):
            self._top = self._stack.enter_context(disk.opened(self._path, os.O_DIRECTORY))
            top, inside = _names(self._top), []
            loose = [f"/{name}" for name in _packs_in(self._top, top)]
            found = next((n for n in top if n.lower() == folder_name(fleet)), folder_name(fleet))
            try:
                self._enter(found, make=found not in top)
                inside = _names(self._folder)
                loose += itertools.filterfalse(_OURS.fullmatch, _packs_in(self._folder, inside))
            except OSError as error:  # it may be read-only, and still have loose packs
                self._failure = error
        own = sorted(filter(_OURS.fullmatch, inside))
        self._serial = int(own[-1][:8]) if own else 0
        listing = MediumListing(name=self._own_name(), own=own, loose=loose, shared=True)
        with contextlib.suppress(OSError):
            if len(used_bytes := _bytes_by_fleet(self._top, {*top, found})) > 1:
                room_bytes = _free_bytes(os.fstatvfs(self._top)) + sum(used_bytes)
                listing["fleet_bytes"] = room_bytes // len(used_bytes)
        return listing

    def open(self, name: str) -> int:
        parent = self._top if name.startswith("/") else self._folder
        return _regular(os.open(name.lstrip("/"), _READING | os.O_NOFOLLOW, dir_fd=parent))

    def create(self) -> tuple[str, int]:
        self._serial = min(self._serial + 1, 10**8 - 1)
        name = f"{self._serial:08}-{secrets.token_hex(4)}{EXTENSION}"
        return name, self._new(name)

    def remove(self, name: str) -> None:
        if _OURS.fullmatch(name):
            os.unlink(name, dir_fd=self._folder)

    def free_bytes(self) -> int:
        free_bytes = _free_bytes(os.fstatvfs(self._folder))
        if self._most_bytes is None:
            return free_bytes
        return max(min(free_bytes, self._most_bytes - _used_bytes(self._folder)), 0)

    def sync(self) -> None:
        for fd in (self._folder, self._top):
            disk.sync_folder(fd)

    @property
    def _folder(self) -> int:
        if self._fd is None:
            raise self._failure
        return self._fd

    def _enter(self, name: str, make: bool) -> None:
        if make:
            os.mkdir(name, dir_fd=self._top)
        flags = os.O_DIRECTORY | os.O_NOFOLLOW
        self._fd = self._stack.enter_context(disk.opened(name, flags, self._top))
        for _ in range(_LOCK_TRIES):  # two nodes may share a folder
            try:
                return fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.1)
            except OSError:
                return None
        raise PackmuleError(f"another exchange is using {self._path}: wait for it to end")

    def _new(self, name: str) -> int:
        return os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self._folder)

    def _own_name(self) -> str:
        stored = None
        with contextlib.suppress(OSError), open(self.open(_NAME_FILE), "rb") as file:
            data = file.read(400)
            line = data.decode(encoding_of(data), "replace").strip().split("\n")[0]
            stored = _NAME.search("-".join(line.split()))
        if stored and self._name in (None, stored[0]):
            return f"stick-{stored[0]}"
        name = self._name or secrets.token_hex(2)
        try:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(_NAME_FILE, dir_fd=self._folder)
            with open(self._new(_NAME_FILE), "wb") as file:
                file.write((name + _NOTE).encode())
                file.flush()
                disk.sync(file.fileno())
        except OSError:
            return f"stick-{self._name}" if self._name else "stick"
        return f"stick-{name}"


class LoosePacks:
    """A medium made of single files: some packs to read, and perhaps one to write.

    It never changes the packs that it reads, and never writes over an existing file. It lives in
    the command's process, where one thread carries out the daemon's calls on it.
    """

    def __init__(self, paths: Sequence[Path], out: Path | None, most_bytes: int | None) -> None:
        self._paths, self._out, self._most_bytes = paths, out, most_bytes

    def close(self) -> None:
        pass

    def look(self, fleet: str) -> MediumListing:
        return {"name": "pack", "own": [], "loose": list(map(str, self._paths)), "shared": False}

    def open(self, name: str) -> int:
        return _regular(os.open(self._paths[list(map(str, self._paths)).index(name)], _READING))

    def create(self) -> tuple[str, int]:
        # Without an output file, `free_bytes` is 0 and nothing is created.
        assert self._out is not None
        return str(self._out), os.open(self._out, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)

    def remove(self, name: str) -> None:
        if self._out and name == str(self._out):
            self._out.unlink()

    def free_bytes(self) -> int:
        if self._out is None:
            return 0
        return min(_free_bytes(os.statvfs(self._out.absolute().parent)), self._most_bytes or 2**62)

    def sync(self) -> None:
        if self._out:
            disk.sync_path(self._out.absolute().parent)


def _free_bytes(usage: os.statvfs_result) -> int:
    """Return the free bytes.

    If the driver reports no size, only a failed write shows it is full.
    """
    return usage.f_bavail * usage.f_frsize if usage.f_blocks else _UNKNOWN_BYTES


def _used_bytes(folder_fd: int) -> int:
    packs = filter(_OURS.fullmatch, _names(folder_fd))
    return sum(os.lstat(name, dir_fd=folder_fd).st_size for name in packs)


def _bytes_by_fleet(top_fd: int, names: Iterable[str]) -> list[int]:
    """Return what the packs take in each fleet's folder. One that cannot be read is left out."""
    found = []
    for name in filter(_FLEETS.fullmatch, names):
        flags = os.O_DIRECTORY | os.O_NOFOLLOW
        with contextlib.suppress(OSError), disk.opened(name, flags, top_fd) as fd:
            found.append(_used_bytes(fd))
    return found


def _names(fd: int) -> list[str]:
    """List the names in a folder that could be a pack's or a fleet folder's."""
    with os.scandir(fd) as entries:
        all_names = ((entry.name, entry.name.lower()) for entry in entries)
        names = (
            n for n, low in all_names if low.endswith(EXTENSION) or low.startswith("packmule-")
        )
        return list(itertools.islice(names, _MAX_FILES))


def _packs_in(fd: int, names: list[str]) -> list[str]:
    """List the packs in a folder, given its `_names`, but not hidden files such as `._*`."""
    named = (name for name in names if is_pack(name) and not name.startswith("."))
    return list(itertools.islice(itertools.chain(named, _renamed_packs(fd)), _MAX_FILES))


def _renamed_packs(fd: int) -> Iterator[str]:
    """Yield the packs in a folder that are known only by their first bytes.

    To open each of thousands of photographs would be slow, so the search gives up after some
    misses. It tries the names that have `.mule` in them first, and then those with rare extensions.
    """
    with os.scandir(fd) as entries:
        names = [entry.name for entry in itertools.islice(entries, _MAX_LISTED)]
    extensions = {
        name: os.path.splitext(name)[1].lower()
        for name in names
        if not is_pack(name) and not name.startswith(".")
    }
    counts, misses = Counter(extensions.values()), 0
    for name in sorted(
        extensions, key=lambda each: (EXTENSION not in each.lower(), counts[extensions[each]], each)
    ):
        if is_pack(name, _first_bytes(fd, name)):
            yield name
        elif (misses := misses + 1) == _MAX_MISSES:
            return


def _first_bytes(folder_fd: int, name: str) -> bytes:
    """Return the first bytes of a plain file that can be read, and no bytes for anything else.

    The file may be a user's own, and nothing to do with Packmule.
    """
    # Reading would change the file's access time, but only its owner may ask that it does not.
    for flags in (getattr(os, "O_NOATIME", 0), 0):
        with contextlib.suppress(OSError):
            if stat.S_ISREG(os.lstat(name, dir_fd=folder_fd).st_mode):
                with disk.opened(name, _READING | os.O_NOFOLLOW | flags, folder_fd) as fd:
                    return os.read(fd, len(MAGIC))
    return b""


def _regular(fd: int) -> int:
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        os.close(fd)
        raise OSError(errno.EINVAL, "it is not a plain file")
    return fd
