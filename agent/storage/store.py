"""A node's items and pieces, kept so that a power cut at any moment loses nothing it has said."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from agent.host.state_folder import StateFolder
from agent.host.workers import Overlapped, in_turn
from agent.protocol.pieces import PieceSet
from agent.storage.catalog import FileCatalog
from agent.storage.index import records
from agent.storage.index.database import Index
from agent.storage.index.sent import Origin
from agent.storage.item import Item
from agent.storage.label import Label
from agent.storage.payload_folder import PayloadFolder
from agent.storage.recovery.restoring import Restorer


@dataclass(frozen=True)
class Cursor:
    """The base of a record of how far a source of bytes, such as a log, has been read."""

    # This rises with each change, so that the newest can be told among the labels.
    serial: int = field(default=0, kw_only=True)


class Store:
    """The items in memory, kept in step with the index and with the payload files.

    Changes gather until the engine calls `commit` at the end of a step; nothing else commits.
    New pieces reach the disk before the index names them, and the index forgets pieces before
    their space is freed. Only the engine's thread may touch the store.
    """

    def __init__(
        self,
        folder: StateFolder,
        is_collector: bool,
        is_authentic: Callable[[Item], bool],
        overlapped: Overlapped = in_turn,
    ) -> None:
        """`is_authentic` is asked of an item that is known only by its payload file's label."""
        self.items: dict[bytes, Item] = {}
        self.held_bytes: Counter[str] = Counter()  # the bytes stored, by source
        self.counts: Counter[str] = Counter()  # how many items there are of each source
        self._unusual: set[bytes] = set()  # this includes every item that is doubted or has ended
        self._changed: set[bytes] = set()
        self._noted: set[bytes] = set()  # the changed items whose changes could be done without
        self.payloads = PayloadFolder(
            folder.payload, self.label_of, overlapped, lambda: self.index.card.is_read_only
        )
        self.catalog = FileCatalog(lambda: self.index.db, self.items)
        self.index = Index(folder, is_collector, self._load)
        self.restorer = Restorer(folder, self.index, self.catalog, self.payloads, is_authentic)
        with self.index.explaining_failure():
            self._restore(uploads=())

    def close(self) -> None:
        self.payloads.forget_changes()
        self.index.close()

    def add(self, label: Label) -> None:
        """Take in an item with all that its label says. Its pieces must be durable already.

        It takes the place of any other form that its files had.
        """
        item, facts = label.item, self.index.facts
        for earlier in self.catalog.other_forms(item, label.listed):
            self.remove(earlier)
        self.items[item.id] = item
        self._count_in(item)
        self.save(item)
        if label.listed:
            self.catalog.list_in(item, label.listed)
        if label.cursor_record and item.at_source:
            known = facts.get(item.own.cursor, Cursor)
            if not known or known.serial < records.unpack(Cursor, label.cursor_record).serial:
                facts.set(item.own.cursor, records.decode(label.cursor_record))

    def save(self, item: Item) -> None:
        self._changed.add(item.id)
        self._noted.discard(item.id)
        self._sort_in(item)

    def note(self, item: Item) -> None:
        """Save what peers did or said about the item.

        A source loses only time if it forgets that, so there a full disk may leave it unsaved.
        """
        if not item.at_source:
            self.save(item)
        elif item.id not in self._changed:
            self._changed.add(item.id)
            self._noted.add(item.id)

    def save_and_relabel(self, item: Item) -> None:
        self.payloads.relabel(item)
        self.save(item)

    def unusual(self) -> list[Item]:
        """Return the items that are doubted or have ended, without a look at all the others."""
        known = filter(None, map(self.items.get, self._unusual))
        found = [item for item in known if item.ended or item.pieces.doubted]
        self._unusual = {item.id for item in found}
        return found

    def remove(self, item: Item) -> None:
        """Remove an item, or one file from an item of several, which goes with its last file."""
        if item.own.packed_in:
            self.index.sent.mark_for_review([item.own.origin.name] if item.own.origin else [])
            carrier = self.catalog.strike_off(item)
            (self.save if carrier.own.files_left > 0 else self.remove)(carrier)
            return
        self.release(item, item.pieces.held)
        del self.items[item.id]
        self.catalog.sort_in(item)
        self.counts[item.source] -= 1
        self._unusual.discard(item.id)
        if item.in_place:
            self.index.set_tags(item.id, None)

    def write_piece(self, item: Item, number: int, signature: bytes, data: bytes) -> None:
        self.payloads.write(item, number, signature, data)
        item.pieces.held |= PieceSet(1 << number)
        item.pieces.doubted -= item.pieces.held
        self.held_bytes[item.source] += len(data)
        self.save(item)

    def release(self, item: Item, pieces: PieceSet) -> None:
        self.payloads.release(item, pieces := pieces & item.pieces.held)
        self._hold(item, item.pieces.held - pieces, item.own.origin)
        item.pieces.handed -= pieces

    def set_doubted(self, item: Item, pieces: PieceSet) -> None:
        """Make exactly these pieces the doubted ones. Any others that were are held again."""
        before, item.pieces.doubted = item.pieces.held | item.pieces.doubted, pieces
        self._hold(item, before - pieces, item.own.origin)

    def replace_copy(self, item: Item, origin: Origin, tags: bytes | None) -> None:
        """Record that an item of this node's is whole again.

        It has a durable new copy, or else the tags to do without one.
        """
        self.payloads.release(item, PieceSet())  # this lets a copy go that is no longer needed
        self._hold(item, item.layout.everything, origin)
        item.pieces.doubted = PieceSet()
        self.index.set_tags(item.id, tags)

    @property
    def dirty(self) -> bool:
        return bool(self._changed) or self.index.db.in_transaction

    def commit(self) -> None:
        self.payloads.sync(self.items)
        # With no room, a source's notes of who has what must not crowd out the receipts.
        is_cramped = self.index.shed_if_cramped()
        for item_id in self._changed - self._noted if is_cramped else self._changed:
            self.index.items.set(item_id, self.items.get(item_id))
        self.index.commit()
        self._changed.clear()
        self._noted.clear()
        self.payloads.free_released(self.items)

    def recover(self, error: BaseException, uploads: Iterable[bytes]) -> bool:
        """Return to the last commit after a failed step. Says whether the index was reopened.

        `uploads` are the ids of the payload files that are still being written.
        """
        if was_reopened := self.index.recover(error):
            self._restore(uploads)
        return was_reopened

    def _restore(self, uploads: Iterable[bytes]) -> None:
        self.restorer.after_opening(self.items, uploads, self.add)
        self.commit()

    def label_of(self, item: Item) -> Label:
        cursor = self.index.facts.get_raw(item.own.cursor) if item.own.cursor else b""
        return Label(item, tuple(self.catalog.listed_in(item)), cursor)

    def _load(self, items: list[Item]) -> None:
        """Start from these items, as the index has been opened or gone back to its last commit."""
        self.payloads.forget_changes()
        for each in (self._changed, self._noted, self._unusual, self.held_bytes, self.counts):
            each.clear()
        self.items.clear()  # clear it in place, since other parts hold it
        self.catalog.clear()
        for item in items:
            self.items[item.id] = item
            self._count_in(item)
            self._sort_in(item)

    def _count_in(self, item: Item) -> None:
        self.held_bytes[item.source] += item.stored_bytes
        self.counts[item.source] += 1

    def _sort_in(self, item: Item) -> None:
        if item.at_source:
            self.catalog.sort_in(item)
        if item.ended or item.pieces.doubted:
            self._unusual.add(item.id)

    def _hold(self, item: Item, pieces: PieceSet, origin: Origin | None) -> None:
        self.held_bytes[item.source] -= item.stored_bytes
        item.pieces.held, item.own.origin = pieces, origin
        self.held_bytes[item.source] += item.stored_bytes
        self.save(item)
