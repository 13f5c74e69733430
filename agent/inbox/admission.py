"""Whether a destination has room for an item: all of it, or items could block each other.

Room is kept for the rest of an item only while its pieces are coming. When they come again it is
admitted anew. So the item admitted last can always be finished.
"""

from agent.base.problems import Problem
from agent.base.units import format_size
from agent.engine.contact.receiver import RefusedError
from agent.engine.node import Node
from agent.protocol.messages import Refusal
from agent.storage.item import Item

_RESERVED_S = 10.0
_IDLE_S = 600.0
_MANY = 1024  # items, among which to look for room only once a second
_TOLD_S = 14 * 86400.0  # a ferry may bring it only once a week


class Refusals:
    """An item that got no room is this node's problem, since the cure is here."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._item_id = b""
        self._at = 0.0

    def note(self, item: Item, why: str) -> None:
        if not self._item_id:
            what = f"{item.source}/{item.file.name} ({format_size(item.file.size_bytes)})"
            cure = "it comes once there is room: free some space, or raise `quota` or `peer_quota`"
            self._node.problems.note("room", Problem("room", f"{what} was declined: {why}", cure))
            self._item_id = item.id
        if self._item_id == item.id:
            self._at = self._node.clock.now()

    def review(self) -> None:
        if self._item_id:
            store, now = self._node.store, self._node.clock.now()
            item = store.items.get(self._item_id)
            ended = store.index.notices.rank(self._item_id) or store.index.history.find(
                self._item_id.hex()
            )
            taken = item.active_at > self._at if item else ended
            if taken or now - self._at > _TOLD_S:
                self._node.problems.note("room", None)
                self._item_id = b""


class Admission:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._promised: dict[bytes, int] = {}  # to each item that may yet be coming, or more
        self._promised_bytes = 0
        self._refused: dict[str, tuple[int, int]] = {}  # by source: in which second, what size
        for item in filter(node.holdings.is_destination, node.store.items.values()):
            self._promise(item)

    def make_room(self, item: Item, inbox_shares_disk: bool) -> None:
        """Raises RefusedError unless the item fits beside the rest of all that are under way."""
        node, size_bytes = self._node, item.layout.coded_bytes
        if len(self._promised) > 2 * len(node.store.items) + _MANY:
            for item_id in self._promised.keys() - node.store.items.keys():
                self.release(item_id)
        known = item.id in node.store.items and (item.is_whole or is_coming(node, item))
        if not (known or self._surely_fits(item)):
            second = int(node.clock.running_s())
            when, refused_bytes = self._refused.get(item.source, (-1, 0))
            if when == second and size_bytes >= refused_bytes and len(node.store.items) > _MANY:
                raise RefusedError(Refusal.FULL)
            try:
                _make_room(node, item, inbox_shares_disk)
            except RefusedError:
                self._refused[item.source] = second, size_bytes
                raise
        self._promise(item)

    def release(self, item_id: bytes) -> None:
        """No more of it is to come."""
        self._promised_bytes -= self._promised.pop(item_id, 0)

    def _promise(self, item: Item) -> None:
        if item.id not in self._promised and not item.is_whole:
            self._promised[item.id] = item.layout.coded_bytes
            self._promised_bytes += item.layout.coded_bytes

    def _surely_fits(self, item: Item) -> bool:
        """With room to spare, which takes no look at the other items."""
        node, held_bytes = self._node, self._node.store.held_bytes
        quota_bytes, share_bytes = _limits(node)
        left_bytes = min(quota_bytes - held_bytes.total(), node.room.disk_left_bytes())
        if share_bytes < quota_bytes:
            left_bytes = min(left_bytes, share_bytes - held_bytes[item.source])
        return (
            self._promised_bytes + 2 * max(item.layout.coded_bytes, item.file.size_bytes)
            <= left_bytes
        )


def _limits(node: Node) -> tuple[int, int]:
    """The most of all items, and of one source's."""
    is_gateway = node.identity.is_gateway
    quota_bytes = node.config.quotas(is_gateway)[0]
    return quota_bytes, node.config.peer_share(is_gateway) if is_gateway else quota_bytes


def _make_room(node: Node, item: Item, inbox_shares_disk: bool) -> None:
    is_gateway, size_bytes = node.identity.is_gateway, item.layout.coded_bytes
    quota_bytes, share_bytes = _limits(node)
    if size_bytes > quota_bytes:
        raise RefusedError(f"larger than the {'gateway' if is_gateway else 'device'}'s quota")
    if size_bytes > share_bytes:
        raise RefusedError("larger than the gateway's peer_quota")
    others = [other for other in node.store.items.values() if other is not item]
    if share_bytes < quota_bytes:
        own = [other for other in others if other.source == item.source]
        _free(node, own, size_bytes + _claimed_bytes(node, own) - share_bytes)
    claimed_bytes = _claimed_bytes(node, others)
    disk_left = node.room.disk_left_bytes() + node.store.held_bytes.total() - claimed_bytes
    if inbox_shares_disk:
        disk_left -= max(size_bytes, item.file.size_bytes)  # the file lies beside them for a moment
    _free(node, others, size_bytes - min(quota_bytes - claimed_bytes, disk_left))


def is_coming(node: Node, item: Item) -> bool:
    awaited = node.holdings.is_destination(item) and not item.ended
    return awaited and node.clock.now() - item.active_at <= _RESERVED_S * node.clock.speed


def _claimed_bytes(node: Node, items: list[Item]) -> int:
    return sum(i.layout.coded_bytes if is_coming(node, i) else i.stored_bytes for i in items)


def _free(node: Node, others: list[Item], short_bytes: int) -> None:
    """The pieces of what has gone quiet give way, and so do those that a device only carries.
    Their source still has every one.

    Quiet is by the item's own longest gap. Two that come by weekly ferries would otherwise push
    each other out in turn, for ever.
    """
    if short_bytes <= 0:
        return
    now = node.clock.now()

    def gives_way(other: Item) -> bool:
        if not node.holdings.is_destination(other):
            return not other.at_source
        return (
            now - other.active_at > max(_IDLE_S, 2 * other.inbound.longest_gap_s)
            and not other.is_whole
        )

    quiet = [other for other in others if other.pieces.held and gives_way(other)]
    if short_bytes > sum(other.held_bytes for other in quiet):
        raise RefusedError(Refusal.FULL)
    for other in sorted(quiet, key=lambda other: (not other.routing.spare, other.active_at)):
        if short_bytes > 0:
            short_bytes -= other.held_bytes
            other.routing.givers = dict.fromkeys(other.routing.givers, 0)
            node.holdings.drop(other, other.pieces.held, "made room")
