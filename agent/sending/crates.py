"""The source for a crate of small items, and taking the items out of one again.

A crate costs what one item costs, in signatures, syncs, messages and memory. But a collector of the
first release cannot open one. Until its collector is known to, a source keeps enough files *loose*,
as items of their own, for the next contacts.
"""

import contextlib
from collections.abc import Iterable, Sequence

from agent.base import schema
from agent.base.errors import failing_as
from agent.engine.local_items import LocalItems
from agent.protocol.documents import MAX_CRATED, Manifest
from agent.protocol.pieces import USUAL_PIECE_BYTES, PieceSet, choose_piece_bytes
from agent.routing.terms import Terms
from agent.security.certificates import NotAuthenticError
from agent.security.cipher import TAG_BYTES, PieceCipher
from agent.security.identity import Identity
from agent.sending.drafts import count_pieces, own_item
from agent.sending.source import Chunk, Order, Source
from agent.storage import batches, crate_format
from agent.storage.catalog import ListedFile
from agent.storage.crate_format import CrateEntry
from agent.storage.item import Item, SourceRecord
from agent.storage.store import Store

MOST_LOOSE = 10_000
# This many files stay loose while nothing is known of the collector: their receipts say what it
# does.
_READY = MAX_CRATED
# A crate should take no longer than this to cross, since none of its files arrives before all.
_CROSSING_S = 1.0
_LEAST_BYTES, _MOST_BYTES = 128 << 10, 1 << 20

Sealed = tuple[Item, bytes]  # a small item, and its pieces end to end


class Crate(Source):
    """Small items with the same terms, each still sealed. It is due when the first of them is."""

    def __init__(self, files: Sequence[Sealed], has_fast_links: bool) -> None:
        self.deadline = min(item.deadline for item, _ in files)
        entries, listed, end = [], [], 0
        for item, sealed in files:
            manifest, file, later_s = item.manifest, item.file, item.deadline - self.deadline
            entry = CrateEntry(manifest.nonce, later_s, item.layout, manifest.envelope, sealed)
            entries.append(crate_format.encode(entry))
            start, end = end, end + len(entries[-1])
            facts = item.id, file.name, file.size_bytes, file.sha256, file.modified_ns
            listed.append(ListedFile(*facts, later_s, item.own.origin, item.attempt, start, end))
        super().__init__(f"{len(files)} small files", end)
        self._content, self.listed = b"".join(entries), tuple(listed)
        self.piece_bytes = USUAL_PIECE_BYTES if has_fast_links else choose_piece_bytes(end)

    def chunks(self) -> list[Chunk]:
        return [self._content]


def pack(local: LocalItems, files: Sequence[Sealed]) -> list[Crate]:
    """Put the files in as many crates as it takes for each to cross the usual link in a moment."""
    crossing_bytes = local.statistics.link_bytes_per_s * _CROSSING_S
    most_bytes = int(min(max(crossing_bytes, _LEAST_BYTES), _MOST_BYTES))
    groups = batches.split(files, lambda file: len(file[1]), most_bytes)
    return [Crate(group, most_bytes == _MOST_BYTES) for group in groups]


def failing_to_store(files: Sequence[Sealed]) -> contextlib.AbstractContextManager[None]:
    """Turn a full disk into a refusal, so that it is not a fault that undoes the whole step."""
    return failing_as(f"the daemon cannot store {files[0][0].file.name}")


def may_hold(source: Source, order: Order, piece_bytes: int) -> bool:
    """Whether a source is known to be small, and needs nothing that a crate cannot say."""
    if source.size_bytes is None or source.listed or source.cursor_key or order.drop_late:
        return False
    if source.origin and source.origin.is_version:
        return False
    tags_bytes = TAG_BYTES * count_pieces(source.size_bytes, piece_bytes)
    return source.size_bytes + tags_bytes <= crate_format.SMALL_BYTES


def are_wanted(local: LocalItems, count: int, terms: Terms) -> bool:
    """Whether so many new small files are to go straight into crates."""
    if count < crate_format.LEAST_FILES or local.is_gateway:
        return False
    is_usual = terms.priority <= 1 or local.index.collector_expands
    return len(local.store.catalog.loose) >= (wanted_loose(local) if is_usual else MOST_LOOSE)


def wanted_loose(local: LocalItems) -> int:
    return {True: 0, None: _READY, False: MOST_LOOSE}[local.index.collector_expands]


def unpack(
    store: Store, identity: Identity, crate: Item, files: Iterable[ListedFile], terms: Terms
) -> list[Sealed]:
    """Return those of the crate's files that can be read, as items not yet in the store."""
    content, sound = _read(store, crate)
    step, found = crate.layout.piece_bytes - TAG_BYTES, []
    for file in files:
        if PieceSet.of(range(file.start // step, (file.end - 1) // step + 1)) <= sound:
            with contextlib.suppress(schema.FormatError):
                (entry,) = crate_format.decode(content[file.start : file.end])
                nonce, _, layout, envelope, sealed = entry
                manifest = Manifest.of(nonce, file.attempts + 1, layout, envelope, terms, False)
                view = file.seen_in(crate)
                own = SourceRecord(file.origin, is_refused=crate.own.is_refused)
                found.append((own_item(identity, manifest, view.deadline, view.file, own), sealed))
    return found


def _read(store: Store, crate: Item) -> tuple[memoryview, PieceSet]:
    """Return the crate's content, and the pieces of it that are sound."""
    layout, cipher = crate.layout, PieceCipher(crate.id, crate.own.key_to_files)
    parts, sound = [bytes(layout.piece_bytes - TAG_BYTES)] * layout.pieces, []
    with contextlib.suppress(OSError), store.payloads.open(crate) as file:
        for number in range(layout.pieces):
            with contextlib.suppress(OSError, NotAuthenticError):
                parts[number] = cipher.open(number, file.read(layout, number)[1])
                sound.append(number)
    return memoryview(b"".join(parts)), PieceSet.of(sound)
