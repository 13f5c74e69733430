"""Deciding whether a destination has room for an item.

There must be room for all of it, or items that have partly come could block each other.
"""

import math
from typing import NamedTuple

from agent.base.problems import Problem
from agent.base.units import format_size
from agent.engine.contact.taker import RefusedError
from agent.engine.local_items import LocalItems
from agent.protocol.documents import LONGEST_WAIT_S
from agent.protocol.messages import Refusal
from agent.storage.item import Item
from agent.storage.room import Need

_RESERVED_S = 10.0
_IDLE_S = 600.0
# With more items than this, a source that was refused gets a search for room only once a second.
_MANY = 1024
_FACT = "declined"


class _Told(NamedTuple):
    """The refused item that is this node's problem, the room that it asked for, and when."""

    item: bytes
    source: str
    size_bytes: int
    at: float


class Admission:
    """Keeps room for the rest of each item whose pieces are coming.

    When they pause and come again, the item is admitted anew, so the one that was admitted last
    can always be finished. Only the engine's thread may touch it.
    """

    def __init__(self, local: LocalItems) -> None:
        self._local = local
        # The bytes promised to each item that may yet be coming, which can be more than it needs.
        self._promised: dict[bytes, int] = {}
        self._promised_bytes = 0
        # For each source, the second in which it was last refused, and the size of that item.
        self._refused: dict[str, tuple[int, int]] = {}
        # A device keeps its problems over a restart.
        self._told = local.index.facts.get(_FACT, _Told) if "room" in local.problems else None
        if not self._told:
            local.problems.note("room", None)
        for item in filter(local.is_destination, local.items.values()):
            self._promise(item)

    def admit(self, item: Item, landing_bytes: int, inbox_shares_disk: bool) -> None:
        """Raises RefusedError unless the item fits beside the rest of all that are under way."""
        items, size_bytes = self._local.items, item.layout.coded_bytes
        landing_bytes = max(landing_bytes, size_bytes)
        if len(self._promised) > 2 * len(items) + _MANY:
            for item_id in self._promised.keys() - items.keys():
                self.release(item_id)
        is_known = item.id in items and (item.is_whole or self.is_coming(item))
        if not (is_known or self._surely_fits(item.source, 2 * landing_bytes)):
            second = int(self._local.clock.running_s())
            when, refused_bytes = self._refused.get(item.source, (-1, 0))
            if when == second and size_bytes >= refused_bytes and len(items) > _MANY:
                raise RefusedError(Refusal.FULL)
            try:
                self._make_room(item, landing_bytes if inbox_shares_disk else 0)
            except RefusedError as refusal:
                self._refused[item.source] = second, size_bytes
                self._tell_of(item, 2 * landing_bytes, str(refusal))
                raise
        self._promise(item)

    def release(self, item_id: bytes) -> None:
        """Withdraw the item's promise of room, since no more of it is to come."""
        self._promised_bytes -= self._promised.pop(item_id, 0)

    def is_coming(self, item: Item) -> bool:
        clock, is_awaited = self._local.clock, self._local.is_destination(item)
        is_active = clock.now() - item.active_at <= _RESERVED_S * clock.speed
        return is_awaited and is_active and not item.ended

    def review(self) -> None:
        """End the problem of a refused item once that has come, has ended, or would now fit.

        Its next offer may be a year away, so the problem does not just lapse before then.
        """
        if told := self._told:
            local = self._local
            index, item = local.index, local.items.get(told.item)
            has_ended = index.notices.rank(told.item) or index.history.find(told.item.hex())
            is_over = item.active_at > told.at if item else has_ended
            is_forgotten = local.now() - told.at > LONGEST_WAIT_S
            if is_over or is_forgotten or self._surely_fits(told.source, told.size_bytes):
                local.problems.note("room", None)
                self._told = None

    def _tell_of(self, item: Item, size_bytes: int, why: str) -> None:
        """Show an item that got no room as this node's problem, since the cure is here."""
        if not self._told:
            what = f"{item.source}/{item.file.name} ({format_size(item.file.size_bytes)})"
            cure = "it comes once there is room: free some space, or raise `quota` or `peer_quota`"
            self._local.problems.note("room", Problem("room", f"{what} was declined: {why}", cure))
        if not self._told or self._told.item == item.id:
            told = _Told(item.id, item.source, size_bytes, self._local.now())
            if not self._told:
                self._local.index.facts.set(_FACT, told)
            self._told = told

    def _promise(self, item: Item) -> None:
        if item.id not in self._promised and not item.is_whole:
            self._promised[item.id] = item.layout.coded_bytes
            self._promised_bytes += item.layout.coded_bytes

    def _surely_fits(self, source: str, size_bytes: int) -> bool:
        """Say whether an item fits with room to spare, which takes no look at the other items."""
        room = self._local.room
        # What is sent down to a device counts against no share.
        share_bytes = room.share_left_of(source) if self._local.is_gateway else math.inf
        left_bytes = min(room.left_bytes(), share_bytes)
        return self._promised_bytes + size_bytes <= left_bytes

    def _make_room(self, item: Item, landing_bytes: int) -> None:
        local, room, size_bytes = self._local, self._local.room, item.layout.coded_bytes
        if size_bytes > local.config.quotas(local.is_gateway)[0]:
            role = "gateway" if local.is_gateway else "device"
            raise RefusedError(f"larger than the {role}'s quota")
        if size_bytes > room.share_left_bytes(item) + room.bytes_of(item.source):
            raise RefusedError("larger than the gateway's peer_quota")
        others = [other for other in local.items.values() if other is not item]
        own = [other for other in others if other.source == item.source]
        self._free(item, own, room.share_left_bytes(item))
        disk_left_bytes = room.disk_left_bytes() - landing_bytes
        try:
            self._free(item, others, min(room.quota_left_bytes(for_others=False), disk_left_bytes))
        except RefusedError:
            coming_bytes = _lacking_bytes([item, *filter(self.is_coming, others)])
            room.ask_for(Need(coming_bytes, coming_bytes + landing_bytes))
            raise

    def _free(self, item: Item, others: list[Item], left_bytes: float) -> None:
        """Drop pieces until the rest of this item, and of the others that are coming, fits.

        What has gone quiet gives way, and so does what a device only carries: their sources still
        have every piece. Quiet is by the item's own longest gap, or two that come by weekly ferries
        would push each other out in turn, for ever.
        """
        local, now = self._local, self._local.now()
        short_bytes = _lacking_bytes([item, *filter(self.is_coming, others)]) - left_bytes
        if short_bytes <= 0:
            return

        def gives_way(other: Item) -> bool:
            if not local.is_destination(other):
                return not other.at_source
            is_quiet = now - other.active_at > max(_IDLE_S, 2 * other.inbound.longest_gap_s)
            return is_quiet and not other.is_whole

        quiet = [other for other in others if other.pieces.held and gives_way(other)]
        if short_bytes > sum(other.held_bytes for other in quiet):
            raise RefusedError(Refusal.FULL)
        for other in sorted(quiet, key=lambda other: (not other.routing.spare, other.active_at)):
            if short_bytes > 0:
                short_bytes -= other.held_bytes
                other.routing.givers = dict.fromkeys(other.routing.givers, 0)
                local.drop(other, other.pieces.held, "made room")


def _lacking_bytes(items: list[Item]) -> int:
    return sum(item.layout.coded_bytes - item.stored_bytes for item in items)
