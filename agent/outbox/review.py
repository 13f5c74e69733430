"""Keeping the record of each file that was sent in step with what has become of its item."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from agent.engine import lifecycle
from agent.engine.healing import Healing
from agent.engine.local_items import LocalItems
from agent.protocol.documents import RECEIPT_RANK
from agent.sending.small_files import SmallFiles
from agent.sending.way_in import SENT_ANEW, wants_mending
from agent.storage.index.database import Index
from agent.storage.index.sent import Fate, Sent, Stamp
from agent.storage.item import Item


@dataclass
class Review:
    """What the outbox has to do about files that it has sent."""

    # Changes to the records, which are committed already.
    changes: dict[bytes, Sent | None] = field(default_factory=dict)
    missing: list[bytes] = field(default_factory=list)  # items with no copy whose files have gone
    to_mend: dict[bytes, Item] = field(default_factory=dict)
    replaceable_bytes: int = 0  # what the copies take that could give way


def review(
    local: LocalItems,
    small_files: SmallFiles,
    healing: Healing,
    withdraw: Callable[[Item], object],
    unsettled: Mapping[bytes, Sent],
    present: Mapping[bytes, Stamp],
) -> Review:
    """Bring the records of sent files up to date, as one step of the engine.

    A record that it drops makes the outbox send that file as a new item. A damaged copy may yet
    read again, so it is given up only for the very file that it was made of.
    """
    found, room = Review(), local.room
    rooms_bytes = {False: room.left_bytes(), True: room.left_for_copying_again()}
    local.recording.watch()
    for name, sent in unsettled.items():
        item = local.store.catalog.carrier_of(sent.item)
        fate = Fate.UNDER_WAY if item else _fate(local.index, name, sent)
        is_there = present.get(name) == sent.stamp
        if item and is_there and not item.in_place and (item.is_replaceable or item.own.files_left):
            found.replaceable_bytes += min(sent.stamp.size_bytes, item.stored_bytes)
        if item is None or item.ended:
            pass
        elif sent.earlier and item.id == sent.item and _has_receipt(local.index, sent.earlier):
            withdraw(item)
            fate = Fate.DELIVERED
        elif name not in present and item.in_place and not sent.snapshot:
            healing.doubt(item, item.pieces.held)
            found.missing.append(item.id)
        elif not is_there or not wants_mending(item, rooms_bytes[item.is_replaceable]):
            pass
        elif item.id != sent.item:
            fate = None if small_files.give_up_if_lost(sent.item) else fate
        elif item.own.origin and item.own.origin.locked_key:
            found.to_mend[name] = item
        else:
            lifecycle.abandon(local, item.id, SENT_ANEW)
            fate = None
        if fate != sent.fate:
            found.changes[name] = dataclasses.replace(sent, fate=fate) if fate else None
    local.index.sent.put(found.changes)
    for item in local.store.unusual():
        if item.pieces.doubted and not item.ended and _has_gone_as_another(local, item):
            lifecycle.abandon(local, item.id, SENT_ANEW)
    return found


def _has_gone_as_another(local: LocalItems, item: Item) -> bool:
    """Whether a damaged item's file was sent again, as it is if its label could not be read."""
    if not (origin := item.own.origin) or origin.part:
        return False
    if (sent := local.index.sent.get(origin.name)) and sent.sha256 == item.file.sha256:
        return sent.item != item.id and sent.fate == Fate.DELIVERED
    return local.index.history.has_delivered(local.name, item.file.name, item.file.sha256)


def _has_receipt(index: Index, item_id: bytes) -> bool:
    return index.notices.rank(item_id) == RECEIPT_RANK


def _fate(index: Index, name: bytes, sent: Sent) -> str | None:
    """Return the fate of an item that has left the store, or None if it was lost with the index."""
    states = [report["state"] for report in index.history.find(sent.item.hex())]
    stored = index.sent.get(name)
    noted = stored and stored.item == sent.item and stored.fate == Fate.DELIVERED
    if noted or "delivered" in states or _has_receipt(index, sent.item):
        return Fate.DELIVERED
    # An older record may simply have outlived its receipt and its report.
    expected = sent.fate == Fate.UNDER_WAY or (not sent.fate and index.rebuilt)
    return None if expected and not states else Fate.ENDED
