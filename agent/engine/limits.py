"""Limits on what other nodes can make a node remember. Their pieces fall under the quotas."""

from collections.abc import Callable, Iterable, Mapping

from agent.protocol.pieces import STRIPE_SYMBOLS
from agent.routing.base import MAX_SPLITS, Plan
from agent.storage.item import Item

MAX_ITEMS_OF_PEER = 20_000  # the most items to keep of any one other node
MAX_BULK_BYTES = 32 << 20
MAX_BULK_BYTES_OF_PEER = 8 << 20
MAX_NAMES = 1 << 15
MAX_CANCELLATION_BYTES = 256  # this limits the signed body, which today has about 35 bytes
MAX_CANCELLATIONS_OF_PEER = 1024

_USUAL_BYTES = 3072
_USUAL_NAMES = 4
_BITMAPS = 3 + MAX_SPLITS  # one each for held, handed and arrived, and one for each level of splits


def bulk_bytes(item: Item) -> int:
    """Return by how much the item's manifest and largest bitmaps exceed those of a usual item."""
    bitmap_bytes = item.layout.stripes * STRIPE_SYMBOLS // 8
    return max(len(item.signed.body) + _BITMAPS * bitmap_bytes - _USUAL_BYTES, 0)


def bulk_fits(item: Item, items: Iterable[Item]) -> bool:
    of_source = of_all = bulk_bytes(item)
    if not of_all:
        return True
    for other in items:
        if other.id != item.id and not other.at_source:
            of_all += (size_bytes := bulk_bytes(other))
            of_source += size_bytes if other.source == item.source else 0
    return of_source <= MAX_BULK_BYTES_OF_PEER and of_all <= MAX_BULK_BYTES


def names_in(plan: Plan, *lists: Iterable[str]) -> int:
    return sum(1 + len(share.route) for share in plan) + sum(len([*each]) for each in lists)


class NameBudget:
    """Limits how many node names are kept in the plans and the lists of carriers of all items.

    Plans and lists of carriers only advise, so those that do not fit can be left out.
    """

    def __init__(self, is_live: Callable[[bytes], bool], claims: Mapping[bytes, int]) -> None:
        self._is_live = is_live
        self._claims = {k: n - _USUAL_NAMES for k, n in claims.items() if n > _USUAL_NAMES}
        self._total = sum(self._claims.values())

    def claim(self, item_id: bytes, names: int) -> bool:
        """Claim this many names for the item, in place of those it has. Says whether they fit."""
        wanted = max(names - _USUAL_NAMES, 0)
        if self._total + wanted > MAX_NAMES and wanted:
            self._claims = {k: n for k, n in self._claims.items() if self._is_live(k)}
            self._total = sum(self._claims.values())
        more = wanted - self._claims.get(item_id, 0)
        if more > 0 and self._total + more > MAX_NAMES:
            return False
        self._total += more
        self._claims.pop(item_id, None)
        if wanted:
            self._claims[item_id] = wanted
        return True
