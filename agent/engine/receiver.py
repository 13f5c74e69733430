"""The taking side of a contact: answering offers, and checking and storing pieces."""

import logging
from collections import defaultdict

from agent.engine import eviction, limits
from agent.engine.eviction import Victim
from agent.engine.gossip import Gossip
from agent.engine.node import Node, RefusedError
from agent.errors import reason
from agent.protocol import stripes
from agent.protocol.documents import Manifest
from agent.protocol.ledger import credit
from agent.protocol.messages import Ack, Answer, Done, Offer, Piece, Refusal
from agent.protocol.pieces import PieceSet
from agent.protocol.session import Session
from agent.security.certificates import Member, NotAuthenticError
from agent.security.cipher import TAG_BYTES
from agent.security.signatures import piece_is_authentic
from agent.storage.item import Item
from agent.units import format_size

_STORED = ""

log = logging.getLogger(__name__)


class Receiver:
    def __init__(self, node: Node, session: Session, gossip: Gossip, peer: Member) -> None:
        self._node = node
        self._session = session
        self._gossip = gossip
        self._peer = peer
        self._unacknowledged: dict[tuple[bytes, str], list[int]] = defaultdict(list)
        self._gained: dict[bytes, int] = {}  # bytes, by item with an open offer
        self._victims: dict[bytes, list[Victim]] = {}  # likewise: what may give way to it
        self._said: set[str] = set()
        self.received_bytes = 0

    def on_offer(self, offer: Offer) -> None:
        self._gained[offer.item] = 0
        self._node.offers[offer.item] += 1
        try:
            answer = self._answer(offer, self._item_for(offer))
        except NotAuthenticError as error:
            self._warn_once(f"rejected an item from {self._peer.name}: {error}")
            self._node.count_dropped("forged manifest", 1)
            answer = Answer(offer.item, refusal=str(error)[:200])
        except RefusedError as refusal:
            answer = Answer(offer.item, refusal=str(refusal))
        if answer.refusal == Refusal.FULL:
            self._warn_once(f"no room for all that {self._peer.name} offers: the store is full")
        elif answer.refusal and self._node.intake and answer.refusal != Refusal.SETTLED:
            self._warn_once(f"declined an item from {self._peer.name}: {answer.refusal}")
        self._session.send(answer)

    def on_piece(self, piece: Piece) -> None:
        layout = self._session.incoming.transfers[piece.item].layout
        number = layout.number(piece.stripe, piece.index)
        item = self._node.store.items.get(piece.item)
        outcome = Refusal.SETTLED
        if item is not None and item.layout == layout:
            outcome = self._keep(item, number, piece)
        self._unacknowledged[piece.item, outcome].append(number)

    def acknowledge(self) -> None:
        """Answer the pieces of this step. The engine commits them before this leaves."""
        node = self._node
        for (item_id, outcome), numbers in self._unacknowledged.items():
            pieces, item = PieceSet.of(numbers), node.store.items.get(item_id)
            if outcome != _STORED or item is None:
                self._session.send(
                    Ack(item_id, rejected=pieces, refusal=outcome or Refusal.SETTLED)
                )
                continue
            unsent = self._session.incoming.transfers[item_id].unsent
            self._session.send(Ack(item_id, pieces, arrived=self._arrived(item, unsent)))
        self._unacknowledged.clear()

    def on_done(self, done: Done) -> None:
        self._close(done.item)

    def stop(self) -> None:
        for item_id in list(self._gained):
            self._close(item_id)

    def _close(self, item_id: bytes) -> None:
        node = self._node
        self._victims.pop(item_id, None)
        size_bytes, item = self._gained.pop(item_id), node.store.items.get(item_id)
        node.offers[item_id] -= 1
        if not node.offers[item_id]:
            del node.offers[item_id]
            if item and item.is_hollow:
                node.remove(item)
        if size_bytes and item:
            node.news.ready.add(item_id)
            level = logging.DEBUG if node.identity.is_gateway else logging.INFO
            log.log(
                level, "%s: took %s from %s", item.label, format_size(size_bytes), self._peer.name
            )

    def _item_for(self, offer: Offer) -> Item:
        node, now = self._node, self._node.clock.now()
        manifest, source = node.verifier.manifest(offer.item, offer.manifest)
        if node.store.notices.rank(offer.item) >= manifest.attempt:
            self._gossip.tell([offer.item])
            raise RefusedError(Refusal.SETTLED)
        if source.name in node.revoked:
            raise RefusedError("its source is revoked")
        if source.name == node.name:
            raise RefusedError("this node is the source")
        if offer.remaining_s <= 0 and not node.identity.is_gateway:
            raise RefusedError(Refusal.EXPIRED)
        deadline = now + min(offer.remaining_s, manifest.lifetime_s)
        item = node.store.items.get(offer.item)
        offered = Item(offer.item, offer.manifest, source.name, deadline, now)
        if item is None:
            return self._admit(offered)
        if not _same_content(item.manifest, manifest):
            raise NotAuthenticError("its source has signed two different items under one id")
        renewed = manifest.attempt > item.manifest.attempt
        if item.declined or (item.ended and not renewed):
            raise RefusedError((item.declined or item.problem or item.ended)[:200])
        if node.intake:
            node.intake.admit(item)
        if renewed:
            if not limits.bulk_fits(offered, node.store.items.values()):
                raise RefusedError(Refusal.FULL)
            item.renew(offer.manifest, deadline)
            node.news.renewed.add(item.id)
            node.store.save(item)
        elif manifest.attempt == item.manifest.attempt and self._peer.name == item.source:
            item.deadline = deadline  # the source knows best
        return item

    def _admit(self, item: Item) -> Item:
        node = self._node
        if (
            len(node.store.items) >= limits.MAX_ITEMS
            or node.store.counts[item.source] >= limits.MAX_ITEMS_OF_PEER
            or not limits.bulk_fits(item, node.store.items.values())
        ):
            raise RefusedError(Refusal.FULL)
        if node.intake:
            node.intake.admit(item)
        elif node.identity.is_edge:
            item.size_bytes = max(item.layout.size_bytes - TAG_BYTES * item.layout.pieces, 0)
        full = node.room_bytes(for_others=True) <= 0 and not eviction.victims(
            node, item, self._peer.name
        )
        if full or node.share_left_bytes(item.source) <= 0:
            raise RefusedError(Refusal.FULL)
        node.store.add(item)
        return item

    def _answer(self, offer: Offer, item: Item) -> Answer:
        node, layout = self._node, item.layout
        if offer.manifest == item.signed and not node.identity.is_gateway:
            node.hear_of_arrival(item, offer.arrived)
        if item.id in node.collected:
            item.arrived |= node.collected[item.id] & layout.symbols
        self._take_advice(offer, item)
        offered = offer.pieces & layout.symbols
        arrived = self._at_gateway(item) | self._arrived(item, offered)
        # A piece that is about to leave must not be vouched for, or two nodes that offer it to
        # each other would both delete it.
        busy = offered & node.lent_of(item.id)
        missing = stripes.useful(layout, offered - busy, item.held | arrived)
        promised_bytes = self._session.incoming.pending_bytes - layout.bytes_in(offer.pieces)
        room_bytes = node.room_bytes(for_others=True) - promised_bytes
        if room_bytes < layout.bytes_in(missing):
            self._victims[item.id] = eviction.victims(node, item, self._peer.name)
            room_bytes += eviction.freeable_bytes(self._victims[item.id])
        room_bytes = min(room_bytes, node.share_left_bytes(item.source))
        # An edge with little room keeps it for what is not said to be at another gateway.
        first = missing - offer.arrived if node.identity.is_edge else missing
        wanted = layout.fitting(first, room_bytes)
        wanted |= layout.fitting(missing - first, room_bytes - layout.bytes_in(wanted))
        kept = (offered & item.held) - busy
        if kept and self._peer.name not in item.givers:
            credit(item.givers, self._peer.name, 0)
            node.store.save(item)
        refusal = Refusal.FULL if wanted != missing else Refusal.BUSY if busy else ""
        return Answer(item.id, wanted, kept, arrived, refusal)

    def _take_advice(self, offer: Offer, item: Item) -> None:
        """The plan that comes with an offer, and an edge's word on who brought the item."""
        plan, edges = offer.plan or item.plan, item.edges
        if self._peer.is_edge and offer.carriers != edges.get(self._peer.name, {}):
            edges = edges | {self._peer.name: offer.carriers}
        if (plan, edges) != (item.plan, item.edges):
            if not self._node.names.claim(item.id, limits.names_in(plan, *edges.values())):
                plan, edges = item.plan, {name: item.edges.get(name, {}) for name in edges}
            item.plan, item.edges = plan, edges
            self._node.store.save(item)

    def _keep(self, item: Item, number: int, piece: Piece) -> str:
        node = self._node
        source = node.verifier.member(item.signed.certificate)
        if not piece_is_authentic(source, item.id, number, piece.data, piece.signature):
            self._warn_once(f"{item.label}: rejected a piece from {self._peer.name}: bad signature")
            node.count_dropped(Refusal.BAD_SIGNATURE, 1)
            return Refusal.BAD_SIGNATURE
        if item.declined:
            return item.declined
        if number in node.lent_of(item.id):
            return Refusal.BUSY
        if number in item.held or self._arrived(item, PieceSet(1 << number)):
            return _STORED
        if node.share_left_bytes(item.source) < len(piece.data):
            return Refusal.FULL
        if not eviction.make_room(node, self._victims.get(item.id, []), len(piece.data)):
            return Refusal.FULL
        try:
            node.store.write_piece(item, number, piece.signature, piece.data)
        except OSError as error:
            self._warn_once(f"cannot store pieces: {reason(error)}")
            return Refusal.FULL
        now = node.clock.now()
        item.longest_gap_s, item.active_at = max(item.longest_gap_s, now - item.active_at), now
        node.news.arriving.add(item.id)
        item.set_splits(PieceSet(1 << number), piece.splits)
        credit(item.givers, self._peer.name, len(piece.data))
        self._gained[item.id] += len(piece.data)
        self.received_bytes += len(piece.data)
        node.totals["received_bytes"] += len(piece.data)
        return _STORED

    def _arrived(self, item: Item, pieces: PieceSet) -> PieceSet:
        """Those of the pieces that the gateway has, or can compute from what it has."""
        return stripes.redundant(item.layout, pieces, self._at_gateway(item))

    def _at_gateway(self, item: Item) -> PieceSet:
        return item.held | item.arrived if self._node.identity.is_gateway else item.arrived

    def _warn_once(self, message: str) -> None:
        if message not in self._said and len(self._said) < 32:
            self._said.add(message)
            log.warning("%s", message)


def _same_content(one: Manifest, other: Manifest) -> bool:
    return (one.layout, one.envelope) == (other.layout, other.envelope)
