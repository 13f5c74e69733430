"""A node's items and pieces, kept so that a power cut at any moment loses nothing it has said.

Changes gather until `commit`, which makes them durable in a safe order: new pieces reach the disk
before the index names them, and the index forgets pieces before their space is freed.
"""

import contextlib
import dataclasses
import logging
import shutil
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from agent.base import schema
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.host.workers import Overlapped, in_turn
from agent.model.neighbourhood import Peer
from agent.protocol.documents import RECEIPT_RANK
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.storage import label
from agent.storage.catalog import Crated
from agent.storage.index import records
from agent.storage.index.database import Database
from agent.storage.index.sent import Origin
from agent.storage.item import Item
from agent.storage.payload import UNFINISHED, PayloadFile
from agent.storage.recovery import restoring, salvage

log = logging.getLogger(__name__)


class Store(Database):
    def __init__(
        self,
        folder: StateFolder,
        is_collector: bool,
        is_authentic: Callable[[Item], bool] = lambda _: True,
        overlapped: Overlapped = in_turn,
    ) -> None:
        """`is_authentic` is asked of an item that is known only by its payload file's label."""
        self._is_authentic = is_authentic
        self.overlapped = overlapped
        self.items: dict[bytes, Item] = {}
        self.held_bytes: Counter[str] = Counter()  # by source
        self.counts: Counter[str] = Counter()  # of items, by source
        self.crates: dict[bytes, Item] = {}  # this node's own, like the next
        self.loose: dict[bytes, Item] = {}
        self._unusual: set[bytes] = set()  # has every item that is doubted or has ended
        self._changed: set[bytes] = set()
        self._noted: set[bytes] = set()  # of those, the ones whose changes could be done without
        self._written: dict[bytes, PayloadFile] = {}
        self._freed: dict[bytes, PieceSet] = {}
        self._new_files = False
        super().__init__(folder, is_collector)

    def close(self) -> None:
        self._close_files()
        super().close()

    def payload_path(self, item_id: bytes) -> Path:
        return self._folder.payload / item_id.hex()

    def disk_free_bytes(self) -> int:
        return shutil.disk_usage(self._folder.payload).free

    def restore(self, uploads: Iterable[bytes]) -> list[Item]:
        """Take back the items that the index has lost. Even a sound one may be an old one."""
        self.commit()
        named = {item.id.hex() for item in self.items.values() if item.on_disk}
        named.update(each.hex() + end for each in uploads for end in ("", UNFINISHED))
        found = []
        for item in restoring.strays(self._folder, named, self._is_wanted, bool(self.rebuilt)):
            found.append(item)
            if item:  # at once, so that another form of its files is seen to be a double
                log.warning("%s: its record is made anew from its payload file", item.label)
                self.add(item)
                self._recall_sent(item)
        self.unreadable = sum(item is None for item in found)  # payload files, for a later look
        return [item for item in found if item]

    def add(self, item: Item) -> None:
        """Take in a new item. Any pieces that it holds must be durable already."""
        self.items[item.id] = item
        self.held_bytes[item.source] += item.stored_bytes
        self.counts[item.source] += 1
        if item.listed:
            self._list(item, item.listed)
        self.save(item)

    def find(self, item_id: bytes) -> Item | None:
        """An item, or a file in one of this node's crates."""
        if item_id in self.items or not self.crates:
            return self.items.get(item_id)
        return next(iter(self.as_files(self.crated.beginning(item_id.hex(), 1))), None)

    def as_files(self, found: Iterable[tuple[bytes, Crated]]) -> list[Item]:
        return [self.crates[key].as_file(file) for key, file in found if key in self.crates]

    def files_in(self, item: Item) -> list[Item]:
        """Any item but one of this node's crates is its own only file."""
        listed = self.crated.within(item.id) if item.id in self.crates else ()
        return [item.as_file(file) for file in listed] or [item]

    @property
    def crated_files(self) -> int:
        return sum(item.crated for item in self.crates.values())

    def save(self, item: Item) -> None:
        self._changed.add(item.id)
        self._noted.discard(item.id)
        self._sort_in(item)
        if item.ended or item.doubted:
            self._unusual.add(item.id)

    def unusual(self) -> list[Item]:
        """Those that are doubted or have ended, without a look at all the others."""
        found = [i for i in map(self.items.get, self._unusual) if i and (i.ended or i.doubted)]
        self._unusual = {item.id for item in found}
        return found

    def note(self, item: Item) -> None:
        """As `save`, for what peers did or said. A source loses only time if it forgets that."""
        if not item.at_source:
            self.save(item)
        elif item.id not in self._changed:
            self._changed.add(item.id)
            self._noted.add(item.id)

    def remove(self, item: Item) -> None:
        """Also of a file in a crate. The crate goes with its last one."""
        if item.crate:
            self.crated.remove(item.id)
            self.sent.stir([item.origin.name] if item.origin else [])
            crate = self.items[item.crate]
            crate.crated, crate.size_bytes = crate.crated - 1, crate.size_bytes - item.size_bytes
            (self.save if crate.crated > 0 else self.remove)(crate)
            return
        self.release(item, item.held)
        del self.items[item.id]
        self.loose.pop(item.id, None)
        if self.crates.pop(item.id, None):
            self.crated.remove_within(item.id)
        self.counts[item.source] -= 1
        self._unusual.discard(item.id)
        if item.in_place:
            self.set_tags(item, None)

    def write_piece(self, item: Item, number: int, signature: bytes, data: bytes) -> None:
        if item.id not in self._written:
            self._new_files |= not self.payload_path(item.id).exists()
            self._written[item.id] = self.open_payload(item, create=True)
        self._written[item.id].write(number, signature, data)
        item.held |= PieceSet(1 << number)
        if item.doubted:
            item.doubted -= item.held
        self.held_bytes[item.source] += len(data)
        self.save(item)

    def open_payload(self, item: Item, create: bool = False) -> PayloadFile:
        return PayloadFile(self.payload_path(item.id), item.layout.piece_bytes, create)

    def relabel(self, item: Item) -> None:
        """As well as can be: the index has all that the label has."""
        if item.on_disk:
            with contextlib.suppress(OSError), self.open_payload(item) as file:
                self._label(item, file)
                file.sync()
                self.save(item)

    def release(self, item: Item, pieces: PieceSet) -> None:
        pieces &= item.held
        self._hold(item, item.held - pieces, item.origin)
        item.handed -= pieces
        self._freed[item.id] = self._freed.get(item.id, NO_PIECES) | pieces

    def set_doubted(self, item: Item, pieces: PieceSet) -> None:
        """Any others that were doubted are held again."""
        self._hold(item, (item.held | item.doubted) - pieces, item.origin)
        item.doubted = pieces
        self.save(item)

    def replace_copy(self, item: Item, origin: Origin, copy: Path, tags: bytes | None) -> None:
        """Make an own item whole again: with a durable new copy, or with the tags to do without."""
        if tags is None:
            copy.replace(self.payload_path(item.id))
            self._new_files = True
        else:
            self._freed.setdefault(item.id, NO_PIECES)
        self._hold(item, item.layout.everything, origin)
        item.doubted = NO_PIECES
        self.set_tags(item, tags)
        self.relabel(item)

    def tags(self, item: Item) -> bytes:
        row = self._db.execute("SELECT tags FROM tags WHERE item = ?", (item.id,)).fetchone()
        return bytes(row[0]) if row else b""

    def set_tags(self, item: Item, tags: bytes | None) -> None:
        self._db.execute("DELETE FROM tags WHERE item = ?", (item.id,))
        if tags is not None:
            self._db.execute("INSERT INTO tags VALUES (?, ?)", (item.id, tags))

    def latest_time(self) -> float:
        """The node's clock has shown at least this, whatever has become of its anchor."""
        peers, items = self._by_name("peers", Peer).values(), self.items.values()
        return max(
            self.contacts.latest(),
            *(max(peer.history.heard_at, peer.news_at or 0.0) for peer in peers),
            *(max(i.active_at, i.ended_at, i.sent_at) for i in items),
            0.0,
        )

    @property
    def dirty(self) -> bool:
        return bool(self._changed) or self._db.in_transaction

    def commit(self) -> None:
        for item_id, file in self._written.items():
            if item := self.items.get(item_id):
                with contextlib.suppress(OSError):  # on a full disk, the pieces matter more
                    self._label(item, file)
        self.overlapped(PayloadFile.sync, list(self._written.values()))
        if self._new_files:
            disk.sync_path(self._folder.payload)
        # With no room, a source's notes of who has what must not crowd out the receipts.
        cramped = self._shed_if_cramped()
        for item_id in self._changed - self._noted if cramped else self._changed:
            self._put("items", "id", item_id, self.items.get(item_id))
        self._db.commit()
        freed, self._freed = self._freed, {}
        self.overlapped(self._free, list(freed.items()))  # a deletion may wait for the drive too
        self._forget_changes()

    def _open(self, thorough: bool, uploads: Iterable[bytes]) -> None:
        super()._open(thorough, uploads)
        if self.rebuilt and self.rebuilt.at is None:
            self._list_anew()
        self.restore(uploads)
        if self.rebuilt and self.rebuilt.at is None:
            self.rebuilt = dataclasses.replace(self.rebuilt, at=self.latest_time())
            self.set_fact(salvage.FACT, self.rebuilt)
        self.commit()
        self.unlabelled = {i.id for i in self.items.values() if i.on_disk and not i.labelled}

    def _is_wanted(self, item: Item) -> bool:
        if self._is_known(item.id):
            return False
        if item.listed:
            item.listed = tuple(filter(self._is_due, item.listed))
            if not item.listed:
                return False
        # A source keeps what it has cancelled, so that it can be tried again.
        ending = RECEIPT_RANK if item.at_source else item.manifest.attempt
        return self.notices.rank(item.id) < ending and self._is_authentic(item)

    def _is_known(self, item_id: bytes) -> bool:
        return bool(self.find(item_id) or self.history.find(item_id.hex()))

    def _is_due(self, file: Crated) -> bool:
        return not self._is_known(file.id) and self.notices.rank(file.id) < RECEIPT_RANK

    def _list(self, crate: Item, files: Iterable[Crated]) -> None:
        self.crated.add(crate.id, files)
        crate.listed, listed = (), self.crated.within(crate.id)
        crate.crated, crate.size_bytes = len(listed), sum(file.size_bytes for file in listed)
        self.save(crate)

    def _list_anew(self) -> None:
        """A rebuilt index may have a crate without its files, or the reverse."""
        for lost in self.crated.crates() - self.crates.keys():
            self.crated.remove_within(lost)
        for crate in self.crates.values():
            found = None
            with contextlib.suppress(OSError):
                found = label.read(self.payload_path(crate.id))
            self._list(crate, [*filter(self._is_due, found.listed if found else ())])
            self._recall_sent(crate)

    def _recall_sent(self, item: Item) -> None:
        for file in self.files_in(item):
            if origin := file.origin:
                known = self.sent.get(origin.name)
                if known is None or int(known.stamp.changed) < int(origin.stamp.changed):
                    self.sent.put({origin.name: origin.sent(file.id, file.sha256)})

    def _sort_in(self, item: Item) -> None:
        if not item.at_source or item.id not in self.items:
            pass
        elif item.crate_key:
            self.crates[item.id] = item
        elif item.is_loose:
            self.loose[item.id] = item
        else:
            self.loose.pop(item.id, None)

    def _hold(self, item: Item, pieces: PieceSet, origin: Origin | None) -> None:
        self.held_bytes[item.source] -= item.stored_bytes
        item.held, item.origin = pieces, origin
        self.held_bytes[item.source] += item.stored_bytes
        self.save(item)

    def _label(self, item: Item, file: PayloadFile) -> None:
        """Pieces that are released stay in place until the index has forgotten them."""
        kept = item.on_disk | self._freed.get(item.id, NO_PIECES)
        if item.at_source:
            kept = item.layout.everything
        if kept:
            item.labelled = False
            listed = self.crated.within(item.id) if item.crate_key else ()
            file.write_label(item.layout, kept, label.of(item, listed), again=item.at_source)
            item.labelled = True

    def _roll_back(self) -> None:
        super()._roll_back()
        self._forget_changes()
        rows = self._db.execute("SELECT id, record FROM items ORDER BY rowid")
        items = {item_id: records.unpack(Item, record) for item_id, record in rows}
        if any(item_id != item.id for item_id, item in items.items()):
            raise schema.FormatError("an item is filed under another's id")
        self.items.clear()  # in place, since the engine holds it
        self.items.update(items)
        self.counts = Counter(item.source for item in self.items.values())
        self._unusual = {item.id for item in items.values() if item.ended or item.doubted}
        self.held_bytes.clear()
        self.crates, self.loose = {}, {}
        for item in self.items.values():
            self._sort_in(item)
            self.held_bytes[item.source] += item.stored_bytes

    def _free(self, freed: tuple[bytes, PieceSet]) -> None:
        item_id, pieces = freed
        item = self.items.get(item_id)
        with contextlib.suppress(OSError):  # the next start gets what is left
            if item is None or not item.on_disk:
                self.payload_path(item_id).unlink()
            else:
                with self.open_payload(item) as file:
                    file.free(pieces - item.on_disk, item.on_disk)
                    self._label(item, file)

    def _forget_changes(self) -> None:
        self._close_files()
        self._changed.clear()
        self._noted.clear()
        self._freed.clear()
        self._new_files = False

    def _close_files(self) -> None:
        while self._written:
            self._written.popitem()[1].close()
