"""What a node does when its own disk fails it.

Pieces that cannot be read are doubted: no longer offered or vouched for, but not deleted either.
They are read again from time to time, since the fault may pass. Meanwhile they can be fetched anew,
or at a source sealed anew from the outbox.
"""

import contextlib
import functools
import itertools
import logging
import math
import random
import shutil
from pathlib import Path

from agent.base.errors import reason
from agent.base.problems import Problem
from agent.engine.local_items import LocalItems
from agent.protocol.pieces import PieceSet
from agent.security.signatures import Verifier
from agent.storage.item import Item
from agent.storage.recovery import salvage

_FIRST_PAUSE_S = 1.0
_LAST_PAUSE_S = 600.0
_ITEMS_A_TICK = 32
_SAMPLE = 8  # how many doubted pieces of an item are read again at one time
# How long a rebuilt index is shown as a problem. The damaged one is kept as long.
_TOLD_S = 30 * 86400.0

log = logging.getLogger(__name__)


class Healing:
    """Doubts the pieces that cannot be read, and reads them again at pauses that double.

    It never deletes a piece. It also tries again to restore payload files that could not be read,
    and reports a rebuilt index as a problem. Only the engine's thread may touch it.
    """

    def __init__(self, local: LocalItems, verifier: Verifier, damaged_index: Path) -> None:
        self.local, self._store, self.verifier = local, local.store, verifier
        self._damaged_index = damaged_index
        # When each item is next read again, and after what pause.
        self._rereadings: dict[bytes, tuple[float, float]] = {}

    def check(self, item: Item, pieces: PieceSet) -> bool:
        """Doubt those of the pieces that fail each of several readings. True if there are any."""
        damaged = self._damaged(item, pieces & item.pieces.held)
        self.doubt(item, damaged)
        return bool(damaged & item.pieces.doubted)

    def note_unreadable(self, item: Item, pieces: PieceSet, error: OSError) -> bool:
        """Check pieces whose read failed as they were to leave. Says whether any are doubted."""
        log.warning("%s: cannot read its pieces: %s", item.label, reason(error))
        return self.check(item, pieces)

    def doubt(self, item: Item, pieces: PieceSet) -> None:
        if pieces := pieces & item.pieces.held:
            if not item.in_place:  # a file in the outbox is its owner's to move or change
                level = logging.DEBUG if item.pieces.doubted else logging.ERROR
                log.log(level, "%s: %d pieces are damaged on this disk", item.label, len(pieces))
                self.local.tallies.count_dropped("damaged", len(pieces))
            self._store.set_doubted(item, item.pieces.doubted | pieces)
            self.local.news.lost.add(item.id)
            if item.own.files_left:  # the outbox may still have the files that it holds
                files = self._store.catalog.files_in(item)
                self._store.index.sent.mark_for_review(
                    f.own.origin.name for f in files if f.own.origin
                )

    def tend(self) -> float:
        """Read again what is due, and return the seconds until more is.

        Call about once a second.
        """
        now_s, pauses = self.local.clock.running_s(), self._rereadings
        doubted = (item for item in self._store.unusual() if item.pieces.doubted)
        looks = {item.id: functools.partial(self._read_again, item) for item in doubted}
        if self._store.restorer.unreadable:
            looks[b""] = functools.partial(self._restore)
        first = now_s + _FIRST_PAUSE_S, _FIRST_PAUSE_S
        self._rereadings = pauses = {key: pauses.get(key, first) for key in looks}
        for key in [key for key, (at_s, _) in pauses.items() if at_s <= now_s][:_ITEMS_A_TICK]:
            pause_s = min(2 * pauses[key][1], _LAST_PAUSE_S)
            pauses[key] = now_s + pause_s, pause_s
            looks[key]()
        unlabelled = self._store.restorer.unlabelled
        for item_id in list(itertools.islice(unlabelled, 4 * _ITEMS_A_TICK)):
            unlabelled.remove(item_id)
            if item := self._store.items.get(item_id):
                self._store.save_and_relabel(item)
        self._tell_of_rebuilding()
        return min((at_s - now_s for at_s, _ in pauses.values()), default=math.inf)

    def _read_again(self, item: Item) -> None:
        """Read a sample of the doubted pieces.

        If any is sound, doubt only those that just failed.
        """
        numbers = list(item.pieces.doubted)
        sample = PieceSet.of(random.sample(numbers, min(len(numbers), _SAMPLE)))
        if sample - (damaged := self._damaged(item, sample)):
            sound = item.pieces.doubted - damaged
            log.info("%s: %d pieces can be read again", item.label, len(sound))
            self._store.set_doubted(item, damaged)
            self._announce(item)

    def _restore(self) -> None:
        store, uploads = self._store, self.local.room.reserved
        for item in store.restorer.restore(store.items, uploads, store.add):
            self._announce(item)

    def _announce(self, item: Item) -> None:
        self.local.news.arriving.add(item.id)
        self.local.news.ready.add(item.id)

    def _damaged(self, item: Item, pieces: PieceSet) -> PieceSet:
        """Return the damaged ones among these pieces, or all the item's if its file won't open."""
        source = self.verifier.member(item.signed.certificate)
        with contextlib.suppress(OSError), self.local.open_pieces(item) as file:
            return file.damaged(source, item.id, item.layout, pieces)
        return item.pieces.held | item.pieces.doubted

    def _tell_of_rebuilding(self) -> None:
        rebuilt, problem = self._store.index.rebuilt, None
        if rebuilt and self.local.now() - (rebuilt.at or 0.0) > _TOLD_S:
            shutil.rmtree(self._damaged_index, ignore_errors=True)
            self._store.index.facts.set(salvage.FACT, None)
            self._store.index.rebuilt = None
        elif rebuilt:
            cause = f"the index was damaged ({rebuilt.cause}), and has been rebuilt"
            if unreadable := self._store.restorer.unreadable:
                cause += f", but for {unreadable} stored files whose labels cannot be read"
            problem = Problem("index", cause, "if it happens again, replace the disk or the card")
        self.local.problems.note("index", problem)
