"""Whether the gateway has room for an item: all of it, or items could block each other for good."""

import contextlib
import shutil

from agent.daemon.node import Node, RefusedError
from agent.protocol.messages import Refusal
from agent.storage.item import Item
from infra_gateway.inbox import Inbox

_IDLE_S = 600.0


def make_room(node: Node, inbox: Inbox, item: Item) -> None:
    """Raises RefusedError unless the item fits beside the rest of all that are under way."""
    size_bytes, quota_bytes = item.layout.coded_bytes, node.config.quotas(is_gateway=True)[0]
    if size_bytes > quota_bytes:
        raise RefusedError("larger than the gateway's quota")
    share_bytes = node.config.peer_share(is_gateway=True)
    if size_bytes > share_bytes:
        raise RefusedError("larger than the gateway's peer_quota")
    others = [other for other in node.store.items.values() if not other.ended]
    if share_bytes < quota_bytes:
        own = [other for other in others if other.source == item.source]
        _free(node, own, size_bytes + sum(other.layout.coded_bytes for other in own) - share_bytes)
        others = [other for other in others if other.id in node.store.items]
    quota_left = quota_bytes - sum(other.layout.coded_bytes for other in others)
    disk_left = node.disk_left_bytes() - sum(o.layout.coded_bytes - o.held_bytes for o in others)
    with contextlib.suppress(OSError):  # an inbox that is away is reported at assembly
        if inbox.path.stat().st_dev == node.folder.payload.stat().st_dev:
            disk_left -= size_bytes  # the assembled file lies beside its pieces for a moment
    _free(node, others, size_bytes - min(quota_left, disk_left))


def _free(node: Node, others: list[Item], short_bytes: int) -> None:
    """What is late or never began gives way. Its source still has every piece."""
    if short_bytes <= 0:
        return
    now = node.clock.now()
    stale = [
        other
        for other in others
        if now - other.active_at > _IDLE_S
        and (other.deadline <= now or not other.held)
        and not other.is_whole
    ]
    if short_bytes > sum(other.layout.coded_bytes for other in stale):
        raise RefusedError(Refusal.FULL)
    for other in sorted(stale, key=lambda other: other.active_at):
        if short_bytes > 0:
            short_bytes -= other.layout.coded_bytes
            node.discard(other, "made room")


def inbox_has_room(node: Node, inbox: Inbox, item: Item) -> bool:
    """Asked before assembly, so that a doomed attempt does not fill the disk."""
    try:
        return (
            shutil.disk_usage(inbox.path).free > item.size_bytes + node.config.min_free_bytes // 2
        )
    except OSError:
        return True  # the assembly will say what is wrong
