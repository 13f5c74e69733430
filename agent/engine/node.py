"""A node's parts, put together. Each of them is given only those that it needs."""

from collections.abc import Callable
from typing import Any, Protocol

from agent.base.report_types import ContactReport
from agent.config import effects
from agent.config.settings import Config, Settings
from agent.engine.clock import Anchor, Clock
from agent.engine.duty import Host
from agent.engine.gossip.bulletins import BulletinIntake, BulletinStore
from agent.engine.gossip.calendar import Calendar
from agent.engine.gossip.devices import DeviceLog
from agent.engine.gossip.health import HealthReporter
from agent.engine.gossip.members import MemberLearner
from agent.engine.gossip.notices import Settlement
from agent.engine.gossip.settings import RemoteSettings
from agent.engine.healing import Healing
from agent.engine.local_items import LocalItems
from agent.engine.problem_memory import ProblemMemory
from agent.engine.recipients import Recipients
from agent.engine.statistics import Statistics
from agent.engine.trust import Trust
from agent.host.state_folder import StateFolder
from agent.members.enrolment import load_fleet_keys
from agent.members.roster import Roster
from agent.protocol.bulletins import CALENDAR, HEALTH, SETTINGS
from agent.protocol.messages import Status
from agent.routing.base import Policy
from agent.security.certificates import NotAuthenticError
from agent.security.identity import Identity
from agent.security.signatures import Verifier
from agent.storage.item import Item
from agent.storage.store import Store


class OpenContact(Protocol):
    def report(self) -> ContactReport: ...
    @property
    def is_busy(self) -> bool: ...


class Node:
    """All the parts of one device or gateway but its sockets, threads and folders of users' files.

    It only puts the parts together: each is whole when made, and none is given the node itself.
    Once an engine runs it, only the engine's thread may touch its parts.
    """

    def __init__(
        self,
        folder: StateFolder,
        identity: Identity,
        config: Config,
        policy: Policy,
        machine: Host,
        on_settings: Callable[[Config], object] = lambda _: None,
    ) -> None:
        """`on_settings` is told whenever the collector has changed this node's settings."""
        self.folder, self.machine = folder, machine
        self.identity, self.name = identity, identity.name
        self.verifier = verifier = Verifier(identity.authority)
        fleet_key = load_fleet_keys(folder, identity).sealing if identity.is_collector else None
        self.fleet_key = fleet_key
        self.store = Store(folder, identity.is_collector, self._is_authentic, machine.overlapped)
        self.index, self.settings = self.store.index, Settings(config)
        self.clock = clock = Clock(machine, _anchor(self.store), config.clock_speed)
        rate = config.link_bits_per_s / 8
        self.statistics = known = Statistics(self.index, clock, identity, policy.name, rate)
        self.local = items = LocalItems(self.store, clock, identity, self.settings, policy, known)
        self.room, self.problems = items.room, items.problems
        self.trust = trust = Trust(items, verifier)
        self.settlement = Settlement(items, trust)
        self.healing = Healing(items, verifier, folder.damaged)
        self.board = board = BulletinStore(items, trust)
        roster = Roster(folder.invited, verifier.member, lambda: trust.revoked)
        self.recipients = Recipients(self.settlement, board, roster)
        self.problem_memory = ProblemMemory(items)
        self._own_config = config
        self.problems.note("card", self.index.card.problem)
        calendar = Calendar(items, board)
        self.reporter = HealthReporter(items, board, self.problem_memory, calendar)
        self.devices = DeviceLog(items, board, fleet_key) if fleet_key else None
        self.learner = self.devices and MemberLearner(items, trust, folder, roster, self.devices)
        settings = RemoteSettings(items, board, on_settings)
        readers = {HEALTH: (self.devices or self.reporter).read, SETTINGS: settings.read}
        readers[CALENDAR] = calendar.read
        self.bulletins = BulletinIntake(items, trust, board, readers)
        # The open contacts by link, which the engine opens and closes.
        self.contacts: dict[Any, OpenContact] = {}

    @property
    def policy(self) -> Policy:
        return self.local.policy

    @property
    def config(self) -> Config:
        return self.local.config

    def contact_reports(self) -> list[ContactReport]:
        return [contact.report() for contact in self.contacts.values()]

    def recover(self, error: BaseException) -> None:
        """Return to the last commit."""
        was_reopened = self.store.recover(error, self.room.reserved)
        self.board.doubt_saved()
        self.problem_memory.doubt_saved()
        self.problems.note("card", self.index.card.problem)
        self.reporter.recover()
        if not was_reopened:
            self.trust.load()
            return
        # What the index may have lost is still in memory.
        around, graph = self.statistics.neighbourhood, self.statistics.graph
        self.trust.save()
        around.changed.update(around.peers)
        graph.changed.update(graph.reports)
        self.local.news.arriving.update(self.store.items)

    def status(self) -> Status:
        at_gateway = self.statistics.neighbourhood.at_gateway
        summary = self.statistics.summary()
        expands = self.identity.is_collector or self.index.collector_expands
        abilities = True, bool(expands), expands is None
        return Status(self.policy.name, at_gateway, summary, self.trust.digest, *abilities)

    def warn_of_settings(self) -> None:
        """Only the node's own settings count: the collector may send one to a whole mixed fleet."""
        role = effects.Role(self.identity.is_gateway, self.identity.is_edge)
        found = effects.without_effect(self._own_config, role)
        for key in effects.NEEDS:
            self.problems.note(f"setting {key}", found.get(key))

    def _is_authentic(self, item: Item) -> bool:
        """Check an item that is known only by its label.

        A label is read from the end of a file whose content a peer may have chosen.
        """
        try:
            source = self.verifier.manifest(item.id, item.signed)[1]
        except NotAuthenticError:
            return False
        return item.source == source.name and item.at_source == (source.name == self.name)


def _anchor(store: Store) -> Anchor | None:
    """Return the clock's stored anchor, or a later one if a rebuilt index holds later times."""
    index, anchor = store.index, store.index.facts.get("clock", Anchor)
    if (index.rebuilt or not anchor) and (latest := index.latest_time(store.items.values())):
        return anchor if anchor and anchor.now >= latest else Anchor(latest)
    return anchor
