"""Who gets a copy of an item that goes from the collector to devices, under any policy.

No node can tell its distance to each of a thousand devices in a small message, and such items are
few. So they are flooded, but for peers that would plainly only store them.
"""

from collections.abc import Collection
from typing import NamedTuple

from agent.routing.base import UNLIMITED, Decision, Grant, ItemView, NodeView, Reason, Why

# A peer with under this share of the holder's acquaintances is taken to stay put.
_GETS_ABOUT = 0.25
_SETTLED = 8  # a peer with this many contacts, all with one node, is a dead end
_PATIENCE_S = 14 * 86400.0  # once the item has been held this long, such peers get it too
# What a copy is worth on a recipient's neighbour, and on any other peer. The higher goes first.
_NEIGHBOURS_SHARE, _STRANGERS_SHARE = 1 / 4, 1 / 64


class PendingRecipients(NamedTuple):
    """The recipients that still lack the item, as its holder knows them."""

    names: Collection[str]
    all_met: bool  # whether the holder has met every one of them at some time
    all_present: bool
    held_s: float


def decide(me: NodeView, peer: NodeView, item: ItemView, pending: PendingRecipients) -> Decision:
    if not peer.takes_down or item.theirs.held_bytes >= item.size_bytes:
        return Decision(item.item_id, 0)
    if peer.name in pending.names:
        return _copy(item, Reason.RECIPIENT, 1.0, spare=False)
    if pending.all_present:
        return Decision(item.item_id, 0)
    if not peer.hops.keys().isdisjoint(pending.names):
        return _copy(item, Reason.DOWN, _NEIGHBOURS_SHARE, spare=pending.all_met)
    stays_put = peer.acquaintances < _GETS_ABOUT * me.acquaintances
    dead_end = peer.acquaintances == 1 and peer.contacts >= _SETTLED
    if (dead_end or (stays_put and pending.all_met)) and pending.held_s < _PATIENCE_S:
        return Decision(item.item_id, 0)
    return _copy(item, Reason.DOWN, _STRANGERS_SHARE, spare=stays_put or pending.all_met)


def _copy(item: ItemView, reason: str, share: float, spare: bool) -> Decision:
    if reason != Reason.RECIPIENT:  # on a ferry that cannot take them all, the others get a turn
        share /= 1 + sum(item.given.values()) / item.size_bytes
    size_bytes, grant = item.mine.held_bytes, Grant(tokens=0.0, lead_bytes=0, spare=spare)
    return Decision(item.item_id, size_bytes, (), (), UNLIMITED, Why(reason), share, grant)
