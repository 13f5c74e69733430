"""The paper's synthetic networks (section VII-A): weighted LFR graphs with drawn contact patterns.

networkx has only the unweighted benchmark, and it fails to converge at the paper's degrees.
Sizes and times are in the paper's own units.
"""

import collections
import itertools
import random
from typing import NamedTuple

import numpy as np

from agent.model.hop import Hop, Path
from agent.model.neighbourhood import GATEWAYS
from agent.routing.allocation import Allocation, Network

NODES = 100
MIXING = 0.3  # μt and μw: the share of a node's edges, and of its weight, outside its community
WEIGHT_EXPONENT = 2  # ξ: a node's total weight is its degree to this power
BETAS = (2.0, 3.0)
GATEWAY_ALPHAS = (3.0, 4.0)

# The paper leaves these to the benchmark, whose defaults they are.
_DEGREE_EXPONENT = 2
_COMMUNITY_EXPONENT = 1

Edge = tuple[int, int]


class Setting(NamedTuple):
    """The parameters of a synthetic network that the paper's experiments vary."""

    degree: int = 10
    max_degree: int = 15
    alphas: tuple[float, float] = (6, 10)
    gateway_rates: tuple[float, float] = (0.001, 0.01)

    def __str__(self) -> str:
        alphas, rates = (f"[{a:g}, {b:g}]" for a, b in (self.alphas, self.gateway_rates))
        return f"d = {self.degree}, dm = {self.max_degree}, α = {alphas}, λ′ = {rates}"


def make_network(setting: Setting, seed: int) -> Network:
    """Nodes are named by number. A pair's contact rate is one over its edge's weight."""
    chance = random.Random(seed)
    weights, _ = weighted_lfr(setting.degree, setting.max_degree, chance)

    def hop(rate: float, alphas: tuple[float, float]) -> Hop:
        return Hop(rate, chance.uniform(*alphas), chance.uniform(*BETAS))

    between = [(str(a), str(b), hop(1 / w, setting.alphas)) for (a, b), w in weights.items()]
    uplinks = [
        (str(node), GATEWAYS, hop(chance.uniform(*setting.gateway_rates), GATEWAY_ALPHAS))
        for node in range(NODES)
    ]
    return Network(between + uplinks)


def weighted_lfr(
    degree: int, max_degree: int, chance: random.Random
) -> tuple[dict[Edge, float], list[int]]:
    """Edge weights and each node's community (Lancichinetti and Fortunato, 2009)."""
    degrees = _degrees(degree, max_degree, chance)
    inner = [int((1 - MIXING) * count + chance.random()) for count in degrees]
    communities = _communities(max(inner) + 1, 3 * max_degree, chance)
    edges: dict[Edge, None] = {}
    for community in set(communities):
        members = [n for n in range(NODES) if communities[n] == community]
        _wire([n for n in members for _ in range(inner[n])], edges, list(range(NODES)), chance)
    outer = [n for n in range(NODES) for _ in range(degrees[n] - inner[n])]
    _wire(outer, edges, communities, chance)
    return _weights(list(edges), communities), communities


def _degrees(mean: int, most: int, chance: random.Random) -> list[int]:
    """A power law, whose lower end is placed so as to give the mean."""
    draws = [chance.random() for _ in range(NODES)]

    def drawn(least: float) -> list[int]:
        power = 1 - _DEGREE_EXPONENT
        span = most**power - least**power
        return [round((least**power + u * span) ** (1 / power)) for u in draws]

    candidates = map(drawn, np.linspace(1, mean, 400).tolist())
    return min(candidates, key=lambda degrees: abs(sum(degrees) - mean * NODES))


def _communities(smallest: int, largest: int, chance: random.Random) -> list[int]:
    sizes = range(smallest, largest + 1)
    labels: list[int] = []
    for label in itertools.count():
        (size,) = chance.choices(sizes, [each**-_COMMUNITY_EXPONENT for each in sizes])
        left = NODES - len(labels)
        labels += [label] * (size if left - size >= smallest else left)
        if len(labels) == NODES:
            break
    return labels


def _wire(
    stubs: list[int], edges: dict[Edge, None], groups: list[int], chance: random.Random
) -> None:
    """Pair off edge ends at random, never within a group and never twice."""
    while len(stubs) > 1:
        counts = collections.Counter(stubs)
        a = max(counts, key=counts.__getitem__)  # the neediest first, or it is left with itself
        stubs.remove(a)
        free = [b for b in stubs if groups[b] != groups[a] and (min(a, b), max(a, b)) not in edges]
        if free:
            stubs.remove(b := chance.choice(free))
            edges[min(a, b), max(a, b)] = None


def _weights(edges: list[Edge], communities: list[int]) -> dict[Edge, float]:
    """Fit weights to each node's total, and to the share of it outside its community."""
    ends = np.array(edges)
    crossing = np.array([communities[a] != communities[b] for a, b in edges])
    strengths = np.bincount(ends.ravel(), minlength=NODES) ** WEIGHT_EXPONENT
    wanted = np.concatenate([strengths * (1 - MIXING), strengths * MIXING])
    slots = ends + NODES * crossing[:, None]
    weights = np.ones(len(edges))
    for _ in range(20):
        totals = np.bincount(slots.ravel(), np.repeat(weights, 2), 2 * NODES)
        weights *= np.sqrt((wanted[slots] / totals[slots]).prod(axis=1))
    return dict(zip(edges, weights.tolist(), strict=True))


def simulated_probability(
    network: Network, source: str, allocation: Allocation, deadline: float, runs: int, seed: int
) -> float:
    """Draw contacts and their volumes, and count the runs in which every share is in time."""
    chance = np.random.default_rng(seed)
    in_time = np.full(runs, bool(allocation.shares))
    for route, size in allocation.shares.items():
        in_time &= _delays(network.path(source, route), size, runs, chance) <= deadline
    return float(in_time.mean())


def _delays(path: Path, size: float, runs: int, chance: np.random.Generator) -> np.ndarray:
    delays = np.zeros(runs)
    for hop in path:
        shape = runs, int(size / hop.beta_bytes) + 1
        moved = (hop.beta_bytes * (1 + chance.pareto(hop.alpha, shape))).cumsum(axis=1)
        times = chance.exponential(1 / hop.rate_per_s, shape).cumsum(axis=1)
        delays += times[np.arange(runs), (moved < size).sum(axis=1)]
    return delays
