"""The duty of moving a source's small files into crates and out again, as the collector allows."""

import collections
import contextlib
import logging
import math
from collections.abc import Iterator, Sequence

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine import lifecycle
from agent.engine.duty import WITHIN_STEP, Steps
from agent.engine.healing import Healing
from agent.protocol.documents import MAX_CRATED
from agent.routing.terms import Terms
from agent.sending import crates
from agent.sending.source import Order
from agent.sending.way_in import WayIn
from agent.storage import crate_format
from agent.storage.catalog import ListedFile
from agent.storage.item import Item

_SPREAD = 0.1  # the deadlines in one crate may be this share of their lifetime apart
_FILE_BYTES = 8 << 10  # what a loose file takes beyond its content: a label, and part of a block
_TURN_S = 0.25
_PAUSE_S = 60.0

log = logging.getLogger(__name__)


class SmallFiles:
    """Decides which small files are in crates and which are loose, and moves them.

    A file's new form is durable before its old one goes, and whichever form a crash leaves behind
    is found to be a double at the next start. All but `work` is for the engine's thread.
    """

    poll_s = 1.0

    def __init__(self, way_in: WayIn, healing: Healing) -> None:
        self._way_in, self._healing, self._local = way_in, healing, way_in.local
        self._catalog, self._problems = self._local.store.catalog, self._local.problems.of_items
        # The time before which each of these crates is not tried again.
        self._stuck: dict[bytes, float] = {}
        # How many loose files the last search left unpacked, and until when that answer holds.
        self._looked = 0, 0.0

    def work(self, steps: Steps) -> float:
        """Pack and unpack small files, until every file due to come out of a crate has."""
        if self._catalog.crates or len(self._catalog.loose) >= crate_format.LEAST_FILES:
            while steps.attempt(self._take_turn):
                steps.check_running()
        return math.inf

    def take_out(self, file: Item) -> Item | None:
        """Return the file as an item of its own, or None if its part of the crate is unreadable."""
        if file.own.packed_in:
            self._open(self._catalog.crates[file.own.packed_in])
        return self._local.items.get(file.id)

    def give_up_if_lost(self, item_id: bytes) -> bool:
        """Give up a file that lies in a damaged part of its crate, and say whether it did."""
        with contextlib.suppress(PackmuleError):
            if (file := self._catalog.find(item_id)) and not self.take_out(file):
                log.warning("%s: its stored copy is damaged, so it goes as a new item", file.label)
                lifecycle.forget(self._local, file)
                return True
        return False

    def retry_late(self, crate: Item, terms: Terms) -> list[Item] | None:
        """Put the crate's late files in new crates, and return those.

        Returns None if the crate can as well be renewed as it is. How far its files' deadlines lie
        apart is sealed into a crate, and would outlast a renewal.
        """
        files, now = self._catalog.listed_in(crate), self._local.now()
        late = [file for file in files if crate.deadline + file.later_s <= now]
        if late == files and all(file.later_s <= _SPREAD * terms.lifetime_s for file in files):
            return None
        if not late:
            return []
        anew = self._unpack(crate, late, terms)
        kept = self._unpack(crate, [file for file in files if file not in late], crate.terms)
        for item, _ in anew:
            item.deadline = now + terms.lifetime_s
        made = self._pack(anew)
        self._pack(kept)
        self._check_rest(crate)
        return made

    def _take_turn(self) -> bool:
        """Open and pack crates for a moment, and say whether more are still to be opened."""
        now_s = self._local.clock.running_s
        until_s = now_s() + _TURN_S
        for crate in self._to_open():
            if now_s() > until_s:
                return True
            self._stuck[crate.id] = now_s() + _PAUSE_S
            try:
                if self._open(crate, self._room_for_files(crate)):
                    del self._stuck[crate.id]
            except PackmuleError as error:
                cause = f"the gateway needs its files one by one, but {error}"
                cure = "free some space, or upgrade the gateway"
                self._problems[crate.id] = Problem("item", cause, cure)
        with contextlib.suppress(PackmuleError):
            for items in self._to_pack():
                self._pack([(item, data) for item in items if (data := self._sealed(item))])
                if now_s() > until_s:
                    self._looked = 0, 0.0
                    break
        return False

    def _to_open(self) -> Iterator[Item]:
        catalog, now_s = self._catalog, self._local.clock.running_s()
        self._stuck = {k: s for k, s in self._stuck.items() if s > now_s and k in catalog.crates}
        for item_id in self._problems.keys() - self._stuck.keys():
            del self._problems[item_id]
        closed = [crate for crate in catalog.crates.values() if crate.id not in self._stuck]
        yield from [crate for crate in closed if crate.own.is_refused or not crate.is_whole]
        if len(catalog.loose) < (wanted := crates.wanted_loose(self._local)):
            for crate in sorted(closed, key=lambda each: (-each.terms.priority, each.deadline)):
                if len(catalog.loose) >= wanted or self._awaits_room():
                    return
                if crate.id in catalog.crates and crate.id not in self._stuck:
                    yield crate

    def _awaits_room(self) -> bool:
        """Say whether to open no more crates for now.

        Loose files take more room, so on a full disk those that can go do so first.
        """
        going = (item.is_whole and not item.problem for item in self._catalog.loose.values())
        return self._local.room.batch_files() == 1 and (bool(self._problems) or any(going))

    def _room_for_files(self, crate: Item) -> int:
        """Return how many files to take out, leaving half of what is free to others."""
        each_bytes = crate.layout.size_bytes // crate.manifest.files + _FILE_BYTES
        return max(self._local.store.payloads.free_bytes() // 2 // each_bytes, 1)

    def _open(self, crate: Item, most: int | None = None) -> bool:
        """Take up to `most` files out of the crate, and say whether any came out."""
        if singles := self._unpack(crate, self._catalog.listed_in(crate), crate.terms)[:most]:
            with crates.failing_to_store(singles):
                self._way_in.keep_sealed(singles)
        self._check_rest(crate)
        return bool(singles)

    def _unpack(self, crate: Item, files: list[ListedFile], terms: Terms) -> list[crates.Sealed]:
        return crates.unpack(self._local.store, self._local.identity, crate, files, terms)

    def _check_rest(self, crate: Item) -> None:
        """Check a crate that still has files: those that could not be taken out may be damaged."""
        if crate.id in self._local.items:
            self._healing.check(crate, crate.pieces.held)

    def _to_pack(self) -> Iterator[list[Item]]:
        """Yield groups of the newest loose files, to be packed together.

        Files that have been offered stay loose until there are too many.
        """
        local, least = self._local, crate_format.LEAST_FILES
        now, now_s = local.now(), local.clock.running_s()
        count, wanted = len(self._catalog.loose), crates.wanted_loose(local)
        kept = wanted + MAX_CRATED if wanted else 0  # opening a crate may add this many loose files
        if count < kept + least or local.room.batch_files() == 1:
            return
        if count < self._looked[0] + least and now_s < self._looked[1]:
            return
        too_many = count >= crates.MOST_LOOSE + 2 * MAX_CRATED
        groups = collections.defaultdict[object, list[Item]](list)
        for item in list(self._catalog.loose.values())[kept:]:
            is_new = not (item.own.is_refused or item.has_left or item.offers_made)
            if item.is_whole and (too_many or is_new):
                period = item.deadline // max(_SPREAD * item.terms.lifetime_s, 1)
                groups[item.terms, period if item.deadline > now else None].append(item)
        runs = [
            group[start : start + MAX_CRATED]
            for group in groups.values()
            for start in range(0, len(group) - least + 1, MAX_CRATED)
        ]
        self._looked = count - sum(map(len, runs)), now_s + _PAUSE_S
        yield from runs

    def _sealed(self, item: Item) -> bytes:
        """Return the item's pieces end to end, or no bytes if any is damaged."""
        me, layout = self._local.identity.member, item.layout
        with contextlib.suppress(OSError), self._local.open_pieces(item) as file:
            pieces = [file.verified(me, item.id, layout, number) for number in layout.everything]
            if all(pieces):
                return b"".join(filter(None, pieces))
        self._healing.check(item, item.pieces.held)
        return b""

    def _pack(self, files: Sequence[crates.Sealed]) -> list[Item]:
        """Put files that have the same terms in crates, and return the crates."""
        if not files:
            return []
        sources, order = crates.pack(self._local, files), Order(files[0][0].terms)
        with crates.failing_to_store(files):
            return list(filter(None, self._way_in.send(WITHIN_STEP, sources, order)))
