"""What a full node gives up for an item that is worth much more."""

import itertools

from agent.engine.node import Node
from agent.protocol.ledger import giving_way
from agent.protocol.pieces import PieceSet
from agent.storage.item import Item

_MOST_WEIGHED = 256  # the oldest; a full store is asked again with every offer


Victim = tuple[Item, PieceSet]


def victims(node: Node, newcomer: Item, giver: str) -> list[Victim]:
    """In the order in which they go. Pieces that were moved here are never given up."""
    if node.identity.is_edge:  # except what the collector will not take
        return [
            (item, item.held) for item in node.store.items.values() if item.declined and item.held
        ]
    if node.identity.is_gateway or not node.policy.codes:
        return []
    # Spares of what was passed on must not keep the rest of the same item out.
    found = [(newcomer, newcomer.spares)] if giver == newcomer.source and newcomer.spares else []
    carried = (
        item
        for item in node.store.items.values()
        if item.splits and item is not newcomer and not node.owns(item) and item.copies
    )
    others, now = list(itertools.islice(carried, _MOST_WEIGHED)), node.clock.now()
    if not others:
        return found
    new, *worths = node.policy.worth(node.view(), [i.view(now) for i in (newcomer, *others)])
    return found + [(others[place], others[place].copies) for place in giving_way(worths, new)]


def freeable_bytes(found: list[Victim]) -> int:
    return sum(item.layout.bytes_in(pieces) for item, pieces in found)


def make_room(node: Node, found: list[Victim], size_bytes: int) -> bool:
    """Drop as few of these as it takes. Says whether the bytes now fit."""
    while node.room_bytes(for_others=True) < size_bytes:
        if not found:
            return False
        item, pieces = found.pop(0)
        if node.store.items.get(item.id) is item and (pieces := pieces & item.held):
            node.count_dropped("gave way", len(pieces))
            node.store.release(item, pieces)
            node.store.commit()  # the disk shows the space only afterwards
    return True
