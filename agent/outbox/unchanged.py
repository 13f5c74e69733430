"""In a large outbox, the files that need nothing until they change. Each takes 9 bytes here."""

import bisect
import hashlib
import itertools
import math
from array import array
from collections.abc import Iterable, Mapping

from agent.config.settings import Config
from agent.engine.local_items import LocalItems
from agent.outbox.waiting import REMEMBER_S
from agent.storage.index.sent import MOST_AWAKE, Fate, Sent, Stamp

FROM_FILES = 5000  # with fewer files, all records stay in memory, and can refill a damaged index


def settled_fates(config: Config) -> tuple[str, ...]:
    return Fate.DELIVERED, Fate.IN_A_LOG, *([] if config.outbox_delete else [Fate.ENDED])


class UnchangedFiles:
    """Knows the files that need nothing by a short *mark* each, in place of their records.

    A mark depends on the file's name, its stamp and the settings, so a change to any of them has
    the file looked at again. A record with no mark is *awake*. The methods are for the engine's
    thread, except `covers`, which the scan calls between `load` and `recall`.
    """

    def __init__(self, local: LocalItems) -> None:
        self._local = local
        self._marks, self._seen = array("q"), bytearray()
        self._settings = b""
        self._loaded: object = None
        self.is_in_use = local.index.sent.is_large()

    def load(self) -> dict[bytes, Sent] | None:
        """Prepare for a scan. Returns the records that are awake, if they may have changed."""
        store, config = self._local.store, self._local.config
        # Other settings make other marks, so every file is looked at again.
        self._settings = repr((config.outbox_delete, config.outbox_follow)).encode()
        state, awake = (store.index.sent, store.index.sent.changes), None
        if state != self._loaded:
            self._loaded, self._marks = state, store.index.sent.marks()
            awake = store.index.sent.awake()
        self._seen = bytearray(len(self._marks))
        return awake

    def covers(self, name: bytes, stamp: Stamp) -> bool:
        if not self._marks:
            return False
        place = bisect.bisect_left(self._marks, mark := self._mark(name, stamp))
        if found := place < len(self._marks) and self._marks[place] == mark:
            self._seen[place] = 1
        return found

    def recall(self, names: Iterable[bytes], is_whole: bool) -> dict[bytes, Sent]:
        """Return the records of these files, and wake those whose files a whole scan missed."""
        sent, now = self._local.index.sent, self._local.now()
        missed = (mark for mark, seen in zip(self._marks, self._seen, strict=True) if not seen)
        if is_whole and (0 in self._seen or sent.is_due_to_wake(now)):
            sent.wake(itertools.islice(missed, MOST_AWAKE), now)
        return {name: record for name in names if (record := sent.get(name))}

    def put_to_rest(self, awake: Mapping[bytes, Sent], files: Mapping[bytes, Stamp]) -> bool:
        """Give marks to the records that need nothing more, and say whether there were any."""
        local, marks, settled = self._local, {}, settled_fates(self._local.config)
        for name, sent in awake.items():
            # A file that is safe in another item needs no look until that item is damaged or over.
            carrier = local.store.catalog.carrier_of(sent.item)
            is_packed = carrier is not None and carrier.id != sent.item and carrier.is_whole
            if sent.snapshot or not (sent.fate in settled or is_packed):
                continue
            stays = is_packed or sent.fate == Fate.IN_A_LOG or not local.config.outbox_delete
            if sent.gone_at is not None and name not in files:
                marks[name] = -max(math.ceil(sent.gone_at + REMEMBER_S) + 1, 1)
            elif files.get(name) == sent.stamp and stays:
                marks[name] = self._mark(name, sent.stamp)
        self.is_in_use = True
        if marks:
            local.index.sent.rest(marks)
        return bool(marks)

    def _mark(self, name: bytes, stamp: Stamp) -> int:
        text = b"%s\0%s\0%a" % (self._settings, name, tuple(stamp))
        return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "big") // 4 + 1
