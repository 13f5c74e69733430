"""A whole node without its sockets: bytes in, bytes out, one step at a time on one thread.

Every step ends with a commit, and only then is its output released. So a node never says
anything, to a peer or to its user, that a power cut could make untrue.
"""

import logging
import math
import sqlite3
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar, cast

from agent.base import schema
from agent.base.errors import PackmuleError, reason
from agent.engine import lifecycle
from agent.engine.contact.contact import Contact
from agent.engine.contact.taker import Intake
from agent.engine.local_items import News
from agent.engine.node import Node
from agent.engine.time_off import count_time_off
from agent.protocol.documents import Headline
from agent.protocol.framing import ProtocolError
from agent.security.certificates import Member
from agent.storage.recovery.card import CardChangedError

_SHARED_S = 0.1
_CROWD = 16  # with more contacts than this, headlines are announced in batches
_TICK_S = 1.0
_ANNOUNCE_S = 1.0
_STATUS_S = 60.0
# A checkpoint is all that an idle node writes, and it is rare because SD cards wear.
_CHECKPOINT_S = 300.0

Key = TypeVar("Key", bound=Hashable)
T = TypeVar("T")

log = logging.getLogger(__name__)


@dataclass
class Output(Generic[Key]):
    frames: dict[Key, list[bytes]] = field(default_factory=dict)
    # The links to close, each with the reason.
    hang_up: dict[Key, str] = field(default_factory=dict)
    step_again_s: float | None = None
    deliveries_due: bool = False


class Engine(Generic[Key]):
    """Runs a node: it turns what comes in on links into changes to the store and frames to send.

    The caller knows each link by a key of its own choosing. One thread runs the engine, and calls
    every other method through `step`. No output is emitted before its commit. After an unexpected
    failure the node goes back to its last commit, and every contact ends. Contacts also end when
    the card turns read-only, or writable again.
    """

    def __init__(
        self, node: Node, emit: Callable[[Output[Key]], None], intake: Intake | None = None
    ) -> None:
        """`intake` is asked about each item that is bound for this node. An edge has none."""
        self.node, self._intake = node, intake
        self._emit = emit
        self._rounds = lifecycle.TickQueue(node.local)
        self._contacts = cast(dict[Key, Contact], node.contacts)
        self._output: Output[Key] = Output()
        self._situation = False, False, node.statistics.onward()
        self._headlines: list[Headline] = []
        self._announce_at_s = 0.0
        self._conclude_at_s = math.inf
        self._checkpoint_at_s = self._status_at_s = node.clock.running_s()
        node.warn_of_settings()  # only now, since a setting that is refused has stopped the start

    def step(self, action: Callable[[], T], followed: bool = False) -> T:
        """Run an action and all that follows from it. Any failure is raised as PackmuleError.

        If it is `followed` by another step at once, the two may share their commit and output.
        """
        now_s, shared = self.node.clock.running_s, False
        self._conclude_at_s = min(self._conclude_at_s, now_s() + _SHARED_S)
        try:
            try:
                self._follow_card()
                result = action()
                shared = followed and now_s() < self._conclude_at_s
                return result
            except PackmuleError:
                raise  # this is a refusal, made before anything changed
            except Exception as error:
                self._abandon(error)
                raise
            finally:
                if not shared:
                    self._conclude()
        except (OSError, sqlite3.Error, schema.FormatError) as error:
            log.error("cannot use the store in %s: %s", self.node.folder.path, reason(error))
            raise PackmuleError(f"the daemon cannot use its store: {reason(error)}") from error
        except PackmuleError:
            raise
        except Exception as error:
            log.exception("internal error; back to the last commit")
            raise PackmuleError("the daemon met an internal error: see its log") from error
        finally:
            if not shared:
                output, self._output, self._conclude_at_s = self._output, Output(), math.inf
                self._emit(output)

    def connect(self, key: Key, peer: Member) -> None:
        if self.node.trust.shuts_out(peer):
            self._output.hang_up[key] = "it is revoked"
        else:
            self._contacts[key] = Contact(self.node, peer, self._intake)

    def receive(self, key: Key, data: bytes, heard_at_s: float) -> bool:
        """Hand a link's bytes to its contact, and say whether it has more to handle.

        If so, call again with no new data, once the other links have had a turn.
        """
        contact = self._contacts.get(key)
        if contact is None:
            return False
        try:
            return contact.receive(data, self.node.clock.at(heard_at_s))
        except ProtocolError as error:
            log.warning("dropped %s: %s", contact.peer.name, error)
            self.disconnect(key, "protocol error")
            return False

    def disconnect(self, key: Key, why: str, heard_at_s: float | None = None) -> None:
        if contact := self._contacts.pop(key, None):
            if heard_at_s is not None:
                contact.heard(self.node.clock.at(heard_at_s))
            self._output.hang_up[key] = why
            contact.end(why)
            self.node.board.save()
            self.node.statistics.save()

    def tick(self, heard_at_s: Mapping[Key, float] | None = None) -> float:
        """Do the periodic work. Call this about once a second, with each link's latest heartbeat.

        As a duty does, it returns the seconds until more is due. An idle node only tidies up, which
        can wait until something next happens to it.
        """
        node, now_s = self.node, self.node.clock.running_s()
        count_time_off(node.local)
        node.index.keep_reserve()
        lifecycle.expire(node.local, items := self._rounds.take())
        healing_in_s = node.healing.tend()
        node.local.news.ready |= node.local.ration.tend()
        has_more = len(items) < len(node.store.items)
        for key, contact in self._contacts.items():
            if heard_at_s and key in heard_at_s:
                contact.heard(node.clock.at(heard_at_s[key]))
            contact.tend()
        node.reporter.tend(in_contact=bool(self._contacts))
        if not self._contacts:  # a node in contact soon writes anyway
            node.problem_memory.tend()
        node.statistics.changed()
        lifecycle.renew_overdue(node.local, items)
        if node.index.rebuilt:
            node.settlement.catch_up(items)
        if now_s - self._checkpoint_at_s >= _CHECKPOINT_S:
            self._checkpoint_at_s = now_s
            self.checkpoint()
        if now_s - self._status_at_s >= _STATUS_S:
            self._status_at_s = now_s
            for contact in self._contacts.values():
                contact.send_status(review=False)
        return _TICK_S if self._contacts or has_more else healing_in_s

    def checkpoint(self) -> None:
        """Store what is known of the contacts that are still open."""
        for contact in self._contacts.values():
            contact.write_log()
        self.node.local.vitals.save()
        self.node.board.save()
        self.node.statistics.save()

    def stop(self) -> None:
        for key in list(self._contacts):
            self.disconnect(key, "this node is stopping")
        self.node.local.vitals.save()
        self.node.statistics.save()

    def _follow_card(self) -> None:
        """This comes before the action, so that a visit does not fail to find out."""
        index = self.node.index
        if index.card.has_changed(index.db, self.node.clock.running_s()):
            self._abandon(CardChangedError())

    def _conclude(self) -> None:
        try:
            self._advance()
            if self.node.store.dirty:
                self.node.problem_memory.save()
                # No stored time may lie ahead of the stored clock.
                self.node.index.facts.set("clock", self.node.clock.anchor())
                self.node.store.commit()
        except Exception as error:
            self._abandon(error)
            raise
        for key, contact in self._contacts.items():
            if frames := contact.session.take_output():
                self._output.frames[key] = frames

    def _advance(self) -> None:
        node = self.node
        has_new_card = node.learner and node.learner.catch_up()
        if node.local.news.revoked or has_new_card:
            self._shut_out(node.local.news.revoked)
        if node.local.news.gone and self._contacts and not node.store.counts[node.name]:
            # The node's queue is empty, so report that at once: the contact may be short.
            node.reporter.tend(in_contact=True)
        if (node.local.news.reconfigured or node.local.news.recounted) and self._contacts:
            node.reporter.review()  # the same ferry can then take news of the change back
        news, node.local.news = node.local.news, News()
        # This is done here, however the contact that brought the last piece has ended.
        if self._intake:
            for item in filter(None, map(node.store.items.get, news.arriving)):
                if node.local.is_destination(item):
                    self._output.deliveries_due |= self._intake.gained(item)
        news.headlines = self._due_headlines(news.headlines)
        situation = *node.statistics.situation(), node.statistics.onward()
        moved, self._situation = self._situation != situation, situation
        waits = []
        for contact in self._contacts.values():
            if moved or news.reconfigured:
                contact.send_status(review=True)
            contact.hear(news)
            if (wait_s := contact.advance()) is not None:
                waits.append(wait_s)
        self._output.step_again_s = min(waits, default=None)
        is_offering = any(contact.session.outgoing.transfers for contact in self._contacts.values())
        is_way_open = is_offering or any(node.statistics.situation())
        sent_bytes = node.local.tallies.totals["sent_bytes"]
        node.local.standstill.observe(node.clock.running_s(), is_way_open, sent_bytes)

    def _shut_out(self, revoked: Iterable[str]) -> None:
        node = self.node
        for key in [key for key, c in self._contacts.items() if node.trust.shuts_out(c.peer)]:
            self.disconnect(key, "it is revoked")
        for name in (*revoked, *node.board.forget_revoked()):
            if node.devices:
                node.devices.keep_last_contact(name)
            node.statistics.forget(name)
        node.recipients.readdress()
        node.board.save()
        node.statistics.changed()
        node.statistics.save()

    def _due_headlines(self, new: list[Headline]) -> list[Headline]:
        """Return the headlines to announce now.

        A crowd is told in batches, or each delivery would cost three messages a peer.
        """
        self._headlines += new
        now_s = self.node.clock.running_s()
        if not self._headlines or (len(self._contacts) > _CROWD and now_s < self._announce_at_s):
            return []
        due, self._headlines, self._announce_at_s = self._headlines, [], now_s + _ANNOUNCE_S
        return due

    def _abandon(self, error: Exception) -> None:
        """Forget a failed step. Sessions cannot be wound back, so they end and start anew."""
        contacts = self._contacts.copy()
        self._contacts.clear()
        self._output.hang_up |= dict.fromkeys(contacts, "this node had a fault")
        try:
            self.node.recover(error)
        finally:
            for contact in contacts.values():
                contact.end("this node had a fault")
