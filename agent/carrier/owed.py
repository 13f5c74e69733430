"""The receipts that a carrier of single packs is owed, between handing in and taking.

A stick holds its own list. A phone does not, and the node may restart between its two requests, so
its list is kept in the index. Only the engine's thread may call these functions.
"""

from dataclasses import dataclass, replace

from agent.carrier.metadata import MOST_ITEMS
from agent.engine.local_items import LocalItems

_FACTS = "owed/"
_CARRIERS = 16  # how many carriers a node remembers
_MOST_ON_A_FULL_DISK = 256
_ID_BYTES = 16


@dataclass(frozen=True)
class _Owed:
    """The ids of the items that one carrier has brought or asked for, end to end, oldest first."""

    handed_in_at: float = 0.0
    items: bytes = b""
    earlier: bytes = b""  # those of the round before, whose return pack may have been lost
    was_taken: bool = False  # the next pack that is handed in begins a new round


def add(local: LocalItems, carrier: str, items: list[bytes]) -> None:
    """Record that the carrier has handed in a pack that concerns these items."""
    if not items:
        return
    facts = local.index.facts
    if (owed := facts.get(_FACTS + carrier, _Owed)) is None:
        owed, others = _Owed(), facts.under(_FACTS, _Owed)
        for name in sorted(others, key=lambda name: -others[name].handed_in_at)[_CARRIERS - 1 :]:
            facts.set(_FACTS + name, None)
    earlier, before = (owed.items, b"") if owed.was_taken else (owed.earlier, owed.items)
    joined = b"".join(reversed(dict.fromkeys(reversed(_split(before) + items))))
    _save(local, carrier, _Owed(local.now(), joined, earlier))


def take(local: LocalItems, carrier: str) -> list[bytes]:
    """Return the items whose notices belong in this carrier's pack, the most needed last.

    They stay owed, since a download can fail. They include those for which other carriers have yet
    to take a pack, since one person may hand in and another take.
    """
    lists = local.index.facts.under(_FACTS, _Owed)
    own = lists.pop(carrier, _Owed(was_taken=True))
    if not own.was_taken:
        _save(local, carrier, replace(own, was_taken=True))
    others = b"".join(owed.items for owed in lists.values() if not owed.was_taken)
    return _split(own.earlier + others + own.items)


def _save(local: LocalItems, carrier: str, owed: _Owed) -> None:
    if not local.room.has_room_for_history():
        return
    most_bytes = _ID_BYTES * (_MOST_ON_A_FULL_DISK if local.room.is_tight() else MOST_ITEMS)
    newest = replace(owed, items=owed.items[-most_bytes:], earlier=owed.earlier[-most_bytes:])
    local.index.facts.set(_FACTS + carrier, newest)


def _split(ids: bytes) -> list[bytes]:
    return [ids[start : start + _ID_BYTES] for start in range(0, len(ids), _ID_BYTES)]
