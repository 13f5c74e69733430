"""The first stage of a delivery: from an item's stored pieces to the sealed files that it holds.

An item is one file, unless it is a crate. After this stage nothing tells the two apart.
"""

import io
import itertools
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agent.base import schema
from agent.protocol import stripes
from agent.protocol.pieces import Layout, PieceSet
from agent.security import signatures
from agent.security.certificates import Member, NotAuthenticError
from agent.security.sealing import Opener
from agent.storage import compression, crate_format, erasure
from agent.storage.catalog import ListedFile
from agent.storage.item import Item
from agent.storage.payload import DamagedError, PayloadFile, UnreadableError

_TRIES = 3  # a bad read looks just like a bad item, but does not happen again

T = TypeVar("T")
CheckRunning = Callable[[], object]  # raises once the node is stopping
SealedPieces = Iterator[tuple[int, bytes]]  # yields each piece with its number


@dataclass(frozen=True)
class StoredPieces:
    """What an item's payload file held at one moment. Any thread may read from it."""

    item_id: bytes
    source: Member
    layout: Layout
    held: PieceSet
    path: Path

    def retrying(self, use: Callable[[], T]) -> T:
        """Run something that reads the pieces. If it fails, find out whether they are to blame."""
        for _ in range(_TRIES):
            try:
                return use()
            except (UnreadableError, NotAuthenticError) as error:
                failure = error
            with self._open() as payload:
                payload.forget_cached()
                if damaged := payload.damaged(self.source, self.item_id, self.layout, self.held):
                    raise DamagedError(damaged)
        raise failure

    def read(
        self, numbers: range, scratch: Path | None, check_running: CheckRunning
    ) -> SealedPieces:
        """Yield these plain pieces in order, decoding first any that never came.

        The decoded ones wait in the `scratch` folder, in a file that has the last of them first. It
        is cut shorter as they are used, so it and the staged file together are never larger than
        the user's file.
        """
        layout, missing = self.layout, set(numbers).difference(self.held)
        slots = {number: at * layout.piece_bytes for at, number in enumerate(sorted(missing)[::-1])}
        is_small = not scratch or len(missing) * layout.piece_bytes <= crate_format.MOST_BYTES
        spool = io.BytesIO() if is_small else tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        with spool as decoded, self._open() as payload:
            for number, sealed in self._decode(payload, check_running) if missing else ():
                if number in slots:
                    decoded.seek(slots[number])
                    decoded.write(sealed)
            for number in numbers:
                if number in slots:
                    decoded.seek(slots[number])
                    yield number, decoded.read(layout.length(number))
                    decoded.truncate(slots[number])
                else:
                    yield number, payload.read(layout, number)[1]

    def _open(self) -> PayloadFile:
        try:
            return PayloadFile(self.path, self.layout.piece_bytes)
        except OSError:
            raise DamagedError(self.held) from None

    def _decode(self, payload: PayloadFile, check_running: CheckRunning) -> SealedPieces:
        """Compute the plain pieces that never came, a stripe at a time."""
        layout = self.layout
        for stripe, held in enumerate(stripes.by_stripe(layout, self.held)):
            check_running()
            indices = held[: layout.width(stripe)]
            if indices[-1] >= len(indices):
                symbols = payload.read_stripe(layout, stripe, indices)
                for index, symbol in erasure.decode(symbols, indices).items():
                    number = layout.number(stripe, index)
                    yield number, symbol[: layout.length(number)].tobytes()


class SealedFile(NamedTuple):
    """One file of an item, as its source sealed it."""

    id: bytes
    stored: StoredPieces  # the pieces of the whole item
    entry: crate_format.CrateEntry | None = None  # set if the file shares that item with others

    @property
    def layout(self) -> Layout:
        return (self.entry or self.stored).layout

    def read(self, numbers: range, scratch: Path, check_running: CheckRunning) -> SealedPieces:
        if self.entry:
            return itertools.islice(self.layout.cut(self.entry.sealed), numbers.start, numbers.stop)
        return self.stored.read(numbers, scratch, check_running)

    def seen_in(self, item: Item, opener: Opener) -> Item:
        """Return the file as an item, which is how reports show it."""
        if not self.entry:
            return item
        contents = opener.contents
        listed = ListedFile(self.id, *contents.file, contents.modified_ns, self.entry.later_s)
        return listed.seen_in(item)


def unpack(item: Item, stored: StoredPieces, opener: Opener) -> list[SealedFile]:
    """Return the files of a whole item. A crate is small, so it is opened in memory."""
    if not item.manifest.files:
        return [SealedFile(item.id, stored)]

    def read_entries() -> list[crate_format.CrateEntry]:
        pieces = stored.read(range(item.layout.pieces), None, lambda: None)
        try:
            return crate_format.decode(b"".join(itertools.starmap(opener.open, pieces)))
        except schema.FormatError as error:
            raise NotAuthenticError(str(error)) from None

    entries = {signatures.item_id(stored.source, e.nonce): e for e in stored.retrying(read_entries)}
    return [SealedFile(file_id, stored, entry) for file_id, entry in entries.items()]


def can_unpack(item: Item) -> bool:
    is_plain = not item.manifest.files
    return is_plain or (not item.recipients and item.layout.size_bytes <= crate_format.MOST_BYTES)


def open_envelope(file_id: bytes, envelope: bytes, layout: Layout, key: X25519PrivateKey) -> Opener:
    """Open a file's envelope.

    Raises NotAuthenticError if the file is not for this key, or would expand too far.
    """
    opener = Opener(file_id, envelope, key)
    if opener.contents.file.size_bytes > compression.MOST_RATIO * layout.size_bytes:
        raise NotAuthenticError("it would expand too far")
    return opener
