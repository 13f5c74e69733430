"""Writing the collector's records of its members, for the commands and for the daemon."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as
from agent.host import disk, ownership
from agent.host.state_folder import StateFolder


class Roll:
    """An open folder of records: `invited`, `orders`, `revoked` or `passes`.

    Each record is written whole or not at all. Root may write here for a daemon that runs as
    another user, and then gives that user the record.

    The folder is held open, so that its owner cannot swap it for a link to somewhere else.
    """

    def __init__(self, folder: StateFolder, fd: int) -> None:
        self._folder, self._fd = folder, fd

    def add(self, name: str, text: str) -> None:
        with disk.written_beside(self._folder.identity, text) as staged:
            disk.move_without_replacing(staged, self._fd, name)
        self.give_to_owner(name)

    def swap(self, name: str, text: str) -> None:
        with disk.written_beside(self._folder.identity, text) as staged:
            os.replace(staged, name, dst_dir_fd=self._fd)
        disk.sync_folder(self._fd)
        self.give_to_owner(name)

    def remove(self, name: str) -> None:
        os.unlink(name, dir_fd=self._fd)

    def give_to_owner(self, name: str) -> None:
        """As root, give the record and its folder to the daemon's user, who must read them."""
        if os.geteuid() != 0:
            return
        top, identity = self._folder.path.stat(), self._folder.identity
        daemons = identity.stat() if top.st_uid == 0 and identity.exists() else top
        for each in (".", name):
            ownership.give(each, self._fd, ownership.Owner(daemons.st_uid, daemons.st_gid))


@contextlib.contextmanager
def open_roll(folder: StateFolder, path: Path) -> Iterator[Roll]:
    as_root = os.geteuid() == 0
    if as_root and path.is_symlink():
        raise PackmuleError(f"{path} is a link, which root does not follow: put the folder there")
    with failing_as(f"cannot write in {path}"):
        with contextlib.suppress(FileExistsError):
            path.mkdir(mode=0o700)
        with disk.opened(path, os.O_DIRECTORY | (ownership.FOR_ROOT if as_root else 0)) as fd:
            yield Roll(folder, fd)
