"""Whether root wrote the settings. The service can replace the file, but cannot make it root's."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from agent import tomlfile
from agent.config import Config
from agent.daemon import config_file
from agent.storage import ownership
from agent.storage.folder import StateFolder
from agent.text import MAX_FILE_BYTES


def read_settings(folder: StateFolder) -> tuple[Config, bool]:
    """The settings, and whether they are vouched for."""
    with _opened_if_vouched(folder) as fd:
        if fd is None:
            return config_file.load(folder.config, required=False), False
        # From a copy, since by now the name may be another file's.
        with tempfile.NamedTemporaryFile() as copy:
            copy.write(os.read(fd, MAX_FILE_BYTES + 1))
            copy.flush()
            table = tomlfile.load(Path(copy.name), "configuration")
    return config_file.from_table(table, str(folder.config), folder.path), True


def keep_for_root(folder: StateFolder, gid: int) -> bool:
    """Leave the settings for this group to read and only root to write, if they are vouched for."""
    with _opened_if_vouched(folder) as fd:
        if fd is not None:
            os.chmod(fd, os.fstat(fd).st_mode & 0o644 | stat.S_IRGRP)
            os.chown(fd, 0, gid)
        return fd is not None


@contextlib.contextmanager
def _opened_if_vouched(folder: StateFolder) -> Iterator[int | None]:
    with contextlib.ExitStack() as stack:
        vouched = None
        with contextlib.suppress(OSError):  # absent, or a link
            stack.callback(os.close, top := os.open(folder.path, os.O_RDONLY))
            stack.callback(os.close, fd := os.open(folder.config, ownership.FOR_ROOT))
            status = os.fstat(fd)
            is_roots = status.st_uid == os.geteuid() and not status.st_mode & 0o022
            # A user's own node that has just been moved here, and was never the service's.
            moved_in = str(os.fstat(top).st_uid) == os.environ.get("SUDO_UID")
            trusted = (is_roots or moved_in) and stat.S_ISREG(status.st_mode)
            if trusted and ownership.is_only_here(fd, folder.config.name, top):
                vouched = fd
        yield vouched
