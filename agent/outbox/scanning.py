"""Listing an outbox's files. No link is followed, and one bad entry hides no other."""

import bisect
import os
import stat
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from agent.base import patterns
from agent.base.errors import reason
from agent.base.problems import Problem
from agent.host import disk
from agent.outbox import folder
from agent.storage.index.sent import Stamp

_NEVER_SENT = (b".crdownload", b"~")
_LEFT_BY_WINDOWS = b"$recycle.bin", b"recycler", b"system volume information", b"thumbs.db"
_LEFT_BY_SYSTEMS = b"lost+found", b"desktop.ini", *_LEFT_BY_WINDOWS
_ACTIVE_FOLDERS = 32

Lists = Callable[[bytes, Stamp], bool]


@dataclass
class Listing:
    """What a scan found. Names are paths within the outbox, as the file system has them."""

    files: dict[bytes, Stamp] = field(default_factory=dict)
    problems: dict[bytes, Problem] = field(default_factory=dict)
    unreadable: set[bytes] = field(default_factory=set)  # these files and folders may well be there
    folders: set[bytes] | None = None  # the folders that were read, unless all were
    passes_over: bool = False  # the user's patterns leave something out

    @property
    def is_whole(self) -> bool:
        return self.folders is None

    def note(self, name: bytes, what: str, error: OSError) -> None:
        """Record a failure. That something has gone is none, unless it is the outbox itself."""
        if not isinstance(error, FileNotFoundError):
            self.unreadable.add(name)
        elif name:
            return
        self.problems[name] = Problem("outbox", f"{what}: {reason(error)}", folder.CHECK_ACCESS)

    def was_read(self, name: bytes) -> bool:
        return self.folders is None or os.path.dirname(name) in self.folders

    def is_hidden(self, name: bytes) -> bool:
        """Say whether the scan cannot tell if there is such a file."""
        is_unreadable = self.unreadable and not self.unreadable.isdisjoint(_and_above(name))
        return bool(is_unreadable) or not self.was_read(name)


class _Hashes:
    """A set of hashable values, which keeps only 8 bytes of each."""

    def __init__(self, hashes: Iterable[int] = ()) -> None:
        self._sorted, self._added = array("q", sorted(hashes)), set[int]()

    def __len__(self) -> int:
        return len(self._sorted) + len(self._added)

    def __contains__(self, value: object) -> bool:
        place = bisect.bisect_left(self._sorted, wanted := hash(value))
        return wanted in self._added or wanted in self._sorted[place : place + 1]

    def add(self, value: object) -> None:
        if value not in self:
            self._added.add(hash(value))


class Scanner:
    """Reads the whole outbox, or only the folders that are active.

    Years of folders take long to read, but new files come to few of them: those that changed last,
    and new ones beside or below those. It is part of the outbox's duty, beside the engine.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        # The folders that are known, and each with a checksum of its entries as a scan found them.
        self._known, self._contents = _Hashes(), _Hashes()
        self._active: list[bytes] = []  # the folder that changed last comes last
        self._latest = Listing()

    @property
    def folders(self) -> int:
        return len(self._known)

    def scan(
        self, exclude: Sequence[str], lists: Lists, wanted: Iterable[bytes] | None = None
    ) -> Listing:
        """List the files that `lists` accepts.

        With names that are `wanted`, only their folders and the active ones are read.
        """
        listing, left, changed = Listing(), [b""], list[bytes]()
        names, contents = array("q"), array("q")
        if wanted is not None:
            starts = {*map(os.path.dirname, wanted), *self._active}
            left = sorted(folders := {b""}.union(*map(_and_above, starts)))
            listing.folders = folders
        while left:
            subfolders, checksum = self._read(name := left.pop(), listing, exclude, lists)
            if (name, checksum) not in self._contents:
                # Of many that change at once, the last by name is likely to be the newest.
                bisect.insort(changed, name)
                del changed[:-_ACTIVE_FOLDERS]
            if listing.folders is None:
                names.append(hash(name))
                contents.append(hash((name, checksum)))
                left += subfolders
            else:
                self._known.add(name)
                self._contents.add((name, checksum))
                new = (each for each in subfolders if each not in self._known)
                left += (unread := sorted({*new} - listing.folders))
                listing.folders.update(unread)
        if listing.is_whole:
            self._known, self._contents = _Hashes(names), _Hashes(contents)
        active = [name for name in self._active if name not in changed] + changed
        self._active = active[-_ACTIVE_FOLDERS:]
        self._keep_unread(listing)
        return listing

    def _keep_unread(self, listing: Listing) -> None:
        """What was wrong in a folder still is, until the folder is read again."""
        for name, problem in self._latest.problems.items() if listing.folders else ():
            is_stale = name in self._known and name not in (listing.folders or ())
            if is_stale or not listing.was_read(name):
                listing.problems[name] = problem
        listing.passes_over |= self._latest.passes_over and not listing.is_whole
        self._latest = Listing(problems=listing.problems, passes_over=listing.passes_over)

    def _read(
        self, path: bytes, listing: Listing, exclude: Sequence[str], lists: Lists
    ) -> tuple[list[bytes], int]:
        """Add one folder's files to the listing. Returns its subfolders, and its checksum."""
        subfolders, checksum = list[bytes](), 0
        try:
            with (
                disk.opened_below(self._root, path, os.O_DIRECTORY) as fd,
                os.scandir(fd) as entries,
            ):
                for entry in entries:
                    own = os.fsencode(entry.name)
                    name = path + b"/" + own if path else own
                    if own.startswith(b"."):
                        folder.put_back_if_aside(fd, own)
                    elif own.lower() in _LEFT_BY_SYSTEMS or own.lower().endswith(_NEVER_SENT):
                        pass
                    # To exclude a database's log must not hide the database's changes.
                    elif not own.endswith(folder.DATABASE_LOGS) and patterns.matches(exclude, name):
                        listing.passes_over = True
                    else:
                        try:
                            checksum += _sort(entry, name, listing, subfolders, lists)
                        except OSError as error:
                            listing.note(name, "cannot look at it", error)
        except OSError as error:
            listing.note(path, "cannot read the folder", error)
        return subfolders, checksum


def _sort(
    entry: os.DirEntry[str], name: bytes, listing: Listing, subfolders: list[bytes], lists: Lists
) -> int:
    """Put the entry where it belongs, and return a checksum that changes when it does."""
    if entry.is_dir(follow_symlinks=False):
        subfolders.append(name)
        return hash(name)
    stamp = Stamp.of(status := entry.stat(follow_symlinks=False))
    if not stat.S_ISREG(status.st_mode):
        listing.problems[name] = folder.SPECIAL
    elif lists(name, stamp):
        listing.files[name] = stamp
    return hash(stamp)


def _and_above(name: bytes) -> Iterator[bytes]:
    yield name
    while name:
        yield (name := os.path.dirname(name))
