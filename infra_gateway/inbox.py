"""The inbox folder. A file appears in it whole or not at all, and never in another's place."""

import contextlib
import errno
import os
import re
from collections.abc import Callable
from pathlib import Path

from agent.errors import PackmuleError, reason
from agent.storage import disk
from infra_gateway.names import alternatives, safe_parts

_NOT_A_FOLDER = (errno.ENOTDIR, errno.ELOOP)
_NOT_FOR_FAT = re.compile(r'[^ -~]|["*:<>?|]|[. ]$')


class Inbox:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        # Inside the inbox, because only a rename within one file system is atomic.
        self.staging = self.path / ".incoming"
        try:
            self.prepare()
        except OSError as error:
            raise PackmuleError(f"cannot use {self.path} as the inbox: {reason(error)}") from error

    def prepare(self) -> None:
        if not self.staging.is_dir():
            self.path.mkdir(parents=True, exist_ok=True)
            self.staging.mkdir(mode=0o700, exist_ok=True)
            disk.sync_path(self.path)
            disk.sync_path(self.path.parent)
        if not os.access(self.staging, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))

    def sweep(self) -> None:
        for path in self.staging.iterdir():
            if re.fullmatch("[0-9a-f]{32}", path.name):
                path.unlink()

    def publish(self, staged: Path, sender: str, name: str, before: Callable[[Path], None]) -> Path:
        """Move a staged file to the first free form of its name, telling `before` of each try."""
        parts = safe_parts(name)
        try:
            return self._publish(staged, [sender, *parts], before)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EILSEQ):
                raise
        # The file system, a USB stick's perhaps, refuses a character.
        return self._publish(staged, [sender, *(_NOT_FOR_FAT.sub("_", p) for p in parts)], before)

    def _publish(self, staged: Path, parts: list[str], before: Callable[[Path], None]) -> Path:
        with contextlib.ExitStack() as stack:
            path, fd = self.path, os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, fd)
            for part in parts[:-1]:
                name, fd = _enter(fd, part)
                stack.callback(os.close, fd)
                path /= name
            for name in alternatives(parts[-1]):
                if not _exists(fd, name):
                    before(path / name)
                    with contextlib.suppress(FileExistsError):
                        disk.move_without_replacing(staged, fd, name)
                        break
        return path / name


def _enter(parent_fd: int, part: str) -> tuple[str, int]:
    """Open a sub-folder, making it if need be. A file or a link of that name is stepped around."""
    names = alternatives(part)
    while True:
        name = next(names)
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, dir_fd=parent_fd)
            disk.sync(parent_fd)
        try:
            return name, os.open(
                name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent_fd
            )
        except OSError as error:
            if error.errno not in _NOT_A_FOLDER:
                raise


def _exists(folder_fd: int, name: str) -> bool:
    try:
        os.stat(name, dir_fd=folder_fd, follow_symlinks=False)
    except FileNotFoundError:
        return False
    return True
