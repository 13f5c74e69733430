"""Root doing something with no more rights than the user whose folder it is in."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def as_owner_of(folder: Path) -> Iterator[None]:
    """If running as root, act as the folder's owner for the length of the block.

    A link that the owner has planted then leads nowhere that the owner could not go.
    """
    status = folder.stat()
    if os.geteuid() != 0 or status.st_uid == 0:
        yield
        return
    with contextlib.ExitStack() as undo:
        undo.callback(os.setgroups, os.getgroups())
        os.setgroups([])
        undo.callback(os.setegid, os.getegid())
        os.setegid(status.st_gid)
        undo.callback(os.seteuid, 0)
        os.seteuid(status.st_uid)
        yield
