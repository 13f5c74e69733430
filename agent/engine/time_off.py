"""Counting time spent switched off towards deadlines, when the date comes only after the start."""

import logging

from agent.base.units import format_duration
from agent.engine.node import Node
from agent.storage.item import Item

_LEAST_S = 10.0  # a shorter time is not worth writing every record again

log = logging.getLogger(__name__)


def count_time_off(node: Node) -> None:
    """Move deadlines earlier by any time that the clock has missed.

    Call this about once a second, as part of a step.
    """
    missed = node.clock.take_missed()
    if missed is None or missed.length_s < _LEAST_S:
        return
    for item in [item for item in node.store.items.values() if _waited(item, missed.at)]:
        item.deadline -= missed.length_s
        if item.active_at <= missed.at:
            item.active_at -= missed.length_s  # so that a receipt can be overdue
        node.store.save(item)
    length = format_duration(missed.length_s)
    log.info("the date is now known: %s spent switched off counts towards deadlines", length)


def _waited(item: Item, off_at: float) -> bool:
    """Say whether the item's deadline was set before the node was switched off."""
    if item.ended or item.sent_at > off_at:
        return False
    # The item's source may since have told the true time left, so no other node drops it on this
    # estimate.
    return item.at_source or (item.active_at <= off_at and not item.drop_late)
