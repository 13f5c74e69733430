"""Moving staged files to free names in the inbox, with one sync for each folder."""

import contextlib
import errno
import os
import stat
import tempfile
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from agent.host import disk
from agent.inbox.names import first_free, forms, longest, marked_older, numbers_among, safe_parts

# These are the errors by which file systems refuse a name. exfat-fuse and SMB say that there is no
# such file.
_A_BAD_NAME = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOENT, errno.EPERM)


class Move(NamedTuple):
    staged: Path
    sender: str
    name: str
    number: Callable[[Callable[[], set[int]]], int | None] = lambda _: 1  # as `Landing.number`


@dataclass
class Folder:
    path: Path
    fd: int
    claimed: set[str] = field(default_factory=set)
    moved: list[Path] = field(default_factory=list)

    def claim(self, part: str, move: Move) -> Path:
        def is_taken(name: str) -> bool:
            return name in self.claimed or _mode(self.fd, name) is not None

        number = move.number(lambda: numbers_among(part, [*os.listdir(self.fd), *self.claimed]))
        name = first_free(part if number else marked_older(part), is_taken, number or 1)
        self.claimed.add(name)
        return self.path / name


def publish(
    top: Path, moves: Sequence[Move], before: Callable[[dict[Path, Path]], Container[Path]]
) -> dict[Path, Path | OSError]:
    """Move staged files to free names, and return for each where it now is durably, or the error.

    `before` is told where each file is about to go, and returns those that are still to be moved.
    The others get no result.
    """
    results: dict[Path, Path | OSError] = {}
    with Folders(top) as folders:
        left: dict[Path, tuple[Folder, str, Move]] = {}
        for move in moves:
            try:
                left[move.staged] = *folders.place(move), move
            except OSError as error:
                results[move.staged] = error
        while left:
            paths = {move.staged: folder.claim(part, move) for folder, part, move in left.values()}
            wanted = before(paths)
            for staged, path in paths.items():
                try:
                    if staged in wanted:
                        disk.rename_without_replacing(staged, left[staged][0].fd, path.name)
                        left[staged][0].moved.append(staged)
                        results[staged] = path
                except FileExistsError:
                    continue
                except OSError as error:
                    results[staged] = error
                del left[staged]
        for folder in folders.open.values():
            try:
                if folder.moved:
                    disk.sync_folder(folder.fd)
            except OSError as error:
                results |= dict.fromkeys(folder.moved, error)
    # Without a journal a power cut could leave both names, and deleting one would ruin the other.
    for staging in {staged.parent for staged in results}:
        disk.sync_path(staging)
    return results


class Folders(contextlib.ExitStack):
    """The inbox's folders that one batch of files goes to, each made, synced and opened once."""

    def __init__(self, top: Path) -> None:
        super().__init__()
        self._top = top
        self._durable: set[Path] = set()
        self.open: dict[tuple[str, ...], Folder] = {}

    def place(self, move: Move) -> tuple[Folder, str]:
        """Return the file's folder, and the form of its own name that the drive takes."""
        *parts, own = (_form_that_fits(part, move.staged) for part in safe_parts(move.name))
        if (key := (move.sender, *parts)) not in self.open:
            self.open[key] = self._walk(key, move.staged)
        return self.open[key], own

    def _walk(self, parts: Sequence[str], staged: Path) -> Folder:
        with contextlib.ExitStack() as way:
            path, fd = self._top, way.enter_context(disk.opened(self._top, os.O_DIRECTORY))
            os.stat(staged.relative_to(path), dir_fd=fd)  # this fails on a bare mount point
            for part in parts:
                path /= (name := _make(fd, part))
                # Sync even if the folder was there: a crash may have come between its making and
                # its sync.
                if path not in self._durable:
                    disk.sync_folder(fd)
                    self._durable.add(path)
                fd = way.enter_context(disk.opened(name, os.O_DIRECTORY | os.O_NOFOLLOW, fd))
            self.callback(os.close, fd := os.dup(fd))
        return Folder(path, fd)


def _form_that_fits(part: str, staged: Path) -> str:
    """Return the first form of a name that the drive takes.

    Each is tried on an empty folder, since some FAT drivers lose the file whose new name they
    refuse.
    """
    *doubtful, plain = forms(part)
    for form in doubtful:
        with tempfile.TemporaryDirectory(prefix="trial-", dir=staged.parent) as trial:
            try:
                os.mkdir(os.path.join(trial, longest(form)))
                return form
            except OSError as error:
                if error.errno not in _A_BAD_NAME:
                    raise
    return plain


def _make(parent_fd: int, part: str) -> str:
    """Make a sub-folder if need be, and return its name. It steps around a file or a link."""

    def is_taken(name: str) -> bool:
        return (mode := _mode(parent_fd, name)) is not None and not stat.S_ISDIR(mode)

    name = first_free(part, is_taken)
    with contextlib.suppress(FileExistsError):
        os.mkdir(name, dir_fd=parent_fd)
    return name


def _mode(folder_fd: int, name: str) -> int | None:
    try:
        return os.stat(name, dir_fd=folder_fd, follow_symlinks=False).st_mode
    except FileNotFoundError:
        return None
