"""The one account of room: what the quotas and the disk leave, and what has been promised."""

import math
from collections import Counter
from typing import NamedTuple

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.units import format_size
from agent.config.settings import Settings
from agent.security.identity import Identity
from agent.storage import batches
from agent.storage.index import reserve
from agent.storage.item import Item
from agent.storage.store import Store

MAX_FILES = 500_000  # the most files of a node's own, however they are packed
MAX_ITEMS = 50_000  # the most items that a node keeps in memory
_INDEX_MARGIN_BYTES = 256 << 10  # this much room is kept for the receipts of what is under way
# What one receipt takes with its report, so a few items need less of a margin.
_RECEIPT_BYTES = 8 << 10
_FIRST_RECEIPTS = 8
_LESSER_SHARE = 0.9  # files below the outbox's highest priority leave a tenth of the places


class Need(NamedTuple):
    """Room that something needs, within the quota and on the disk."""

    quota_bytes: int
    disk_bytes: int


NOTHING = Need(0, 0)


class Room:
    """Says how much more the store may hold. Only the engine's thread may touch it.

    Pieces that a step has let go count as free at once, though the disk shows it only after the
    commit. So nobody need commit in mid-step to find room.
    """

    def __init__(self, store: Store, identity: Identity, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._name, self._is_gateway = identity.name, identity.is_gateway
        # The bytes set aside for each item that is being sealed.
        self.reserved: Counter[bytes] = Counter()
        self.asked = NOTHING  # what the outbox has yet to make room for
        # The outbox's duty sets these three, each in one assignment. They are what it has lately
        # made room for, what is left free for the recorder, and what relaying may use of that.
        self.kept = NOTHING
        self.headroom_bytes = self.least_carried_bytes = 0

    @property
    def carried_bytes(self) -> int:
        return self._store.held_bytes.total() - self._store.held_bytes[self._name]

    def bytes_of(self, source: str) -> int:
        return self._store.held_bytes[source]

    def quota_left_bytes(self, for_others: bool) -> int:
        total, relay = self._settings.current.quotas(self._is_gateway)
        left = total - self._store.held_bytes.total() - self.reserved.total()
        return min(left, relay - self.carried_bytes) if for_others else left

    def disk_left_bytes(self) -> int:
        return self._store.payloads.free_bytes() - self._settings.current.min_free_bytes

    def left_bytes(self, for_others: bool = False) -> int:
        left_bytes = min(self.quota_left_bytes(for_others), disk_bytes := self.disk_left_bytes())
        if not (for_others and self.headroom_bytes):
            return left_bytes
        own_bytes = self.least_carried_bytes - self.carried_bytes
        return min(left_bytes, max(disk_bytes - self.headroom_bytes, own_bytes))

    def left_for_copies(self) -> int:
        """Return the room for copies of files in the outbox, which give way to all else."""
        return -self._short_of(Need(*map(max, self.asked, self.kept)))

    def left_for_copying_again(self) -> int:
        """An item that goes in place gets a copy only if that would not soon give way again."""
        return -self._short_of(Need(0, self.headroom_bytes)) if self.kept == NOTHING else 0

    def short_bytes(self) -> int:
        """Return how much such copies must give up now."""
        return self._short_of(self.asked)

    def ask_for(self, need: Need) -> bool:
        """Have the outbox make room, if there is too little. Says whether that is so."""
        has_quota = need.quota_bytes <= self.quota_left_bytes(for_others=False)
        is_short = not has_quota or need.disk_bytes > self.disk_left_bytes()
        is_possible = need.quota_bytes <= self._settings.current.quotas(self._is_gateway)[0]
        # No recordings are to be discarded for something that would crowd out all the rest.
        is_possible &= need.disk_bytes <= self._store.payloads.size_bytes() // 2
        if is_asked := is_short and is_possible and bool(self._settings.current.outbox):
            self.asked = Need(*map(max, self.asked, need))
        return is_asked

    def note_answered(self, asked: Need) -> None:
        if self.asked == asked:
            self.asked = NOTHING

    def _short_of(self, need: Need) -> int:
        in_quota = need.quota_bytes - self.quota_left_bytes(for_others=False)
        return max(in_quota, need.disk_bytes + self.headroom_bytes - self.disk_left_bytes())

    def left_for(self, item: Item) -> int:
        return self.left_bytes(for_others=not item.awaits(self._name))

    def share_left_bytes(self, item: Item) -> float:
        return math.inf if item.awaits(self._name) else self.share_left_of(item.source)

    def share_left_of(self, source: str) -> float:
        return self._settings.current.peer_share(self._is_gateway) - self.bytes_of(source)

    def is_tight(self) -> bool:
        """Say whether the disk is so full that the index's log may be unable to grow.

        A step must then write little, however much there is to do. One that is too large fails
        every time, and the disk would never empty.
        """
        return self._store.payloads.free_bytes() <= reserve.PLENTY_BYTES

    def step_is_full(self) -> bool:
        """Say whether this step must be committed before anything more is written."""
        return self._store.index.uncommitted_rows >= reserve.rows_in_a_step() and self.is_tight()

    def has_room_for_history(self) -> bool:
        """Say whether the index can take records that a device can do without, such as receipts.

        If not, a receipt must still free its item, since nothing else will make room.
        """
        return self._is_gateway or reserve.has_pages_for_a_row(self._store.index.db)

    def batch_files(self) -> int:
        """Return how many files may share a commit."""
        return 1 if self.is_tight() else batches.MOST_FILES

    def limit_reached(self, is_lesser: bool = False) -> Problem | None:
        """Return why the store can take no more of this node's files, whatever their size."""
        share = _LESSER_SHARE if is_lesser else 1
        most_items, most_files = round(share * MAX_ITEMS), round(share * MAX_FILES)
        if len(self._store.items) + len(self.reserved) >= most_items:
            cause = f"the store has its limit of {most_items} items"
        elif self._store.catalog.has_as_many_as(most_files - len(self.reserved)):
            cause = f"the store has its limit of {most_files} files"
        else:
            return None
        return Problem("outbox", cause, "wait, or cancel some")

    def reserve(self, item_id: bytes, size_bytes: int, what: str) -> None:
        """Set room aside for an item's copy to reach this size, or raise PackmuleError."""
        self._store.index.card.require_writable()
        more_bytes = size_bytes - self.reserved[item_id]
        if more_bytes > (left := self.quota_left_bytes(for_others=False)):
            cause, cure = "the quota", "raise `quota`, cancel an item, or wait for deliveries"
        elif more_bytes > (left := self.disk_left_bytes()):
            cause, cure = "the disk", "free some space, or wait for deliveries"
        else:
            self.reserved[item_id] = size_bytes
            return
        left = max(left, 0) + self.reserved[item_id]
        raise PackmuleError(f"no room for {what}: {cause} leaves {format_size(left)}; {cure}")

    def reserve_record(self, item_id: bytes, tags_bytes: int) -> None:
        """Do as `reserve` does, for an item with no copy, which takes room only in the index."""
        receipts = _FIRST_RECEIPTS + self._store.counts[self._name]
        margin_bytes = min(receipts * _RECEIPT_BYTES, _INDEX_MARGIN_BYTES)
        left_bytes = self._store.index.room_bytes() - 2 * tags_bytes
        if left_bytes < margin_bytes and (left_bytes < _RECEIPT_BYTES or self._is_sending()):
            cause = "the disk has no room even for its record"
            cure = "it goes once others are delivered, or some space is freed"
            raise PackmuleError.of(Problem("outbox", cause, cure))
        self.reserved[item_id] = 0

    def _is_sending(self) -> bool:
        """Say whether a receipt will free some room. If none will, waiting for one is no use."""
        own = (item for item in self._store.items.values() if item.source == self._name)
        return bool(self.reserved) or any(item.is_whole for item in own)
