"""Receipts, cancellations and confirmations: spreading them, and acting on them.

Only the newest go to everyone. Any other travels because a node that holds its item has asked, by
link or on a carrier, and `Settlement.about` is the answer. A node asks for as long as it holds the
item, so a notice that is lost on the way comes again.
"""

import dataclasses
import logging
import zlib
from collections import deque
from collections.abc import Collection, Iterable

from agent.base import schema
from agent.base.units import format_size
from agent.engine import lifecycle, limits, reports
from agent.engine.local_items import LocalItems
from agent.engine.trust import Trust
from agent.protocol.documents import RECEIPT_RANK, Confirmation, Headline, Notice, Receipt
from agent.protocol.messages import MAX_HEADLINES, MAX_NOTICES, Ask, Headlines, Notices
from agent.protocol.session import Session
from agent.security import signatures
from agent.security.certificates import NotAuthenticError
from agent.storage.index.notices import KEPT_ON_DEVICES
from agent.storage.index.sent import Fate
from agent.storage.item import Item

# This many receipts are announced to every peer, and older ones only to peers that list the item.
_RECENT = 256
# An edge may have been cut off for long, and must answer for the collector.
_RECENT_FOR_EDGES = 4096
_MAX_AWAITED = 4096

log = logging.getLogger(__name__)


def digest_of(confirmed: Iterable[str]) -> int:
    return zlib.crc32(" ".join(sorted(confirmed)).encode())


class StepFullError(Exception):
    """A full disk takes no more writes in this step. The notice must be heard again in the next."""


class Settlement:
    """Acts on notices, whichever contact or carrier brought them.

    It records a notice only if that outranks what is known, and then lets go of the item that the
    notice ends. A node has one, and only the engine's thread may touch it.
    """

    def __init__(self, local: LocalItems, trust: Trust) -> None:
        self.local, self.trust = local, trust
        self.awaited: dict[bytes, None] = {}  # items whose receipts peers lack, oldest first

    def hear(self, notice: Notice) -> Headline | None:
        """Check a notice from a peer or a pack, and act on it.

        Raises NotAuthenticError, or StepFullError, after which what has been done so far stands.
        """
        if self.local.room.step_is_full():
            raise StepFullError
        headline = self.trust.verifier.notice(notice)
        if headline and (notice.kind == Receipt.kind or self.local.room.has_room_for_history()):
            self.settle(headline, notice)
        return headline

    def about(self, item_id: bytes) -> list[Headline]:
        """Return the notices that a holder of this item needs.

        Until it has its receipt, they include those for single files or recipients. So one file
        that cannot be delivered holds up no other file's receipt.
        """
        notices = self.local.index.notices
        own = [Headline(item_id, rank)] if (rank := notices.rank(item_id)) else []
        if rank == RECEIPT_RANK:
            return own
        return [*own, *notices.delivered_from(item_id), *notices.confirmations(item_id).values()]

    def ask_gateway(self, item_id: bytes) -> None:
        """Ask for another node's receipt, now or when a gateway is next in contact."""
        if not self.local.is_collector:
            self.awaited.pop(item_id, None)
            self.awaited[item_id] = None
            self.local.news.awaited.append(item_id)
            if len(self.awaited) > _MAX_AWAITED:
                del self.awaited[next(iter(self.awaited))]

    def recent(self, for_edge: bool = False) -> list[Headline]:
        """The notices that go to every peer and on every carrier, without being asked for.

        An edge gets the oldest first, so that its own newest are the collector's.
        """
        newest = self.local.index.notices.newest
        return newest(_RECENT_FOR_EDGES)[::-1] if for_edge else newest(_RECENT)

    def is_over(self, item_id: bytes, attempt: int, recipients: Collection[str] = ()) -> bool:
        """Whether this attempt has been delivered or cancelled, or is no longer awaited."""
        if self.local.index.notices.rank(item_id) >= attempt:
            return True
        return bool(recipients) and not self.awaiting(item_id, recipients)

    def awaiting(self, item_id: bytes, recipients: Collection[str]) -> set[str]:
        """The recipients that are still members, and have not confirmed the item."""
        members = {name for name in recipients if name not in self.trust.revoked}
        return members and members - self._confirmations(item_id).keys()

    def settle(self, headline: Headline, notice: Notice, spread: bool = True) -> None:
        """Record an authentic notice, and let go of the item that it ends."""
        local, store = self.local, self.local.store
        if headline.rank <= store.index.notices.rank(headline.item):
            return
        if notice.kind != Receipt.kind:
            self._settle_for_member(headline, notice)
            return
        receipt = schema.unpack(Receipt, notice.document.body)
        item = store.catalog.find(headline.item)
        if receipt.expands or (item and item.at_source):  # others' may be from before an upgrade
            local.note_expands(receipt.expands)
        if item and item.id in store.catalog.crates and not receipt.files:
            log.warning("%s: the gateway did not open it, so they go one by one", item.label)
            item.own.is_refused = True
            store.save(item)
            return  # unrecorded, since all that finds a receipt takes its item to be over
        if item and item.id in store.catalog.crates and local.room.is_tight():
            self._settle_all_but_one(item, receipt)
        if local.room.has_room_for_history():
            store.index.notices.add_receipt(headline, notice)
            if receipt.packed_in and not item:
                store.index.notices.note_delivered_from(receipt.packed_in, receipt.item)
            if spread:
                self._spread(headline)
            reports.record_end(local, item or headline.item, receipt)
        if item is None:
            return
        for file in store.catalog.files_in(item):
            self._tell_outbox(file)
        if item.own.discarded_s is not None:
            local.recording.note_arrived_after_all(item.own.discarded_s, item.file.size_bytes)
            local.news.recounted = True
        if item.at_source:
            log.info("%s: delivered", item.label)
            local.round_trips.note_receipt(item, local.now())
        elif not local.is_gateway:
            log.info("%s: has its receipt; freed %s", item.label, format_size(item.held_bytes))
        local.remove(item)

    def conclude(self, item: Item) -> None:
        """End an item for devices, if all its recipients that are still members have it."""
        local = self.local
        if self.trust.awaited(item):
            return
        if not item.at_source:
            local.remove(item)
        elif item.confirmed:
            receipt = Receipt(item.id, any(item.confirmed.values()))
            notice = signatures.sign_notice(local.identity, receipt)
            self.settle(Headline(item.id, RECEIPT_RANK), notice)
        elif not item.ended:
            local.give_up(item, "cancelled")

    def recall(self, item: Item) -> bool:
        """Mark on an item the confirmations that were known before it. Says whether any were."""
        known = self._confirmations(item.id)
        item.confirmed |= (new := {name: late for name, late in known.items() if item.awaits(name)})
        return bool(new)

    def catch_up(self, items: Iterable[Item]) -> None:
        """Give the items any confirmations that they lack after the index was rebuilt.

        The index may know a confirmation that its item does not, and no peer would repeat it.
        """
        for item in items:
            if item.recipients and item.id in self.local.items and self.recall(item):
                self.local.store.save(item)
                self.conclude(item)

    def _settle_all_but_one(self, crate: Item, receipt: Receipt) -> None:
        """Settle a crate's files one by one, since a full disk cannot take them in one step."""
        local = self.local
        for file in local.store.catalog.files_in(crate)[1:]:
            if local.room.has_room_for_history():
                reports.record_end(local, file, receipt)
            self._tell_outbox(file)
            local.remove(file)
            if local.room.step_is_full():
                raise StepFullError

    def _tell_outbox(self, file: Item) -> None:
        """Mark the file as delivered, since its receipt may be shed before the outbox looks."""
        sent_log, name = self.local.index.sent, file.own.origin.name if file.own.origin else b""
        if name and (sent := sent_log.get(name)) and sent.item == file.id:
            sent_log.put({name: dataclasses.replace(sent, fate=Fate.DELIVERED)})

    def _confirmations(self, item_id: bytes) -> dict[str, bool]:
        """Return the devices that have confirmed the item, and whether each had it late."""
        notices, trust = self.local.index.notices, self.trust
        return {
            name: schema.unpack(Confirmation, notice.document.body).late
            for name, headline in notices.confirmations(item_id).items()
            if (notice := notices.get(headline.item))
            and not trust.shuts_out(trust.verifier.member(notice.document.certificate))
        }

    def _settle_for_member(self, headline: Headline, notice: Notice) -> None:
        local, document = self.local, notice.document
        signer = self.trust.verifier.member(document.certificate)
        if self.trust.shuts_out(signer) or len(document.body) > limits.MAX_CANCELLATION_BYTES:
            local.tallies.count_dropped(f"refused {notice.kind}")
            return
        said = schema.unpack(Confirmation, document.body) if headline.rank == RECEIPT_RANK else None
        own = signer.name == local.name
        item = local.items.get(said.item if said else headline.item)
        kept = KEPT_ON_DEVICES if own else limits.MAX_CANCELLATIONS_OF_PEER
        crowded = local.index.notices.add_of_member(headline, notice, signer.name, kept)
        if item or not crowded:  # or a flood could go round and round, new to each node every time
            self._spread(headline)
        if item and said:
            if item.awaits(signer.name):
                item.confirmed[signer.name] = said.late
                local.store.save(item)
                self.conclude(item)
        elif said and local.is_collector:
            self._amend_history(said, signer.name)
        elif item and not own and item.attempt <= headline.rank:
            local.discard(item, "cancelled")
        elif item and own and item.recipients:  # a restored collector has forgotten this
            lifecycle.outbid_cancellation(local, item)

    def _amend_history(self, said: Confirmation, device: str) -> None:
        """Add a confirmation to the history: an item that was given up may still have arrived."""
        history = self.local.index.history
        for report in history.find(said.item.hex()):
            if device in report.get("to", ()) and device not in report["delivered_to"]:
                report["delivered_to"].append(device)
                history.add(report)
                if len(report["delivered_to"]) == len(report["to"]):
                    reports.record_end(self.local, said.item, Receipt(said.item, said.late))

    def _spread(self, headline: Headline) -> None:
        self.local.news.headlines.append(headline)
        self.local.collected.pop(headline.item, None)
        self.awaited.pop(headline.item, None)


class Gossip:
    """One contact's exchange of notices: Headlines → Ask → Notices.

    It asks for a headline's notice only if that outranks what this node knows, and `Settlement`
    checks each one that comes. Only the engine's thread may touch it.
    """

    def __init__(self, settlement: Settlement, session: Session, peer: str) -> None:
        self._settlement, self._local = settlement, settlement.local
        self._notices = self._local.index.notices
        self._session = session
        self._peer = peer
        self._noted = 0
        self._unheard: deque[Notice] = deque()

    def announce(self, headlines: list[Headline]) -> None:
        for start in range(0, len(headlines), MAX_HEADLINES):
            self._session.send(Headlines(tuple(headlines[start : start + MAX_HEADLINES])))

    def announce_ended(self, attempts: Iterable[tuple[bytes, int]]) -> None:
        """Tell the peer which of its items are over, and note the rest, to ask the gateway."""
        ended = []
        for item, attempt in attempts:
            if self._settlement.is_over(item, attempt):
                ended.append(Headline(item, self._notices.rank(item)))
                continue
            ended += self._notices.delivered_from(item)
            if self._noted < _MAX_AWAITED // 2:
                self._noted += 1
                self._settlement.ask_gateway(item)
        self.announce(ended)

    def announce_confirmed(self, item: bytes, theirs: int) -> None:
        """Announce the item's confirmations, unless the peer's digest shows that it has them."""
        known = self._notices.confirmations(item)
        if theirs != digest_of(known):
            self.announce(list(known.values()))

    def correct(self, item: bytes) -> None:
        """Send the notices about an item that the peer has offered as if it had not heard them."""
        self.tell([item])

    def ask(self, items: list[bytes]) -> None:
        for start in range(0, len(items), MAX_HEADLINES):
            self._session.send(Ask(tuple(items[start : start + MAX_HEADLINES])))

    def on_headlines(self, message: Headlines) -> None:
        self.ask([item for item, rank in message.headlines if rank > self._notices.rank(item)])

    def tell(self, items: Collection[bytes]) -> None:
        """Send these items' own notices, and announce any others that are about them."""
        about = {item: self._settlement.about(item) for item in items}
        self.announce([each for item in about for each in about[item] if each.item != item])
        found = [notice for item in items if about[item] and (notice := self._notices.get(item))]
        for start in range(0, len(found), MAX_NOTICES):
            self._session.send(Notices(tuple(found[start : start + MAX_NOTICES])))

    def on_notices(self, message: Notices) -> None:
        self._unheard += message.notices
        self.go_on()

    @property
    def is_behind(self) -> bool:
        """Whether notices wait for `go_on` to be called in another step."""
        return bool(self._unheard)

    def go_on(self) -> None:
        try:
            while self._unheard:
                self._settlement.hear(self._unheard[0])
                self._unheard.popleft()
        except StepFullError:
            pass
        except NotAuthenticError as error:
            log.warning("rejected a %s from %s: %s", self._unheard[0].kind, self._peer, error)
            self._local.tallies.count_dropped("forged notice")
            self._unheard.clear()  # one warning for the message is enough
