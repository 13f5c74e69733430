"""A node's parts, put together. Each of them is given only those that it needs."""

import logging
from collections.abc import Callable
from typing import Protocol

from agent.base import schema
from agent.base.problems import Problems
from agent.base.report_types import ContactReport
from agent.config import keys
from agent.config.settings import Config
from agent.engine.clock import Anchor, Clock, MachineClocks
from agent.engine.contact.receiver import Intake
from agent.engine.crates import Crates
from agent.engine.gossip.bulletins import Board, Entry
from agent.engine.gossip.health import Reporter
from agent.engine.gossip.notices import Settlement
from agent.engine.healing import Healing
from agent.engine.holdings import Holdings
from agent.engine.statistics import Statistics
from agent.engine.trust import Trust
from agent.host.state_folder import StateFolder
from agent.host.workers import Overlapped
from agent.members.roster import Roster
from agent.protocol.bulletins import HEALTH, SETTINGS, Bulletin, Change
from agent.protocol.messages import Status
from agent.routing.base import Policy
from agent.routing.registry import make_policy
from agent.security.certificates import Member, NotAuthenticError
from agent.security.identity import Identity
from agent.security.signatures import Verifier
from agent.storage.item import Item
from agent.storage.store import Store

log = logging.getLogger(__name__)


class Host(MachineClocks, Protocol):
    """What a node needs of the computer that it runs on, beside its disks."""

    def processor_s(self) -> float:
        """The processor time that the calling thread has used."""

    @property
    def overlapped(self) -> Overlapped: ...


class Node:
    def __init__(
        self,
        folder: StateFolder,
        identity: Identity,
        config: Config,
        policy: Policy,
        machine: Host,
    ) -> None:
        self.folder, self.identity, self._own_config = folder, identity, config
        self.name = identity.name
        self.intake: Intake | None = None
        self.problems = Problems()
        self.verifier = Verifier(identity.authority)
        self.overlapped, self.processor_s = machine.overlapped, machine.processor_s
        self.store = store = Store(
            folder, identity.is_collector, self._is_authentic, self.overlapped
        )
        anchor = store.fact("clock", Anchor)
        if (store.rebuilt or not anchor) and (latest := store.latest_time()):
            anchor = anchor if anchor and anchor.now >= latest else Anchor(latest)
        self.clock = clock = Clock(machine, anchor, config.clock_speed)
        self.statistics = Statistics(
            store, clock, identity, policy.name, config.link_bits_per_s / 8
        )
        known = self.statistics
        self.holdings = Holdings(store, clock, identity, config, policy, known.view, known.presence)
        self.trust = Trust(self.holdings, self.verifier)
        self.settlement = Settlement(self.holdings, self.trust)
        self.healing = Healing(self.holdings, self.verifier, self.problems, folder.damaged)
        self.crates = Crates(self.holdings, self.healing, self.statistics)
        self.board = board = Board(self.holdings, self.trust)
        self.roster = Roster(folder.invited, self.verifier.member)
        self.reporter = Reporter(self.holdings, board, self.problems)
        self.refused_settings: dict[str, str] = {}
        self.reconfigured: Callable[[], object] = lambda: None  # for the process around it
        self.contacts: Callable[[], list[ContactReport]] = list  # the engine supplies it
        board.readers[SETTINGS] = self._read_settings
        if entry := board.entries.get(board.own_settings):
            self._read_settings(entry, schema.unpack(Bulletin, entry.document.body))

    @property
    def policy(self) -> Policy:
        return self.holdings.policy

    @property
    def config(self) -> Config:
        return self.holdings.config

    def recover(self, error: BaseException) -> None:
        """Return to the last commit."""
        store, before = self.store, self.store.openings
        store.recover(error, self.holdings.uploading)
        self.board.doubt_saved()
        self.reporter.recover()
        if store.openings == before:
            self.trust.load()
            return
        # What the index may have lost is still in memory.
        around, graph = self.statistics.neighbourhood, self.statistics.graph
        self.trust.save()
        around.changed.update(around.peers)
        graph.changed.update(graph.reports)
        self.holdings.news.arriving.update(store.items)

    def members(self) -> dict[str, Member]:
        """At the collector: all that it has invited, or has had a report from."""
        reports = (e.document for s, e in self.board.entries.items() if s.topic == HEALTH)
        signers = (self.verifier.member(document.certificate) for document in reports)
        return {member.name: member for member in (*self.roster.members(), *signers)}

    def status(self) -> Status:
        at_gateway = self.statistics.neighbourhood.at_gateway
        summary = self.statistics.summary()
        expands = self.identity.is_collector or bool(self.store.collector_expands)
        return Status(self.policy.name, at_gateway, summary, self.trust.digest, True, expands)

    def _read_settings(self, entry: Entry, bulletin: Bulletin) -> None:
        try:
            changes = bulletin.changes()
        except schema.FormatError as error:
            raise NotAuthenticError(f"the settings are malformed: {error}") from None
        if entry.subject != self.board.own_settings:
            return
        # A collector that was restored from a backup has forgotten some of its changes.
        known = self.store.fact("settings", dict[str, Change]) or {}
        changes = known | {
            k: c for k, c in changes.items() if k not in known or c.serial > known[k].serial
        }
        if changes != known:
            self.store.set_fact("settings", changes)
        old, values = self.config, {key: change.value for key, change in changes.items()}
        new, self.refused_settings = keys.overlay(self._own_config, values)
        self.holdings.config = new
        if (new.policy, new.order) != (old.policy, old.order):
            self.holdings.policy = make_policy(new.policy, new.order)
            self.statistics.policy = new.policy
            self.statistics.changed()
        self.holdings.news.reconfigured = True
        self.reconfigured()
        said = (f"{key} = {value}" for key, value in values.items() if value)
        log.info("settings from the gateway: %s", ", ".join(said) or "none")
        for why in self.refused_settings.values():
            log.warning("refused a setting from the gateway: %s", why)

    def _is_authentic(self, item: Item) -> bool:
        """A label is read from the end of a file whose content a peer may have chosen."""
        try:
            source = self.verifier.manifest(item.id, item.signed)[1]
        except NotAuthenticError:
            return False
        return item.source == source.name and item.at_source == (source.name == self.name)
