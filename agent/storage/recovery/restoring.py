"""Making the payload folder and the index agree, whichever of them has fallen behind."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.protocol.documents import RECEIPT_RANK
from agent.storage import label
from agent.storage.catalog import FileCatalog, ListedFile
from agent.storage.index.database import Index
from agent.storage.item import Item
from agent.storage.label import Label
from agent.storage.payload import ITEM_FILE, UNFINISHED
from agent.storage.payload_folder import PayloadFolder
from agent.storage.recovery import salvage

Add = Callable[[Label], None]

log = logging.getLogger(__name__)


class Restorer:
    """Takes back, from their labels, the items that the index has lost.

    Even a sound index may be an old one, so this runs at every start, on the engine's thread.
    """

    def __init__(
        self,
        folder: StateFolder,
        index: Index,
        catalog: FileCatalog,
        payloads: PayloadFolder,
        is_authentic: Callable[[Item], bool],
    ) -> None:
        self._folder, self._index, self._catalog, self._payloads = folder, index, catalog, payloads
        self._is_authentic = is_authentic
        self.unreadable = 0  # how many payload files are worth another look
        self.unlabelled: set[bytes] = set()  # the items that an earlier format stored

    def after_opening(
        self, items: Mapping[bytes, Item], uploads: Iterable[bytes], add: Add
    ) -> None:
        index = self._index
        if is_just_rebuilt := index.rebuilt and index.rebuilt.at is None:
            self._catalog.list_anew(self._listed_on_label)
            for item in (item for item in items.values() if item.own.files_left):
                self._recall_sent(item)
        self.restore(items, uploads, add)
        if index.rebuilt and is_just_rebuilt:
            index.rebuilt = dataclasses.replace(index.rebuilt, at=index.latest_time(items.values()))
            index.facts.set(salvage.FACT, index.rebuilt)
        self.unlabelled = {i.id for i in items.values() if i.on_disk and not i.labelled}

    def restore(
        self, items: Mapping[bytes, Item], uploads: Iterable[bytes], add: Add
    ) -> list[Item]:
        """Go through the files that the index does not name, and return the items taken back."""
        named = {item.id.hex() for item in items.values() if item.on_disk}
        busy = (*uploads, *self._payloads.released)
        named.update(each.hex() + ending for each in busy for ending in ("", UNFINISHED))
        strays = [p for p in sorted(self._folder.payload.iterdir()) if p.name not in named]
        strays += [p for p in self._folder.damaged.glob("*") if ITEM_FILE.fullmatch(p.name)]
        found, self.unreadable = [], 0
        for path in strays:
            try:
                stray = self._sort_out(path)
            except OSError:
                self.unreadable += path.is_file()
                continue
            if stray:  # add it at once, so that another form of its files is seen as a double
                log.warning("%s: its record is made anew from its payload file", stray.item.label)
                add(stray)
                self._recall_sent(stray.item)
                found.append(stray.item)
        return found

    def _sort_out(self, path: Path) -> Label | None:
        """Return the label of a file that the index does not name, if its item is wanted.

        A file that is not wanted is deleted: a crash came before or after the index named it. But
        after a rebuild, one that shows no label waits among the damaged files.
        """
        found = label.read(path) if ITEM_FILE.fullmatch(path.name) else None
        if found and found.item.id.hex() == path.name and self._is_wanted(found):
            if path.parent != self._folder.payload:
                path.replace(self._folder.payload / path.name)
                disk.sync_path(self._folder.payload)
            return dataclasses.replace(found, listed=tuple(filter(self._is_due, found.listed)))
        if found is None and self._index.rebuilt and ITEM_FILE.fullmatch(path.name):
            salvage.set_aside(self._folder, path)
            self.unreadable += 1
        else:
            with contextlib.suppress(OSError):
                path.unlink()
        return None

    def _is_wanted(self, found: Label) -> bool:
        item = found.item
        if self._is_known(item.id) or (found.listed and not any(map(self._is_due, found.listed))):
            return False
        # A source keeps what it has cancelled, so that it can be tried again.
        ending = RECEIPT_RANK if item.at_source else item.attempt
        return self._index.notices.rank(item.id) < ending and self._is_authentic(item)

    def _is_known(self, item_id: bytes) -> bool:
        return bool(self._catalog.find(item_id) or self._index.history.find(item_id.hex()))

    def _is_due(self, file: ListedFile) -> bool:
        return not self._is_known(file.id) and self._index.notices.rank(file.id) < RECEIPT_RANK

    def _listed_on_label(self, item: Item) -> list[ListedFile]:
        with contextlib.suppress(OSError):
            if found := label.read(self._payloads.path(item.id)):
                return list(filter(self._is_due, found.listed))
        return []

    def _recall_sent(self, item: Item) -> None:
        """Tell the outbox which of its files the item carries, so that they do not go again."""
        for file in self._catalog.files_in(item):
            if (origin := file.own.origin) and not file.own.stream:
                known = self._index.sent.get(origin.name)
                if known is None or known.queued_at < origin.queued_at:
                    self._index.sent.put({origin.name: origin.sent(file.id, file.file.sha256)})
