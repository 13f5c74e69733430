"""The paper's experiments on synthetic networks (section VII-A), as numbers."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.model import paper
from agent.model.hop import Hop
from agent.model.neighbourhood import GATEWAYS
from agent.model.waiting import Floats
from agent.routing.allocation import Allocation, Allocator
from agent.studies import parallel, synthetic
from agent.studies.optimal import optimal
from agent.studies.synthetic import Setting

BASE = Setting()
CONTOUR_SETTINGS = tuple(
    Setting(degree, max_degree, alphas, rates)
    for degree, max_degree in ((10, 15), (5, 8))
    for alphas, rates in (((6, 10), (0.001, 0.01)), ((6, 10), (0.01, 0.1)), ((3, 4), (0.001, 0.01)))
)
SIZE, DEADLINE = 20.0, 400.0  # each is held here while the other varies
OPTIMAL_SIZE = 10.0
OPTIMAL_HOPS = 3
RUNS = 500
MIN_GAIN = 0.001  # less is not counted as a reason to offload
CURVES = tuple(
    f"{who} {how}"
    for who in ("Individual", "Cooperative")
    for how in ("simulated", "estimated", "estimated (paper's approximations)")
)

Point = tuple[float, float]  # size and deadline


class Effort(NamedTuple):
    """How many nodes, sizes and deadlines the experiments cover."""

    nodes: int
    contour_nodes: int
    optimal_nodes: int
    optimal_steps: int
    sizes: tuple[float, ...]
    deadlines: tuple[float, ...]
    contour_sizes: tuple[float, ...]
    contour_deadlines: tuple[float, ...]


QUICK = Effort(
    40, 12, 2, 20, (2, 5, 10, 20, 40, 60), (50, 200, 400, 700, 1000),
    (2, 10, 25, 50, 100), (20, 150, 400, 700, 1000),
)  # fmt: skip
FULL = Effort(
    100, 100, 10, 40, (2, 5, 10, 15, 20, 30, 40, 60), (20, 100, 200, 300, 400, 600, 800, 1000),
    (2, 5, 10, 20, 35, 50, 75, 100), (20, 60, 120, 250, 400, 600, 800, 1000),
)  # fmt: skip


@dataclass(frozen=True)
class Findings:
    """The numbers that the experiments on synthetic networks gave."""

    effort: Effort
    curves: dict[Point, Floats]  # one value for each of CURVES, averaged over nodes
    against_optimal: dict[Point, Floats]  # heuristic and optimal, averaged over nodes
    offloaded: dict[Setting, Floats]  # 0 or 1, by node, size and deadline
    uplinks: list[Hop]  # the gateway hops of the nodes in `offloaded[BASE]`

    @property
    def gaps(self) -> Floats:
        """Each node's mean time between gateway contacts, in the order of `uplinks`."""
        return np.array([1 / hop.rate_per_s for hop in self.uplinks])

    @property
    def volumes(self) -> Floats:
        """What each node's gateway contact moves on average, which stands for its length."""
        return np.array([hop.alpha * hop.beta_bytes / (hop.alpha - 1) for hop in self.uplinks])


def run(effort: Effort, seed: int, workers: int, progress: parallel.Progress) -> Findings:
    def points(size: float, sizes: tuple[float, ...]) -> list[Point]:
        both = [(s, DEADLINE) for s in sizes] + [(size, t) for t in effort.deadlines]
        return list(dict.fromkeys(both))

    curve_points = points(SIZE, effort.sizes)
    optimal_points = points(OPTIMAL_SIZE, tuple(size for size in effort.sizes if size <= 40))
    # The base setting also serves the plots against contact pattern, which need more nodes.
    counts = [effort.nodes if s == BASE else effort.contour_nodes for s in CONTOUR_SETTINGS]
    jobs: list[Callable[[parallel.Progress], Floats]] = [
        *(
            functools.partial(_offloaded, s, n, effort, seed)
            for s, n in zip(CONTOUR_SETTINGS, counts, strict=True)
        ),
        *(functools.partial(_against_optimal, point, effort, seed) for point in optimal_points),
        *(functools.partial(_curves, point, effort, seed) for point in curve_points),
    ]
    answers = iter(parallel.run_all(jobs, workers, progress))
    offloaded = dict(zip(CONTOUR_SETTINGS, answers, strict=False))
    against_optimal = dict(zip(optimal_points, answers, strict=False))
    curves = dict(zip(curve_points, answers, strict=True))
    network = synthetic.make_network(BASE, seed)
    uplinks = [network.hops[str(node)][GATEWAYS] for node in range(effort.nodes)]
    return Findings(effort, curves, against_optimal, offloaded, uplinks)


def _curves(point: Point, effort: Effort, seed: int, progress: parallel.Progress) -> Floats:
    network, (size, deadline) = synthetic.make_network(BASE, seed), point

    def three_ways(node: int, allocation: Allocation) -> list[float]:
        source, draws = str(node), seed * synthetic.NODES + node
        approximated = math.prod(
            paper.delivery_probability(network.path(source, route), share, deadline)
            for route, share in allocation.shares.items()
        )
        simulated = synthetic.simulated_probability(
            network, source, allocation, deadline, RUNS, draws
        )
        return [simulated, allocation.probability, approximated]

    rows = []
    for node in range(effort.nodes):
        allocator = Allocator(network, str(node), deadline)
        direct, best = allocator.direct(size), allocator.best(size)
        rows.append(three_ways(node, direct) + three_ways(node, best))
        progress(node / effort.nodes)
    means: Floats = np.mean(rows, axis=0)
    return means


def _against_optimal(
    point: Point, effort: Effort, seed: int, progress: parallel.Progress
) -> Floats:
    network, (size, deadline) = synthetic.make_network(BASE, seed), point
    rows = []
    for node in range(effort.optimal_nodes):
        best = optimal(network, str(node), size, deadline, effort.optimal_steps, OPTIMAL_HOPS)
        ours = Allocator(network, str(node), deadline).best(size)
        rows.append([ours.probability, best.probability])
        progress(node / effort.optimal_nodes)
    means: Floats = np.mean(rows, axis=0)
    return means


def _offloaded(
    setting: Setting, nodes: int, effort: Effort, seed: int, progress: parallel.Progress
) -> Floats:
    network = synthetic.make_network(setting, seed)
    offloaded = np.zeros((nodes, len(effort.contour_sizes), len(effort.contour_deadlines)))
    for node in range(nodes):
        for column, deadline in enumerate(effort.contour_deadlines):
            allocator = Allocator(network, str(node), deadline)
            for row, size in enumerate(effort.contour_sizes):
                gain = allocator.best(size).probability - allocator.direct(size).probability
                offloaded[node, row, column] = gain >= MIN_GAIN
        progress(node / nodes)
    return offloaded
