"""How a file lands in the inbox: the usual way, which is also the base of every other."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from agent.host import disk
from agent.inbox.folder import Inbox
from agent.inbox.log_ends import LogEnd
from agent.inbox.read_back import ReadBack
from agent.security.envelope import Contents
from agent.storage.item import Item


class Landed(NamedTuple):
    """What follows from a landing."""

    follower: bytes | None = None  # an item that waited for this one
    log_end: LogEnd | None = None  # the record of a log that has grown


class Landing:
    """A file that gets a free name of its own, as soon as it is whole.

    A landing is made on the engine's thread, and does not change. `wait_s` and `note_landed` are
    for that thread; the other methods wait for the drive, and so run beside it.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents, self.name = contents, contents.file.name
        self.room_bytes = contents.file.size_bytes  # the most that it takes on the inbox's drive
        self.final_bytes = contents.file.size_bytes  # the size of the file that it ends up in

    def wait_s(self, item: Item, batch: Sequence["Landing"]) -> float:
        """Return how long to wait before asking again, or 0 if the file may join this batch."""
        return 0.0

    def find_again(self, inbox: Inbox, intended: Path) -> ReadBack | None:
        """Return the file, if a delivery that was cut short had got as far as placing it."""
        if found := inbox.read_back(intended, self.contents.file):
            disk.sync_renamed(intended)
            for folder in (intended.parent, inbox.staging()):
                disk.sync_path(folder)
        return found

    def place(
        self,
        inbox: Inbox,
        staged: ReadBack,
        intended: Path | None,
        intend: Callable[[Path], object],
    ) -> ReadBack | None:
        """Put the staged bytes where they belong, after telling `intend` where that is.

        `intended` is what an earlier try told it. A result of None asks for a free name, which the
        files of a batch are given together.
        """
        return None

    def number(self, inbox: Inbox, taken_numbers: Callable[[], set[int]]) -> int | None:
        """Return the least number for the file's name, where `a.txt` is 1 and `a (2).txt` is 2.

        None is for a file that no free number would put in its order. It is named `a.older.txt`.
        """
        return 1

    def note_landed(self, item: Item, placed: ReadBack) -> Landed:
        """Record the landing, in the step that signs the receipt."""
        return Landed()
