"""What the engine does for the outbox: keeping each file's record in step with its item."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from agent.base.errors import PackmuleError
from agent.engine import lifecycle
from agent.engine.node import Node
from agent.engine.reports import problems
from agent.outbox import room
from agent.outbox.continuity import Verdict
from agent.outbox.upload import Sealing
from agent.protocol.documents import RECEIPT_RANK
from agent.storage.index.sent import Fate, Origin, Sent, Stamp
from agent.storage.item import Item

CHANGED = "its file was changed, touched or renamed before it had left, and goes as a new item"

log = logging.getLogger(__name__)


@dataclass
class Review:
    changes: dict[bytes, Sent | None] = field(default_factory=dict)
    missing: list[bytes] = field(default_factory=list)
    to_seal_again: dict[bytes, Item] = field(default_factory=dict)


def review(node: Node, unsettled: Mapping[bytes, Sent], present: Mapping[bytes, Stamp]) -> Review:
    """A record that goes makes the outbox send its file as a new item.

    A damaged copy is given up only for the very file that it was made of. It may yet read again.
    """
    found, room_bytes = Review(), node.holdings.room_bytes(for_others=False)
    for name, sent in unsettled.items():
        item = node.store.items.get(sent.item)
        crate = None if item else node.store.crates.get(node.store.crated.crate_of(sent.item))
        fate = Fate.UNDER_WAY if item or crate else _fate(node, name, sent)
        unchanged = present.get(name) == sent.stamp
        if crate and not crate.is_whole and unchanged and _is_lost_in_crate(node, sent.item):
            fate = None
        elif item is None or item.ended:
            pass
        elif name not in present:
            if item.in_place:
                node.healing.doubt(item, item.held)
                found.missing.append(item.id)
        elif not unchanged:
            pass
        elif not (item.is_whole or (item.origin and item.origin.locked_key)):  # it has no key kept
            _give_up(node, item, "its stored copy was damaged, so the file goes as a new item")
            fate = None
        elif not item.is_whole or (item.in_place and item.held_bytes < room_bytes):
            found.to_seal_again[name] = item
        if fate != sent.fate:
            found.changes[name] = dataclasses.replace(sent, fate=fate) if fate else None
    node.store.sent.put(found.changes)
    return found


def _is_lost_in_crate(node: Node, item_id: bytes) -> bool:
    """If so it is given up, and its file goes as a new item."""
    with contextlib.suppress(PackmuleError):
        if (file := node.store.find(item_id)) and not node.crates.take_out(file):
            log.warning("%s: its stored copy is damaged, so it goes as a new item", file.label)
            lifecycle.forget_crated(node.holdings, file)
            return True
    return False


def _fate(node: Node, name: bytes, sent: Sent) -> str | None:
    """Of an item that is no longer in the store. None if it was lost with the index."""
    states = [report["state"] for report in node.store.history.find(sent.item.hex())]
    stored = node.store.sent.get(name)
    noted = stored and stored.item == sent.item and stored.fate == Fate.DELIVERED
    if noted or "delivered" in states or node.store.notices.rank(sent.item) == RECEIPT_RANK:
        return Fate.DELIVERED
    # An older record may simply have outlived its receipt and its report.
    expected = sent.fate == Fate.UNDER_WAY or (not sent.fate and node.store.rebuilt)
    return None if expected and not states else Fate.ENDED


def record(
    node: Node,
    item: Item,
    sealing: Sealing,
    origin: Origin,
    missing: Iterable[bytes] = (),
    compared: Verdict | None = None,
) -> Sent:
    """In the step that accepts the item.

    `missing` are items without a copy whose files have gone: perhaps to this new name.
    A database's snapshot has been `compared` with the one before.
    """
    if (before := node.store.sent.get(origin.name)) is not None:
        forget(node, before.item, CHANGED)
        if compared and compared.continues:
            _supersede(node, before.item)
    for other in filter(None, map(node.store.items.get, missing)):
        if other.origin and other.sha256 == item.sha256 and _is_renamed(other.origin, origin):
            forget(node, other.id, CHANGED)
    if item.in_place:
        node.store.set_tags(item, sealing.tags)
    sent = dataclasses.replace(
        origin.sent(item.id, item.sha256),
        outline=compared.outline if compared else b"",
        awake_s=node.clock.awake_s(),
    )
    node.store.sent.put({origin.name: sent})
    return sent


def _supersede(node: Node, item_id: bytes) -> None:
    """Or a database would fill the store with its snapshots while nobody passes."""
    item = node.store.items.get(item_id)
    if item and not (item.ended or item.has_left):
        item.ended = "cancelled"
        node.holdings.record_end(item, None)
        node.holdings.remove(item)


def _is_renamed(old: Origin, new: Origin) -> bool:
    return (old.stamp.inode, old.born) == (new.stamp.inode, new.born)


def forget(node: Node, item_id: bytes, why: str) -> None:
    """The file is no longer what was sent. An item with a copy of its own goes on regardless."""
    if (item := node.store.items.get(item_id)) and item.in_place and not item.ended:
        _give_up(node, item, why)


def _give_up(node: Node, item: Item, why: str) -> None:
    """Relays are not told, since they may have all that it takes."""
    item.problem = why
    node.holdings.give_up(item, "cancelled")
    log.warning("%s: %s", item.label, problems.of_item(node, item))


def begin_again(node: Node, item: Item, key: bytes) -> Sealing:
    sealing = Sealing(node, item.id, item.name, item.layout.piece_bytes, key)
    room.reserve_or_do_without(node, sealing, item.size_bytes)
    return sealing


def accept_again(node: Node, sealing: Sealing) -> None:
    if (item := node.store.items.get(sealing.id)) and item.origin:
        node.store.replace_copy(item, sealing.origin(item.origin), sealing.path, sealing.tags)
        node.holdings.news.ready.add(item.id)
        log.info("%s: sealed again from the outbox", item.label)
