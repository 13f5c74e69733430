"""One contact: an authenticated session with a peer, from greeting to goodbye."""

import logging

from agent.base.report_types import ContactReport
from agent.base.units import format_duration, format_size
from agent.engine.contact.backhaul import Backhaul
from agent.engine.contact.inventory import Inventories
from agent.engine.contact.postings import BulletinExchange
from agent.engine.contact.progress import ContactProgress
from agent.engine.contact.receiver import Receiver
from agent.engine.contact.sender import Sender
from agent.engine.contact.taker import Intake, ItemTaker
from agent.engine.gossip.notices import Gossip
from agent.engine.local_items import News
from agent.engine.node import Node
from agent.model.graph import NodeReport
from agent.protocol import messages
from agent.protocol.messages import Message, Status
from agent.protocol.session import Session
from agent.routing.base import NodeView
from agent.security.certificates import Member

# One peer's input gets this much of a step, and then the other peers have their turns.
_TURN_S = 0.05
_TURN_OUTPUT_BYTES = 1 << 20

log = logging.getLogger(__name__)


class Contact:
    """One session with an authenticated peer, and the parts that do the talking in it.

    It hands each message to the part that it is for, and passes the node's news on to them. The
    contact counts as begun only once the peer's first `Status` has come, and nothing is offered
    before the peer's inventory. It has no socket: its output waits in `session` for the engine to
    take. Only the engine's thread may touch it.
    """

    def __init__(self, node: Node, peer: Member, intake: Intake | None) -> None:
        self._node = node
        self.peer = peer
        self.session = session = Session()
        local, me = node.local, node.identity
        self._statistics = node.statistics
        self._peer_view: NodeView | None = None
        self._gossip = gossip = Gossip(node.settlement, session, peer.name)
        self._taker = ItemTaker(node.settlement, intake, peer, gossip.correct)
        self._receiver, taking = Receiver(local, self._taker, session), self._taker.acceptance
        self._sender = Sender(local, node.healing, session, peer, self._view_of_peer, taking)
        self._offers = self._sender.offers
        self._inventories = Inventories(local, session, gossip, self._offers.queue, peer)
        self._exchange = BulletinExchange(local, node.bulletins, session, peer)
        self._progress = ContactProgress(local, session, peer, self._sender, self._taker)
        paired = (me.is_edge and peer.is_collector) or (me.is_collector and peer.is_edge)
        self._backhaul = Backhaul(local, node.statistics, session, peer) if paired else None
        self._began_at: float | None = None
        self._heard_at = node.clock.now()
        self._log_entry = 0
        self._told_revocations = False
        self._greet()

    def receive(self, data: bytes, heard_at: float) -> bool:
        """Handle the peer's bytes, and say whether the contact's turn ran out.

        If it did, the caller must call again, with no new data.
        """
        self.heard(heard_at)
        node, cut_short = self._node, False
        until_s, is_tight = node.clock.running_s() + _TURN_S, node.room.is_tight()
        if self._gossip.is_behind and not data:
            self._gossip.go_on()
            return True
        for message in self.session.receive(data):
            self._handle(message)
            has_written = (is_tight and node.store.dirty) or self._gossip.is_behind
            has_spoken = self.session.output_bytes > _TURN_OUTPUT_BYTES
            if cut_short := has_written or has_spoken or node.clock.running_s() > until_s:
                break
        self._receiver.acknowledge()
        return cut_short

    def heard(self, at: float) -> None:
        self._heard_at = max(at, self._heard_at)

    def hear(self, news: News) -> None:
        self._gossip.announce(news.headlines)
        for item_id in news.gone:
            self._sender.forget(item_id)
        if self.peer.is_gateway:
            self._gossip.ask(news.awaited)
        for item_id in news.renewed:
            self._offers.queue.renewed(item_id)
        if news.revoked:
            self.session.send(messages.Revocations(news.revoked))
        if self._backhaul:
            self._backhaul.hear(news)
        self._exchange.hear(news.posted)
        at_gateway = self._peer_view is not None and self._peer_view.at_gateway
        onward = self._offers.passes_on_at_once(at_gateway)
        for item_id in news.ready | news.arriving if onward else news.ready:
            self._offers.consider(item_id)

    def send_status(self, review: bool) -> None:
        self.session.send(self._node.status())
        if review and self._inventories.informed and not self.peer.is_gateway:
            self._offers.review()

    def advance(self) -> float | None:
        """Send what is due now. Returns the real seconds until there is more to do, if known."""
        self.session.observe(self._node.clock.running_s())
        waits = (
            self._sender.advance() if self._inventories.informed else None,
            self._inventories.advance(),
            self._exchange.advance(),
            self._backhaul.advance() if self._backhaul else None,
        )
        return min((wait_s for wait_s in waits if wait_s is not None), default=None)

    def tend(self) -> None:
        """Bring the statistics and the progress up to date. Call this about once a second."""
        self._update_statistics()
        if self._began_at is not None:
            self._progress.tend(self._talking)

    def report(self) -> ContactReport:
        return self._progress.report(self._talking)

    @property
    def is_busy(self) -> bool:
        return self._progress.is_busy(self._talking)

    def _update_statistics(self) -> None:
        if self._began_at is None:
            return
        neighbourhood = self._statistics.neighbourhood
        neighbourhood.extend(self.peer.name, self._heard_at)
        moved_bytes, moving_s = self.session.take_measurement()
        if moving_s > 0:
            neighbourhood.measure(self.peer.name, moved_bytes, moving_s * self._node.clock.speed)
        self._statistics.changed()

    def write_log(self) -> None:
        if self._began_at is not None:
            self._node.index.contacts.extend(self._log_entry, self._heard_at)

    def end(self, why: str) -> None:
        """End the contact as of when the peer was last heard, not when its absence was noticed."""
        self._sender.stop()
        self._taker.stop()
        if self._began_at is None:
            log.debug("no session with %s: %s", self.peer.name, why)
            return
        self._update_statistics()
        self.write_log()
        self._statistics.neighbourhood.end(self.peer.name, self._heard_at)
        self._node.local.news.met.add(self.peer.name)
        if self._backhaul:
            self._backhaul.end(self._heard_at)
        gave, took = format_size(self._sender.sent_bytes), format_size(self._taker.received_bytes)
        name, lasted = self.peer.name, format_duration(self._heard_at - self._began_at)
        log.info("parted from %s after %s (%s): gave %s, took %s", name, lasted, why, gave, took)

    @property
    def _talking(self) -> bool:
        return self._inventories.busy or self._exchange.busy

    def _view_of_peer(self) -> NodeView:
        assert self._peer_view is not None
        return self._peer_view

    def _greet(self) -> None:
        node = self._node
        node.recipients.catch_up(node.folder)
        self.session.send(node.status())
        self._offers.review()
        self._inventories.greet()
        node.reporter.for_greeting()
        self._exchange.greet()
        if self._backhaul:
            self._backhaul.greet()
        is_for_edge = node.identity.is_collector and self.peer.is_edge
        self._gossip.announce(node.settlement.recent(is_for_edge))
        if self.peer.is_gateway:
            self._gossip.ask([i for i in node.settlement.awaited if i not in node.store.items])

    def _handle(self, message: Message) -> None:
        if self._exchange.handle(message) or (self._backhaul and self._backhaul.handle(message)):
            return
        match message:
            case messages.Piece():
                self._receiver.on_piece(message)
            case messages.Ack():
                self._sender.on_ack(message)
            case messages.Offer():
                self._receiver.on_offer(message)
            case messages.Answer():
                self._sender.on_answer(message)
            case messages.Done():
                self._taker.close(message.item)
            case messages.Status():
                self._on_status(message)
            case messages.Inventory():
                self._inventories.hear(message)
            case messages.Remaining():
                self._progress.theirs = message
            case messages.Headlines():
                self._gossip.on_headlines(message)
            case messages.Ask():
                self._gossip.tell(message.items)
            case messages.Notices():
                self._gossip.on_notices(message)
            case messages.Revocations():
                self._node.trust.revoke(message.signatures)
            case messages.AskGraph() if self._node.identity.is_gateway:
                for part in messages.Graph.parts(self._statistics.graph.unlike(message.versions)):
                    self.session.send(part)
            case messages.Graph() if self.peer.is_gateway and not self._node.identity.is_gateway:
                self._statistics.graph.update(message.reports.items())
                self._statistics.changed()

    def _on_status(self, status: Status) -> None:
        node, peer = self._node, self.peer
        # Only now is it certain that the peer accepted us: a TLS 1.3 client is told afterwards.
        first = self._began_at is None
        if first:
            self._began_at = self._heard_at
            self._statistics.neighbourhood.begin(peer.name, peer.is_gateway, self._heard_at)
            self._log_entry = node.index.contacts.begin(peer.name, self._heard_at)
            node.local.news.met.add(peer.name)
            node.local.tallies.totals["contacts"] += 1
            log.info("met %s%s", peer.name, " (a gateway)" if peer.is_gateway else "")
        node.local.note_expands(status.collector_expands, hearsay=not peer.is_collector)
        self._statistics.neighbourhood.learn(peer.name, status.summary, node.clock.now())
        if node.identity.is_gateway and not peer.is_gateway:
            self._statistics.graph.update([(peer.name, NodeReport.of(status.summary))])
            node.local.news.graph_changed = True
        elif peer.is_gateway and node.policy.needs_graph:
            self.session.send(messages.AskGraph(self._statistics.graph.versions()))
        self._statistics.changed()
        if first:
            self._statistics.save()
        lacks_some = node.trust.revoked and status.revoked != node.trust.digest
        if lacks_some and not self._told_revocations:
            self._told_revocations = True
            self.session.send(messages.Revocations(node.trust.revoked))
        before, self._peer_view = self._peer_view, status.view(peer.name)
        if before and not peer.is_gateway:
            moved = before.situation != self._peer_view.situation
            self._offers.review(afresh=moved and not node.identity.is_gateway)
