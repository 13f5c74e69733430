"""Who gets a copy of an item that goes from the collector to devices, under any policy.

No node can tell its distance to each of a thousand devices in a small message, and such items are
few. So they are flooded, but for peers that would plainly only store them.
"""

from collections.abc import Collection
from typing import NamedTuple

from agent.routing.base import UNLIMITED, Decision, Grant, ItemView, NodeView, Reason, Why

_GETS_ABOUT = 0.25  # of the holder's acquaintances
_PATIENCE_S = 14 * 86400.0  # for which a holder counts on meeting the recipients itself


class Errand(NamedTuple):
    """The recipients that still lack the item, as its holder knows them."""

    names: Collection[str]
    all_met: bool  # at some time
    all_present: bool
    held_s: float


def decide(me: NodeView, peer: NodeView, item: ItemView, errand: Errand) -> Decision:
    if not peer.takes_down or item.theirs.held_bytes >= item.size_bytes:
        return Decision(item.item_id, 0)
    reason, spare = Reason.RECIPIENT, False
    if peer.name not in errand.names:
        reason, spare = Reason.DOWN, errand.all_met
        stays_put = peer.acquaintances < _GETS_ABOUT * me.acquaintances
        useless = stays_put and peer.hops.keys().isdisjoint(errand.names)
        if errand.all_present or (useless and errand.all_met and errand.held_s < _PATIENCE_S):
            return Decision(item.item_id, 0)
    grant = Grant(tokens=0.0, lead_bytes=0, spare=spare)
    return Decision(item.item_id, item.mine.held_bytes, (), (), UNLIMITED, Why(reason), 1.0, grant)
