"""The optimum of the paper's problem (section III-C), for small cases.

The problem: choose edge-disjoint paths and a share for each, to maximise the product of their
probabilities. Shares are taken from a grid, and an integer program searches all combinations.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse

from agent.base.errors import PackmuleError
from agent.model.exact import available_probability
from agent.model.neighbourhood import GATEWAYS
from agent.model.summary import Route
from agent.routing.allocation import MAX_HOPS, Allocation, Allocator, Network
from agent.routing.heuristic import Heuristic

MAX_PATHS = 2000
_MAX_PREFIXES = 20 * MAX_PATHS
_HOPELESS = 1e-6


def optimal(
    network: Network,
    source: str,
    size_bytes: float,
    deadline_s: float,
    steps: int = 40,
    max_hops: int = MAX_HOPS,
) -> Allocation:
    """Find the best allocation on a grid of shares.

    A share is a multiple of size/steps, or a β of its path, or one that Algorithm 1 chose.
    """
    allocator = Allocator(network, source, deadline_s)
    known = allocator.best(size_bytes)
    # A product is at most its least factor, so no share may be less likely than a known solution.
    floor = max(known.probability * 0.999, _HOPELESS)
    grid = [size_bytes * step / steps for step in range(1, steps + 1)]
    options = dict.fromkeys(known.shares.items())
    for route in list(_routes(network, source, deadline_s, floor, max_hops)):
        betas = [hop.beta_bytes for hop in network.path(source, route)]
        for share in sorted({*grid, *(beta for beta in betas if beta < size_bytes)}):
            if allocator.chance(route, share) < floor:
                break
            options[route, share] = None
    usable = [option for option in options if allocator.chance(*option) > 0]
    chosen = _solve(usable, [-math.log(allocator.chance(*o)) for o in usable], source, size_bytes)
    if not chosen:
        return known

    # Shares from the grid may add up to a little too much. Taking that off can only help.
    excess_bytes, shares = sum(share for _, share in chosen) - size_bytes, {}
    for route, share in sorted(chosen, key=lambda option: allocator.chance(*option)):
        cut_bytes = min(max(excess_bytes, 0), share)
        excess_bytes -= cut_bytes
        if share > cut_bytes:
            shares[route] = share - cut_bytes
    found = Allocation(shares, math.prod(allocator.chance(*share) for share in shares.items()))
    return max(known, found, key=lambda allocation: allocation.probability)


def _routes(
    network: Network, source: str, deadline_s: float, floor: float, max_hops: int
) -> Iterator[Route]:
    """Every route without a loop whose Q is above the floor."""
    prefixes: list[Route] = [()] if source in network.hops else []
    found = 0
    for visited in itertools.count():
        if not prefixes:
            return
        if found > MAX_PATHS or visited > _MAX_PREFIXES:
            raise PackmuleError(
                f"`optimal` is for small cases, and here over {MAX_PATHS} paths could matter: "
                "use `heuristic`, or `oracle` for a bound"
            )
        route = prefixes.pop()
        nodes = (source, *route)
        so_far = tuple(network.hops[a][b] for a, b in itertools.pairwise(nodes))
        for name, hop in network.hops[nodes[-1]].items():
            if name in nodes or (name != GATEWAYS and len(nodes) == max_hops):
                continue
            # The two slowest hops bound Q from above, at no cost.
            slowest = tuple(sorted((*so_far, hop))[:2])
            if available_probability(slowest, deadline_s) < floor:
                continue
            if name == GATEWAYS:
                found += 1
                yield route
            else:
                prefixes.append((*route, name))


def _solve(
    options: list[tuple[Route, float]], costs: list[float], source: str, size_bytes: float
) -> list[tuple[Route, float]]:
    """The cheapest options that cover the size and use no edge twice."""
    if not options:
        return []
    edges: dict[frozenset[str], int] = {}
    uses = [
        (edges.setdefault(frozenset(pair), len(edges)), column)
        for column, (route, _) in enumerate(options)
        for pair in itertools.pairwise((source, *route, GATEWAYS))
    ]
    once = sparse.csr_matrix((np.ones(len(uses)), tuple(np.transpose(uses))))
    covered = [share / size_bytes for _, share in options]
    result = optimize.milp(
        costs,
        integrality=np.ones(len(options)),
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.LinearConstraint(once, ub=1),
            optimize.LinearConstraint([covered], lb=1 - 1e-9),
        ],
    )
    return [] if result.x is None else [options[place] for place in np.flatnonzero(result.x > 0.5)]


class Optimal(Heuristic):
    """The `heuristic` policy with the optimum in place of Algorithm 1. For the simulator only."""

    name = "optimal"

    def allocate(
        self, network: Network, source: str, size_bytes: int, deadline_s: float
    ) -> Allocation:
        return optimal(network, source, size_bytes, deadline_s)
