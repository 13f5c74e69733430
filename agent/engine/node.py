"""A node's parts, put together. Each of them is given only those that it needs."""

from agent.config import Config
from agent.engine.clock import Anchor, Clock, MachineClocks
from agent.engine.gossip import Settlement
from agent.engine.healing import Healing
from agent.engine.holdings import Holdings
from agent.engine.receiver import Intake
from agent.engine.statistics import Statistics
from agent.engine.trust import Trust
from agent.problem import Problems
from agent.protocol.messages import Status
from agent.routing.base import Policy
from agent.security.certificates import NotAuthenticError
from agent.security.identity import Identity
from agent.security.signatures import Verifier
from agent.storage.folder import StateFolder
from agent.storage.item import Item
from agent.storage.store import Store


class Node:
    def __init__(
        self,
        folder: StateFolder,
        identity: Identity,
        config: Config,
        policy: Policy,
        machine: MachineClocks,
    ) -> None:
        self.folder, self.identity, self.policy = folder, identity, policy
        self.name = identity.name
        self.intake: Intake | None = None
        self.problems = Problems()
        self.verifier = Verifier(identity.authority)
        self.store = store = Store(folder, identity.is_collector, self._is_authentic)
        anchor = store.fact("clock", Anchor)
        if (store.rebuilt or not anchor) and (latest := store.latest_time()):
            anchor = anchor if anchor and anchor.now >= latest else Anchor(latest)
        self.clock = clock = Clock(machine, anchor, config.clock_speed)
        self.statistics = Statistics(
            store, clock, identity, policy.name, config.link_bits_per_s / 8
        )
        self.holdings = Holdings(store, clock, identity, config, policy, self.statistics.view)
        self.trust = Trust(self.holdings, self.verifier)
        self.settlement = Settlement(self.holdings, self.trust)
        self.healing = Healing(self.holdings, self.verifier, self.problems, folder.damaged)

    @property
    def config(self) -> Config:
        return self.holdings.config

    def recover(self, error: BaseException) -> None:
        """Return to the last commit."""
        store, before = self.store, self.store.openings
        store.recover(error, self.holdings.uploading)
        if store.openings == before:
            self.trust.load()
            return
        # What the index may have lost is still in memory.
        around, graph = self.statistics.neighbourhood, self.statistics.graph
        self.trust.save()
        around.changed.update(around.peers)
        graph.changed.update(graph.reports)
        self.holdings.news.arriving.update(store.items)

    def status(self) -> Status:
        at_gateway = self.statistics.neighbourhood.at_gateway
        return Status(self.policy.name, at_gateway, self.statistics.summary(), self.trust.digest)

    def _is_authentic(self, item: Item) -> bool:
        """A label is read from the end of a file whose content a peer may have chosen."""
        try:
            source = self.verifier.manifest(item.id, item.signed)[1]
        except NotAuthenticError:
            return False
        return item.source == source.name and item.at_source == (source.name == self.name)
