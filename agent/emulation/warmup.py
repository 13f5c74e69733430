"""Giving nodes the statistics that they would have learned before the scenario begins."""

import contextlib
from collections.abc import Callable, Mapping
from functools import partial

from agent.config.settings import Config
from agent.emulation.scenario import Scenario
from agent.engine.clock import Anchor
from agent.engine.statistics import save_learned
from agent.host.state_folder import StateFolder
from agent.simulation.knowledge import Knowledge
from agent.storage.index.database import Index
from agent.traces.trace import TraceContact


def warm_up(scenario: Scenario, folders: Mapping[str, StateFolder]) -> None:
    """Run the contacts before time 0 through each node's own learner, and store the result."""
    knowledge = Knowledge(scenario.gateway, Config.link_bits_per_s / 8, -scenario.warmup_s, True)
    # At one moment ends come before beginnings, except that a volume must begin before it ends.
    events: list[tuple[float, int, Callable[[], None]]] = []
    for link in scenario.links:
        for start_s, end_s, volume_bytes in (w for w in link.windows if w.start_s < 0):
            contact = TraceContact(start_s, min(end_s, 0), *link.ends, volume_bytes)
            end_rank = 0 if volume_bytes is None else 1
            events.append((start_s, 1, partial(knowledge.begin, contact, link.bits_per_s / 8)))
            events.append((contact.end_s, end_rank, partial(knowledge.end, contact)))
    for *_, happen in sorted(events, key=lambda event: event[:2]):
        happen()

    for name, folder in folders.items():
        with contextlib.closing(Index(folder, name == scenario.gateway)) as index:
            save_learned(index, knowledge.learned[name], knowledge.graphs[name])
            index.facts.set("clock", Anchor(scenario.warmup_s))
            index.commit()
