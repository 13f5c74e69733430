"""Where each log ends in the inbox. That is kept in the index, and copied to the inbox itself.

So a gateway that is restored from a backup, or has lost its index, goes on in the same files.
"""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from agent.inbox.folder import Inbox
from agent.storage.index.facts import RecordTable
from agent.storage.record_folder import RecordFolder


class Tail(NamedTuple):
    """The state in which a log's file in the inbox was left.

    The file is known by its content, since inodes do not outlast a new drive.
    """

    path: bytes
    size_bytes: int
    ending: bytes


@dataclass(frozen=True)
class LogEnd:
    """How much of one stream has landed, and the file that has its last bytes."""

    next_offset: int
    tail: Tail
    key: str = ""  # of this fact, which an earlier release left out
    sha256: bytes = b""  # of the whole file, as `LogSums` has it


def write_copies(inbox: Inbox, ends: Iterable[LogEnd]) -> None:
    """This waits for the drive. A copy that cannot be written is made with the log's next part."""
    for end in ends:
        with contextlib.suppress(OSError):
            _copies(inbox).put(end.key.encode(), end)


def read_copies(inbox: Inbox) -> list[LogEnd]:
    """This waits for the drive. The copy of a log whose file has gone is read for the last time."""
    ends = list(_copies(inbox).all())
    for end in ends:
        if not os.path.lexists(end.tail.path):
            _copies(inbox).discard(end.key.encode())
    return ends


def catch_up(facts: RecordTable, copies: Iterable[LogEnd]) -> None:
    """Take over each copy that is ahead of the index. This is for the engine's thread."""
    for copy in copies:
        if (known := facts.get(copy.key, LogEnd)) is None or known.next_offset < copy.next_offset:
            facts.set(copy.key, copy)


def _copies(inbox: Inbox) -> RecordFolder[LogEnd]:
    return RecordFolder(inbox.records / "logs", LogEnd, durable=False)
