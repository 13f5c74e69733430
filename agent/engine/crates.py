"""Which of a source's small files are in crates, and which are loose: items of their own.

A crate costs what one item costs, in signatures, syncs, messages and memory. But a collector of the
first release cannot open one. Until its collector is known to, a source only stores crates, and
keeps enough files loose for the next contacts.
"""

import collections
import contextlib
import logging
from collections.abc import Iterator, Sequence

from agent.base.errors import PackmuleError
from agent.base.units import format_duration
from agent.engine.healing import Healing
from agent.engine.holdings import Holdings
from agent.engine.statistics import Statistics
from agent.protocol.documents import MAX_CRATED
from agent.routing.terms import Terms
from agent.storage import batches, crate_format, crating
from agent.storage.crating import Sealed
from agent.storage.item import Item

MOST_LOOSE = 10_000
_READY = MAX_CRATED  # loose while it has met nobody: their receipts make room, and say what it is
_CROSSING_S = 1.0  # of a crate, since none of its files arrives before all do
_LEAST_BYTES, _MOST_BYTES = 128 << 10, 1 << 20
_SPREAD = 0.1  # of their lifetime: how far apart the deadlines in one crate may be
_FILE_BYTES = 8 << 10  # that a loose file takes beyond its content: a label, and part of a block
_TURN_S = 0.25
_PAUSE_S = 60.0

log = logging.getLogger(__name__)


class Crates:
    def __init__(self, holdings: Holdings, healing: Healing, statistics: Statistics) -> None:
        self._holdings, self._store, self._healing = holdings, holdings.store, healing
        self._statistics = statistics
        self._stuck: dict[bytes, float] = {}  # crates not to try again until then
        self.unopened: dict[bytes, str] = {}  # of those, why any could not be opened
        self._looked = 0, 0.0  # among how many loose files it found none to crate, and until when

    def takes(self, count: int, terms: Terms) -> bool:
        """Whether so many new small files are to go straight into crates."""
        if count < crate_format.LEAST_FILES or self._holdings.is_gateway:
            return False
        is_usual = terms.priority <= 1 or self._store.collector_expands
        return len(self._store.loose) >= (self._wanted_loose() if is_usual else MOST_LOOSE)

    def accept(self, files: Sequence[Sealed]) -> None:
        holdings = self._holdings
        for item, _ in files:
            item.deadline = holdings.now() + item.terms.lifetime_s
        for made in self._put_in(files):
            due = format_duration(made.terms.lifetime_s)
            log.info("%s: queued, due in %s", made.label, due)
        for item, _ in files:
            del holdings.uploading[item.id]

    def take_out(self, file: Item) -> Item | None:
        """The file as an item of its own, unless its part of the crate cannot be read."""
        if file.crate:
            self._open(self._store.items[file.crate])
        return self._store.items.get(file.id)

    def retry_late(self, source: Item, terms: Terms) -> list[Item] | None:
        """Gives new crates of its late files; or None, if it can as well be renewed as it is.

        How far its files' deadlines lie apart is sealed into a crate, and would outlast a renewal.
        """
        store, now = self._store, self._holdings.now()
        files = store.crated.within(source.id)
        late = [file for file in files if source.deadline + file.later_s <= now]
        if late == files and all(file.later_s <= _SPREAD * terms.lifetime_s for file in files):
            return None
        if not late:
            return []
        anew = crating.singles(store, self._holdings.identity, source, late, terms)
        for item, _ in anew:
            item.deadline = now + terms.lifetime_s
        others = [file for file in files if file not in late]
        kept = crating.singles(store, self._holdings.identity, source, others, source.terms)
        made = self._put_in(anew, kept)
        self._review(source)
        retried = {store.crated.crate_of(item.id) for item, _ in anew}
        return [item for item in made if item.id in retried]

    def hear(self, expands: bool, from_collector: bool) -> None:
        """A peer's word on whether the collector opens crates, and expands what is compressed."""
        if from_collector:
            self._holdings.note_expands(expands)
        elif expands or self._store.collector_expands is None:
            self._holdings.note_expands(expands, hearsay=True)

    def tend(self) -> bool:
        """Call about once a second. Says whether more is to be taken out than it had time for."""
        now_s = self._holdings.clock.running_s
        until_s = now_s() + _TURN_S
        for source in self._to_open():
            if now_s() > until_s:
                return True
            self._stuck[source.id] = now_s() + _PAUSE_S
            try:
                if self._open(source, self._room_for_files(source)):
                    del self._stuck[source.id]
            except PackmuleError as error:
                self.unopened[source.id] = str(error)
        for items in self._to_put_in():
            try:
                self._put_in([(item, data) for item in items if (data := self._sealed(item))])
            except PackmuleError:
                break
            if now_s() > until_s:
                self._looked = 0, 0.0
                break
        return False

    def _wanted_loose(self) -> int:
        return {True: 0, None: _READY, False: MOST_LOOSE}[self._store.collector_expands]

    def _to_open(self) -> Iterator[Item]:
        store, now_s = self._store, self._holdings.clock.running_s()
        self._stuck = {k: s for k, s in self._stuck.items() if s > now_s and k in store.crates}
        self.unopened = {k: why for k, why in self.unopened.items() if k in self._stuck}
        crates = [item for item in store.crates.values() if item.id not in self._stuck]
        yield from [item for item in crates if item.apart or not item.is_whole]
        if not crates or store.collector_expands:
            return
        if len(store.loose) < self._wanted_loose():
            for item in sorted(crates, key=lambda item: (-item.terms.priority, item.deadline)):
                if len(store.loose) >= self._wanted_loose() or self._awaits_room():
                    return
                if item.id in store.crates and item.id not in self._stuck:
                    yield item

    def _awaits_room(self) -> bool:
        """Loose files take more room, so on a full disk those that can go do so first."""
        going = (item.is_whole and not item.problem for item in self._store.loose.values())
        return self._store.batch_files() == 1 and (bool(self.unopened) or any(going))

    def _room_for_files(self, source: Item) -> int:
        """How many to take out, leaving half of what is free to others."""
        each_bytes = source.layout.size_bytes // source.manifest.crated + _FILE_BYTES
        return max(self._store.disk_free_bytes() // 2 // each_bytes, 1)

    def _open(self, source: Item, most: int | None = None) -> bool:
        """Says whether any file came out."""
        singles = crating.take_out(self._store, self._holdings.identity, source, most)
        self._holdings.news.ready.update(item.id for item in singles)
        self._review(source)
        return bool(singles)

    def _review(self, source: Item) -> None:
        """After files were taken out. Any that are left may be damaged."""
        if source.id in self._store.items:
            self._healing.check(source, source.held)
        else:
            self._holdings.news.gone.add(source.id)

    def _to_put_in(self) -> Iterator[list[Item]]:
        """The newest. Files that have been offered stay loose until there are too many."""
        store, now, now_s = self._store, self._holdings.now(), self._holdings.clock.running_s()
        count, wanted = len(store.loose), self._wanted_loose()
        kept = wanted + MAX_CRATED if wanted else 0  # one that is opened may bring so many more
        if count < kept + crate_format.LEAST_FILES or store.batch_files() == 1:
            return
        if count < self._looked[0] + crate_format.LEAST_FILES and now_s < self._looked[1]:
            return
        too_many = count >= MOST_LOOSE + 2 * MAX_CRATED
        groups = collections.defaultdict[object, list[Item]](list)
        for item in list(store.loose.values())[kept:]:
            if item.is_whole and (
                too_many or not (item.apart or item.has_left or item.offers_made)
            ):
                period = item.deadline // max(_SPREAD * item.terms.lifetime_s, 1)
                groups[item.terms, period if item.deadline > now else None].append(item)
        runs = [
            group[start : start + MAX_CRATED]
            for group in groups.values()
            for start in range(0, len(group) - crate_format.LEAST_FILES + 1, MAX_CRATED)
        ]
        self._looked = count - sum(map(len, runs)), now_s + _PAUSE_S
        yield from runs

    def _sealed(self, item: Item) -> bytes:
        """Empty if it is damaged."""
        me, layout = self._holdings.identity.member, item.layout
        with contextlib.suppress(OSError), self._store.open_payload(item) as file:
            pieces = [file.verified(me, item.id, layout, number) for number in layout.everything]
            if all(pieces):
                return b"".join(filter(None, pieces))
        self._healing.check(item, item.held)
        return b""

    def _put_in(self, *groups: Sequence[Sealed]) -> list[Item]:
        """The files of one group have the same terms."""
        holdings = self._holdings
        bytes_per_s = self._statistics.neighbourhood.usual_bytes_per_s * holdings.clock.speed
        most_bytes = int(min(max(bytes_per_s * _CROSSING_S, _LEAST_BYTES), _MOST_BYTES))
        made = [
            crating.fill(holdings.identity, some, fast_links=most_bytes == _MOST_BYTES)
            for files in groups
            for some in batches.split(files, lambda file: len(file[1]), most_bytes)
        ]
        crating.store_all(self._store, holdings.identity, made)
        holdings.news.gone.update(item.id for files in groups for item, _ in files)
        holdings.news.ready.update(item.id for item, _ in made)
        return [item for item, _ in made]
