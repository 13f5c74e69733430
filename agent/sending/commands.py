"""What a user can ask a node to do with its own items. A `text` is an id, or a file's name."""

from collections.abc import Iterable

from agent.base.errors import PackmuleError
from agent.base.report_types import ItemReport, RefusedRetry
from agent.engine import lifecycle, reports
from agent.engine.gossip.notices import Settlement
from agent.engine.reports.finding import Finder, Found
from agent.protocol.documents import Cancellation, Headline
from agent.security import signatures
from agent.sending.files import may_have_left
from agent.sending.small_files import SmallFiles
from agent.storage.item import Item


class ItemCommands:
    """`cancel` and `retry`. Each method is one step on the engine's thread."""

    def __init__(self, settlement: Settlement, small_files: SmallFiles) -> None:
        self._settlement, self._local, self._small = settlement, settlement.local, small_files

    def cancel(self, text: str) -> ItemReport:
        self._local.index.card.require_writable()
        local, named = self._local, Finder(self._local).by_id_or_name(text)
        if isinstance(named, Item) and self._settlement.trust.is_orphan(named):
            report = reports.item(local, named)
            local.discard(named, "cancelled")
            return report | {"state": "cancelled"}
        found = _own_item(named, "cancel")
        carrier = local.items.get(found.own.packed_in)
        item = self._small.take_out(found)
        if carrier and carrier.has_left:  # the other files in it go again, without this one
            self._recall(carrier)
        if item is None:
            lifecycle.forget(local, found)
            return reports.find(local, found.id.hex())
        if item.ended != "cancelled":
            local.give_up(item, "cancelled")
            self._recall(item)
        return reports.item(local, item)

    def withdraw(self, item: Item) -> None:
        """Cancel an item for good, since another has taken its place or its file is gone.

        The record of a discarded file stays if any of it has left, since a receipt may still come.
        """
        if may_have_left(item):
            self._local.give_up(item, "cancelled")
            self._recall(item)
        if item.own.discarded_s is None or not may_have_left(item):
            lifecycle.forget(self._local, item)

    def retry(self, text: str, **changes: float) -> ItemReport:
        """Queue one item again, with these `changes` to its terms."""
        item = _own_item(Finder(self._local).by_id_or_name(text), "retry")
        if retried := self.retry_each([item.id.hex()], **changes):
            return retried[0]
        name = item.file.name
        raise PackmuleError(f"cannot retry {name}: its stored copy is damaged; send it again")

    def retry_each(self, ids: Iterable[str], **changes: float) -> list[ItemReport]:
        """Retry the items whose ids `late` or `to_retry` gave.

        One that has since gone is left out.
        """
        self._local.index.card.require_writable()
        found = (self._local.store.catalog.find(bytes.fromhex(each)) for each in ids)
        items = list(filter(None, map(self._small.take_out, filter(None, found))))
        return reports.several(self._local, [e for i in items for e in self._retry(i, changes)])

    def late(self) -> list[str]:
        """Return the ids of this node's own late items."""
        own = (item for item in self._local.items.values() if item.at_source)
        return [item.id.hex() for item in own if reports.state(self._local, item) == "late"]

    def to_retry(self, texts: Iterable[str]) -> tuple[list[str], list[RefusedRetry]]:
        """Return the ids of the items meant, each once, and why the other texts will not do."""
        finder, ids, refused = Finder(self._local), [], list[RefusedRetry]()
        for text in dict.fromkeys(texts):
            try:
                ids.append(_own_item(finder.by_id_or_name(text), "retry").id.hex())
            except PackmuleError as error:
                refused.append({"item": text, "error": str(error)})
        return list(dict.fromkeys(ids)), refused

    def _recall(self, item: Item) -> None:
        cancellation = Cancellation(item.manifest.nonce, item.attempt)
        notice = signatures.sign_notice(self._local.identity, cancellation)
        self._settlement.settle(Headline(item.id, item.attempt), notice)

    def _retry(self, item: Item, changes: dict[str, float]) -> list[Item]:
        terms = item.terms._replace(**changes)
        if item.own.files_left and (made := self._small.retry_late(item, terms)) is not None:
            return made
        item.routing.renewals = 0
        lifecycle.renew(self._local, item, terms, self._local.now() + terms.lifetime_s)
        return [item]


def _own_item(found: Found, verb: str) -> Item:
    if isinstance(found, Item):
        if found.own.files_left and not found.own.packed_in:
            raise PackmuleError(f"that is a crate of {found.file.name}: {verb} each by its own id")
        if not found.at_source:
            raise PackmuleError(f"cannot {verb} {found.file.name} here: only {found.source} can")
        if found.own.discarded_s is not None:
            raise PackmuleError(f"cannot {verb} {found.file.name}: it was discarded, to make room")
        return found
    if found["state"] == "delivered":
        raise PackmuleError(f"cannot {verb} {found['name']}: it has been delivered")
    raise PackmuleError(
        f"cannot {verb} {found['name']}: it is {found['state']} and its copy is gone; "
        "send the file again"
    )
