"""What the way in asks of a source of bytes, and of whoever sends it."""

import abc
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from agent.engine.local_items import LocalItems
from agent.routing.terms import Terms
from agent.security.certificates import Member
from agent.storage.catalog import ListedFile
from agent.storage.index.sent import Origin
from agent.storage.item import Item
from agent.storage.store import Cursor

CHUNK_BYTES = 4 << 20  # this is enough of a big file to keep several cores busy

Chunk = bytes | memoryview


class Order(NamedTuple):
    """How the user wants some files to travel."""

    terms: Terms
    drop_late: bool = False
    to: Sequence[Member] = ()  # with no devices here, the files go up to the gateway


class SourceChangedError(Exception):
    """The bytes changed while they were being read, so no item is made of them."""


class Source(abc.ABC):
    """The bytes of one item to be. A source only describes itself, and the way in does the rest.

    An `origin` says where in the outbox the bytes can be read again. Such a source needs no room
    for a copy, its copy can be healed, and its file can be deleted on the receipt.
    """

    cursor_key = ""  # the key of the fact that `cursor` gives
    listed: tuple[ListedFile, ...] = ()  # the files within the item, whose places it takes
    deadline: float | None = None  # set this if the deadline is not to be counted from now
    piece_bytes: int | None = None  # set this if it is not to follow from the item's size

    def __init__(
        self,
        name: str,
        size_bytes: int | None,
        modified_ns: int | None = None,
        origin: Origin | None = None,
    ) -> None:
        """`size_bytes` is the size to expect, or None if that is not known."""
        self.name, self.size_bytes = name, size_bytes
        self.modified_ns, self.origin = modified_ns, origin

    @abc.abstractmethod
    def chunks(self) -> Iterable[Chunk]:
        """Yield the bytes, beside the engine. This may raise SourceChangedError or OSError."""

    def make_durable(self) -> None:  # noqa: B027 (only a file in the outbox needs it)
        """Sync the bytes where they lie, since their item is to have no copy."""

    def cursor(self, item_id: bytes) -> Cursor | None:
        """Return how far the source has been read once this item exists.

        The cursor is committed with the item and stands on its label, so it outlives a lost index.
        """
        return None

    def record(self, local: LocalItems, item: Item) -> None:  # noqa: B027 (most record nothing)
        """Change whatever else must be committed with the item, on the engine's thread."""
