"""Giving nodes the statistics that they would have learned before the scenario begins."""

import contextlib
from collections.abc import Mapping

from agent.daemon.clock import Anchor
from agent.daemon.config import Config
from agent.emulation.scenario import Scenario
from agent.model.graph import Graph, NodeReport
from agent.model.neighbourhood import Neighbourhood
from agent.storage.folder import StateFolder
from agent.storage.store import Store


def warm_up(scenario: Scenario, folders: Mapping[str, StateFolder]) -> None:
    """Run the contacts before time 0 through each node's own learner, and store the result."""
    learned = {name: Neighbourhood(Config.link_bits_per_s / 8) for name in folders}
    graphs = {name: Graph() for name in folders}
    events = [
        (at_s + scenario.warmup_s, begins, link.ends, link.bits_per_s / 8)
        for link in scenario.links
        for window in link.windows
        if window.start_s < 0
        for at_s, begins in ((window.start_s, True), (min(window.end_s, 0), False))
    ]
    for now, begins, (a, b), bytes_per_s in sorted(events):
        if not begins:
            learned[a].end(b, now)
            learned[b].end(a, now)
            continue
        for me, peer in ((a, b), (b, a)):
            learned[me].begin(peer, peer == scenario.gateway, now)
            learned[me].measure(peer, bytes_per_s, 1.0)
        for me, peer in ((a, b), (b, a)):
            if peer == scenario.gateway:
                graphs[peer].update([(me, NodeReport.of(learned[me].summary(now)))])
                graphs[me].update(graphs[peer].reports.items())
            else:
                learned[me].learn_from(peer, learned[peer], now)

    for name, neighbourhood in learned.items():
        with contextlib.closing(Store(folders[name], name == scenario.gateway)) as store:
            store.save_neighbourhood(neighbourhood)
            store.save_graph(graphs[name])
            store.set_fact("clock", Anchor(scenario.warmup_s))
            store.commit()
