"""Which copies a full relay gives up for an item that is worth much more."""

import itertools

from agent.daemon.node import Node
from agent.protocol.stock import giving_way
from agent.storage.item import Item

_MOST_WEIGHED = 256  # the oldest; a full store is asked again with every offer


def victims(node: Node, newcomer: Item) -> list[Item]:
    """In the order in which they go. Pieces that were moved here are never given up."""
    if node.identity.is_gateway or not node.policy.codes:
        return []
    carried = (
        item
        for item in node.store.items.values()
        if item.splits and item is not newcomer and not node.owns(item) and item.copies
    )
    others, now = list(itertools.islice(carried, _MOST_WEIGHED)), node.clock.now()
    if not others:
        return []
    new, *worths = node.policy.worth(node.side(), [i.as_cargo(now) for i in (newcomer, *others)])
    return [others[place] for place in giving_way(worths, new)]


def freeable_bytes(items: list[Item]) -> int:
    return sum(item.layout.bytes_in(item.copies) for item in items)


def make_room(node: Node, items: list[Item], size_bytes: int) -> bool:
    """Drop the copies of as few of these items as it takes. Says whether the bytes now fit."""
    while node.room_bytes(for_others=True) < size_bytes:
        if not items:
            return False
        item = items.pop(0)
        if node.store.items.get(item.id) is item and (copies := item.copies):
            node.count_dropped("gave way", len(copies))
            node.store.release(item, copies)
            node.store.commit()  # the disk shows the space only afterwards
    return True
