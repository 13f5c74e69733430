"""Whether root wrote the settings. The service can replace the file, but cannot make it root's."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from agent.base.text import MAX_FILE_BYTES, read_text
from agent.config import config_file, tomlfile
from agent.config.settings import Config
from agent.host import disk, ownership
from agent.host.state_folder import StateFolder


def read_settings(folder: StateFolder) -> tuple[Config, bool]:
    """The settings, and whether root has vouched for them by writing the file."""
    with _copy_if_vouched(folder) as copy:
        if copy is None:
            return config_file.load(folder.config, required=False), False
        table = tomlfile.load(copy, "configuration")
    return config_file.from_table(table, str(folder.config), folder.path), True


def add_setting(folder: StateFolder, line: str) -> bool:
    """Append a line to the settings if root has vouched for them, and return whether it did.

    Other settings are left alone, because root's writing the file would vouch for all of it.
    """
    with _copy_if_vouched(folder) as copy:
        if copy is not None:
            write_settings(folder, f"{read_text(copy, 'configuration').rstrip()}\n\n{line}\n")
        return copy is not None


def write_settings(folder: StateFolder, text: str) -> None:
    """Replace the settings file. Root calls this, and thereby vouches for the text."""
    with disk.written_beside(folder.config, text, mode=0o640) as new:
        # Set the group before the rename, or a power cut could leave the service unable to read it.
        with disk.opened(new, ownership.FOR_ROOT) as fd, disk.opened(folder.path) as top:
            if ownership.is_only_here(fd, new.name, top):
                os.chown(fd, -1, os.fstat(top).st_gid)
                disk.sync(fd)
        new.replace(folder.config)
    disk.sync_path(folder.path)


def keep_for_root(folder: StateFolder, gid: int) -> bool:
    """Leave the settings for this group to read and only root to write, if they are vouched for."""
    with _opened_if_vouched(folder) as fd:
        if fd is not None:
            os.chmod(fd, os.fstat(fd).st_mode & 0o644 | stat.S_IRGRP)
            os.chown(fd, 0, gid)
        return fd is not None


@contextlib.contextmanager
def _copy_if_vouched(folder: StateFolder) -> Iterator[Path | None]:
    """Yield a private copy of the settings, or None if root has not vouched for them.

    It is a copy because another file may have taken the name by the time it is read.
    """
    with _opened_if_vouched(folder) as fd:
        if fd is None:
            yield None
            return
        with tempfile.NamedTemporaryFile() as copy:
            copy.write(os.read(fd, MAX_FILE_BYTES + 1))
            copy.flush()
            yield Path(copy.name)


@contextlib.contextmanager
def _opened_if_vouched(folder: StateFolder) -> Iterator[int | None]:
    with contextlib.ExitStack() as stack:
        vouched = None
        with contextlib.suppress(OSError):  # absent, or a link
            stack.callback(os.close, top := os.open(folder.path, os.O_RDONLY))
            stack.callback(os.close, fd := os.open(folder.config, ownership.FOR_ROOT))
            status = os.fstat(fd)
            is_roots = status.st_uid == os.geteuid() and not status.st_mode & 0o022
            # Also trust the sudo user's own node, which was just moved here and was never the
            # service's.
            moved_in = str(os.fstat(top).st_uid) == os.environ.get("SUDO_UID")
            trusted = (is_roots or moved_in) and stat.S_ISREG(status.st_mode)
            if trusted and ownership.is_only_here(fd, folder.config.name, top):
                vouched = fd
        yield vouched
