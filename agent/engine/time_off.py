"""Counting time spent switched off towards deadlines, when that is learned after the start."""

import logging

from agent.base.units import format_duration
from agent.engine.local_items import LocalItems
from agent.storage.item import Item

_LEAST_S = 10.0  # a shorter time is not worth writing every record again

log = logging.getLogger(__name__)


def count_time_off(local: LocalItems) -> None:
    """Move deadlines earlier by any time that the clock has missed, once the date is synchronised.

    Call this about once a second, as part of a step.
    """
    missed = local.clock.take_missed()
    if missed is None or missed.length_s < _LEAST_S:
        return
    for item in [item for item in local.items.values() if _waited(item, missed.at)]:
        item.deadline -= missed.length_s
        if item.active_at <= missed.at:
            item.active_at -= missed.length_s  # so that a receipt can be overdue
        local.store.save(item)
    length = format_duration(missed.length_s)
    log.info("the date is now known: %s spent switched off counts towards deadlines", length)


def count_estimate(local: LocalItems, since: float, missed_s: float) -> None:
    """Do the same for time that seems to have been missed between `since` and the latest start.

    It is taken to be spread evenly. No item is dropped on an estimate, so those keep their time.
    """
    started_at = local.now() - local.clock.uptime_s()
    if started_at <= since or not local.clock.leave_gap_to_estimates():
        return
    is_tight = local.room.is_tight()
    for item in local.items.values():
        if _waited(item, started_at) and not item.drop_late:
            item.deadline -= missed_s * min((started_at - item.sent_at) / (started_at - since), 1)
            if not is_tight:  # such a disk could not take so many records in one step
                local.note(item)
    log.info("by the gateway's word, it was off for about %s", format_duration(missed_s))


def _waited(item: Item, off_at: float) -> bool:
    """Say whether the item's deadline was set before the node was switched off."""
    if item.ended or item.sent_at > off_at:
        return False
    # The item's source may since have told the true time left, so no other node drops it on this
    # estimate.
    return item.at_source or (item.active_at <= off_at and not item.drop_late)
