"""The life of an item on a node, apart from contacts: sent, cancelled, retried or out of time."""

import logging
from collections.abc import Iterable

from agent.base.units import format_duration
from agent.engine import reports
from agent.engine.local_items import LocalItems
from agent.engine.reports import problems
from agent.protocol.documents import LONGEST_WAIT_S, Manifest
from agent.protocol.renewal import keeping_progress
from agent.routing.base import Replicating
from agent.routing.terms import Terms
from agent.security import signatures
from agent.storage import room
from agent.storage.item import Item

# An ended item is kept this long, so that `retry` can undo a cancellation or an expiry.
KEEP_ENDED_S = 86400.0
# The record of a discarded file that had left stays this long, so that peers bring its receipt.
_KEEP_DISCARDED_S = 90 * 86400.0
# Another node's item that is late and idle for this long gives way, but only if room is needed.
_LEFTOVER_S = 30 * 86400.0
_RENEWED_AT_ONCE = 32
_LOOKED_AT_ONCE = 1024

log = logging.getLogger(__name__)


class TickQueue:
    """Which items a tick looks at: all of a short queue, and of a long one each in its turn.

    Whatever moves an item checks its deadline first, so only the tidying up waits.
    """

    def __init__(self, local: LocalItems) -> None:
        self._items = local.items
        self._left: list[bytes] = []  # the items left in this round, with the next one last

    def take(self) -> list[Item]:
        if not self._left or len(self._items) <= _LOOKED_AT_ONCE:
            self._left = list(reversed(self._items))
        turn = self._left[-_LOOKED_AT_ONCE:]
        del self._left[-_LOOKED_AT_ONCE:]
        return [item for item in map(self._items.get, reversed(turn)) if item]


def renew(
    local: LocalItems,
    item: Item,
    terms: Terms,
    deadline: float,
    to: dict[str, bytes] | None = None,
    least_attempt: int = 0,
) -> None:
    """Sign the next attempt at one of this node's items."""
    attempt = max(item.attempt + 1, local.index.notices.rank(item.id) + 1, least_attempt)
    old = item.manifest
    content = old.layout, old.envelope, terms, item.drop_late, to or old.to, old.files
    manifest = Manifest.of(old.nonce, attempt, *content)
    if item.ended:
        item.problem = ""
    item.renew(signatures.sign(local.identity, manifest), deadline)
    local.store.save_and_relabel(item)
    local.news.ready.add(item.id)
    local.news.renewed.add(item.id)
    left_s = deadline - local.now()
    due = f"due in {format_duration(left_s)}" if left_s > 0 else "late"
    log.info("%s: queued again, %s", item.label, due)


def outbid_cancellation(local: LocalItems, item: Item) -> None:
    """Renew a live item if a cancellation that its source has forgotten would end it.

    That cancellation may have been undone since, so the item goes on.
    """
    if not item.ended and local.index.notices.rank(item.id) >= item.attempt:
        renew(local, item, item.terms, item.deadline)


def renew_overdue(local: LocalItems, items: Iterable[Item]) -> None:
    for item in local.overdue(i for i in items if i.id in local.items)[:_RENEWED_AT_ONCE]:
        log.info("%s: its receipt is overdue", item.label)
        with keeping_progress(item, isinstance(local.policy, Replicating)):
            renew(local, item, item.terms, item.deadline)


def expire(local: LocalItems, items: Iterable[Item]) -> None:
    now = local.now()
    for item in items:
        if local.room.step_is_full():
            return  # the next tick goes on
        if item.is_hollow and item.id not in local.offers:
            local.remove(item)  # a crash came before the offer closed
        elif item.deadline > now and not item.ended:
            pass
        elif item.at_source and item.ended:
            kept_s = KEEP_ENDED_S if item.own.discarded_s is None else _KEEP_DISCARDED_S
            if item.ended_at + kept_s <= now:
                purge(local, item)
        elif not item.on_disk and _is_leftover(local, item, LONGEST_WAIT_S):
            local.discard(item, "deadline passed")  # this is only a record, and no data
        else:
            local.meet_deadline(item)


def clear_leftovers(local: LocalItems, source: str) -> None:
    """Make a place for an item of this source, at a node that has as many as it may.

    No piece is given up for its age, since the rest may come with next year's carrier. Leftovers go
    when there are too many, or when `Admission` or `purge_for_room` needs their bytes.
    """
    is_full = len(local.items) >= room.MAX_ITEMS
    for item in list(local.items.values()):
        is_in_the_way = is_full or item.source == source or not item.on_disk
        if is_in_the_way and _is_leftover(local, item, _LEFTOVER_S):
            local.discard(item, "made room")
            if local.room.step_is_full():
                return


def _is_leftover(local: LocalItems, item: Item, idle_s: float) -> bool:
    """Say whether another node's item has been late and idle this long, and can go no further."""
    # An edge keeps pieces until the collector has either taken them or declined them for good.
    owed = item.is_whole if local.is_destination(item) else item.pieces.held and not item.declined
    is_idle = local.now() - max(item.deadline, item.active_at) >= idle_s
    return is_idle and not (owed or item.at_source or item.id in local.offers)


def forget(local: LocalItems, file: Item) -> None:
    """Cancel one of this node's files for good, with no copy kept for `retry`."""
    file.ended, file.ended_at = "cancelled", local.now()
    reports.record_end(local, file, None)
    local.remove(file)


def abandon(local: LocalItems, item_id: bytes, why: str) -> None:
    """Give up an item that this node can no longer supply.

    Relays are not told, since they may have all of it.
    """
    if (item := local.items.get(item_id)) and not item.ended:
        item.problem = why
        local.give_up(item, "cancelled")
        log.warning("%s: %s", item.label, problems.of_item(local, item))


def purge(local: LocalItems, item: Item) -> None:
    reports.record_end(local, item, None)
    local.discard(item, item.ended)


def purge_ended(local: LocalItems) -> None:
    """Give up the copies of ended items, oldest first, as far as the recorder needs the room."""
    for item in sorted(_ended_copies(local), key=lambda item: item.ended_at):
        if local.room.short_bytes() > 0 and not local.room.step_is_full():
            purge(local, item)


def drop_carried_for_recorder(local: LocalItems) -> None:
    """Drop other nodes' pieces that take the recorder's headroom. Their sources still have them."""
    room = local.room
    over_bytes = room.carried_bytes - room.least_carried_bytes
    short_bytes = min(room.headroom_bytes - room.disk_left_bytes(), over_bytes)
    if not room.headroom_bytes or short_bytes <= 0:
        return
    others = (i for i in local.items.values() if not (i.at_source or local.is_destination(i)))
    for item in sorted(others, key=lambda item: (item.terms.priority, item.worth)):
        if short_bytes > 0 and not room.step_is_full():
            short_bytes -= item.held_bytes
            local.evict(item, item.pieces.held)


def _ended_copies(local: LocalItems) -> list[Item]:
    return [i for i in local.store.unusual() if i.ended and i.at_source and not i.in_place]


def purge_for_room(local: LocalItems, needed_bytes: int) -> None:
    """Give up the copies of ended items and then leftovers, oldest first, if that is enough."""
    if (short_bytes := needed_bytes - local.room.left_bytes()) <= 0:
        return
    ended = _ended_copies(local)
    others = local.items.values() if local.room.carried_bytes else ()
    leftovers = [item for item in others if item.on_disk and _is_leftover(local, item, _LEFTOVER_S)]
    spare = sorted(ended, key=lambda i: i.ended_at) + sorted(leftovers, key=lambda i: i.active_at)
    if sum(item.stored_bytes for item in spare) >= short_bytes:
        for item in spare:
            if short_bytes <= 0:
                return
            short_bytes -= item.stored_bytes
            if item.at_source:
                purge(local, item)
            else:
                local.discard(item, "made room")
