"""Which item a user means, by its id or by its file's name."""

import bisect
import functools
import re
from collections.abc import Iterable

from agent.base.errors import PackmuleError
from agent.base.report_types import ItemReport
from agent.base.text import printable
from agent.engine.local_items import LocalItems
from agent.protocol.holder import collects
from agent.storage.item import Item

_SHOWN_DIGITS = 8
_MOST_LISTED = 5
_MOST_FOUND = 1000

Found = Item | ItemReport  # a finished item is found as its report in the history


def is_listed(local: LocalItems, item: Item) -> bool:
    return item.at_source or item.awaits(local.name) or collects(local, item)


class Finder:
    """Looks up the items that a user names, among the live ones and in the history.

    It caches what it reads, so thousands of look-ups cost little more than one. For that reason it
    is good for only one step, on the engine's thread.
    """

    def __init__(self, local: LocalItems, carried: bool = False) -> None:
        """With `carried`, it also finds what the node carries for others."""
        self._local, self._carried = local, carried

    def by_id(self, text: str) -> Found:
        """Return the one item whose id begins with these digits."""
        if found := self._beginning(text):
            return _only(found, text)
        raise PackmuleError(f"no item has the id {text[:40]!r}: see `packmule status`")

    def by_id_or_name(self, text: str) -> Found:
        """Return the item that has this name, or whose id begins with these digits.

        A name wins over a few digits that happen to begin an id, since that id can be given in
        full. An id as `status` shows it wins over a name, so that no file's name can put an item
        out of reach.
        """
        found = self._beginning(text)
        if not (found and len(text.strip()) >= _SHOWN_DIGITS) and (named := self._named(text)):
            return named
        if found:
            return _only(found, text)
        raise PackmuleError(f"no item has the id {text[:80]!r} or that name: see `packmule status`")

    def _beginning(self, text: str) -> list[Found]:
        prefix, store = text.strip().lower(), self._local.store
        if not re.fullmatch("[0-9a-f]{1,32}", prefix):
            return []
        ids = [prefix]
        # A whole id needs no search, and `send --wait` asks for many of those, often.
        if len(prefix) < 32:
            first, end = (bisect.bisect_left(self._ids, at) for at in (prefix, prefix + "~"))
            ids = self._ids[first:end]
        live = filter(None, (store.items.get(bytes.fromhex(each)) for each in ids))
        shown = [item for item in live if self._carried or is_listed(self._local, item)]
        shown += store.catalog.beginning(prefix, _MOST_FOUND)
        # An item that this node has received may still be aboard for others.
        past = store.index.history.find(prefix)
        over = {report["id"] for report in past}
        return [*(item for item in shown if item.id.hex() not in over), *past]

    def _named(self, name: str) -> Found | None:
        """Return the unfinished item of this name, or else the last one to end.

        Among those that have ended, one that can still be retried comes first.
        """
        listed = self._local.store.catalog.named(name, _MOST_FOUND)
        live = self._live_by_name.get(name, []) + listed
        unfinished = [item for item in live if not item.ended]
        if len(unfinished) > 1:
            ids = ", ".join(item.id.hex()[:_SHOWN_DIGITS] for item in unfinished[:_MOST_LISTED])
            more = ", ..." if unfinished[_MOST_LISTED:] else ""
            raise PackmuleError(
                f"{len(unfinished)} unfinished items are named {name!r}: give an id ({ids}{more})"
            )
        if live:
            return max(unfinished or live, key=lambda item: item.ended_at)
        return self._latest_by_name.get(name)

    @functools.cached_property
    def _ids(self) -> list[str]:
        return sorted(item_id.hex() for item_id in self._local.items)

    @functools.cached_property
    def _live_by_name(self) -> dict[str, list[Item]]:
        named: dict[str, list[Item]] = {}
        for item in self._local.items.values():
            for name in () if item.own.files_left else self._spellings(item.source, item.file.name):
                named.setdefault(name, []).append(item)
        return named

    @functools.cached_property
    def _latest_by_name(self) -> dict[str, ItemReport]:
        past = self._local.index.history.find()
        return {name: r for r in past for name in self._spellings(r["sender"], r["name"])}

    def _spellings(self, sender: str, name: str) -> Iterable[str]:
        """Return a file's name as it was sent, and as `status` shows it. A sealed name has none."""
        if not name:
            return ()
        names = [name, f"{sender}/{name}"] if self._local.is_gateway else [name]
        return {*names, *map(printable, names)}


def _only(found: list[Found], text: str) -> Found:
    if len(found) > 1:
        prefix = text.strip().lower()
        raise PackmuleError(f"{len(found)} items have ids that begin {prefix}: give more digits")
    return found[0]
