"""Algorithm 1 of the paper (section V): choose edge-disjoint paths and share an item among them."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from agent.model import exact
from agent.model.hop import Hop, Path, capacity_bytes
from agent.model.neighbourhood import GATEWAYS
from agent.model.summary import DIRECT, Route
from agent.model.waiting import Floats, waiting_cdf

MAX_HOPS = 8
_MAX_PATHS = 64
_MAX_STEPS = 64  # an increment is at least this fraction of the item, however small β is


class Allocation(NamedTuple):
    """The bytes to send along each route, and the probability that all of them arrive in time."""

    shares: dict[Route, float]
    probability: float


class Network:
    """An undirected graph of hops. The gateway is the node GATEWAYS."""

    def __init__(self, hops: Iterable[tuple[str, str, Hop]]) -> None:
        """One hop for each pair: only the caller can tell which of two reports is the fresher."""
        self.hops: dict[str, dict[str, Hop]] = {GATEWAYS: {}}
        for a, b, hop in hops:
            if a != b:
                self.hops.setdefault(a, {})[b] = self.hops.setdefault(b, {})[a] = hop
        self.names = list(self.hops)
        self.places = {name: place for place, name in enumerate(self.names)}
        self.mean_waits_s = np.full((len(self.names),) * 2, np.inf)
        for a, row in self.hops.items():
            waits_s = [1 / hop.rate_per_s for hop in row.values()]
            self.mean_waits_s[self.places[a], [self.places[b] for b in row]] = waits_s
        self._waiting = functools.lru_cache(1 << 14)(waiting_cdf)

    def path(self, source: str, route: Route) -> Path:
        return tuple(self.hops[a][b] for a, b in itertools.pairwise((source, *route, GATEWAYS)))

    def probability(self, source: str, route: Route, size_bytes: float, deadline_s: float) -> float:
        path = self.path(source, route)
        return exact.delivery_probability(path, size_bytes, deadline_s, self._waiting)

    def disjoint_routes(self, source: str, deadline_s: float) -> Iterator[Route]:
        """Routes, each the most available that the ones before it have left."""
        if source not in self.places:
            return
        waits_s = self.mean_waits_s.copy()
        while places := _dijkstra(waits_s, self.places[source], self.places[GATEWAYS], deadline_s):
            yield tuple(self.names[place] for place in places[1:-1])
            waits_s[places[:-1], places[1:]] = waits_s[places[1:], places[:-1]] = np.inf


def _dijkstra(waits_s: Floats, start: int, goal: int, deadline_s: float) -> list[int]:
    """The path with the highest Q, by the gamma approximation of section IV-A."""
    from scipy.special import gammainc  # 20 MB that other policies need not load

    count = len(waits_s)
    means, variances, best = np.zeros(count), np.zeros(count), np.zeros(count)
    before, hops, unsettled = np.zeros(count, int), np.zeros(count, int), np.ones(count, bool)
    here = start
    while here != goal:
        unsettled[here] = False
        near = np.flatnonzero(unsettled & np.isfinite(waits_s[here]))
        if hops[here] == MAX_HOPS - 1:
            near = near[near == goal]
        mean = means[here] + waits_s[here, near]
        variance = variances[here] + waits_s[here, near] ** 2
        # Where Q rounds to 1, the shorter wait still wins.
        scores = gammainc(mean**2 / variance, deadline_s * mean / variance) * (
            1 + 1e-9 * deadline_s / (deadline_s + mean)
        )
        better = scores > best[near]
        near = near[better]
        best[near], means[near], variances[near] = scores[better], mean[better], variance[better]
        before[near], hops[near] = here, hops[here] + 1
        here = int(np.argmax(best * unsettled))
        if not (unsettled[here] and best[here] > 0):
            return []
    places = [goal]
    while places[-1] != start:
        places.append(int(before[places[-1]]))
    return places[::-1]


class Allocator:
    """Algorithm 1 for one source and one deadline.

    It remembers the paths and probabilities that it has found, so that asking about another size is
    cheap. The network must not change meanwhile.
    """

    def __init__(self, network: Network, source: str, deadline_s: float) -> None:
        self._network, self._source, self._deadline_s = network, source, deadline_s
        self.chance = functools.cache(
            lambda route, size_bytes: network.probability(source, route, size_bytes, deadline_s)
        )
        self._has_direct = GATEWAYS in network.hops.get(source, {})
        self._search = self._candidates()
        self._found: list[Route] = []

    def direct(self, size_bytes: float) -> Allocation:
        if not self._has_direct:
            return Allocation({}, 0.0)
        return self._allocation({DIRECT: size_bytes})

    def best(self, size_bytes: float) -> Allocation:
        """Offload if that beats sending directly, and else send directly (section VII-A)."""
        direct, shared = self.direct(size_bytes), self.cooperative(size_bytes)
        return shared if shared.probability > direct.probability or not direct.shares else direct

    def cooperative(self, size_bytes: float) -> Allocation:
        shares = self.initial(size_bytes)
        if not shares:
            return Allocation({}, 0.0)
        least_bytes = size_bytes / _MAX_STEPS
        left_bytes = size_bytes - sum(shares.values())
        current = self._allocation(self.top_up(shares, left_bytes, least_bytes))
        while len(shares := dict(current.shares)) > 1:
            weakest = min(shares, key=lambda route: self.chance(route, shares[route]))
            freed_bytes = shares.pop(weakest)
            without = self._allocation(self.top_up(shares, freed_bytes, least_bytes))
            if without.probability <= current.probability:
                break
            current = without
        return current

    def initial(self, size_bytes: float) -> dict[Route, float]:
        """Lines 1 to 9: each path in turn gets its capacity."""
        shares: dict[Route, float] = {}
        for place in range(_MAX_PATHS):
            if size_bytes <= 0:
                break
            if place == len(self._found):
                self._found += itertools.islice(self._search, 1)
                if place == len(self._found):
                    break
            route = self._found[place]
            shares[route] = min(capacity_bytes(self._path(route)), size_bytes)
            size_bytes -= shares[route]
        return shares

    def top_up(
        self, shares: Mapping[Route, float], more_bytes: float, least_bytes: float = 0
    ) -> dict[Route, float]:
        """Lines 10 to 16: the likeliest path takes the next increment.

        The paper's inner loop runs until the best path falls below the runner-up. One increment at
        a time is the same, needs no runner-up, and makes progress on a tie.
        """
        shares = dict(shares)
        while more_bytes > 1e-9 * least_bytes:
            route = max(shares, key=lambda route: self.chance(route, shares[route]))
            betas = [hop.beta_bytes for hop in self._path(route)]
            higher = [beta - shares[route] for beta in betas if beta > shares[route] * (1 + 1e-9)]
            step_bytes = max(min(higher or betas), least_bytes) if len(shares) > 1 else more_bytes
            shares[route] += min(step_bytes, more_bytes)
            more_bytes -= step_bytes
        return shares

    def _candidates(self) -> Iterator[Route]:
        """Paths that are at least as available as the direct one, which therefore comes last."""
        for route in self._network.disjoint_routes(self._source, self._deadline_s):
            yield route
            if route == DIRECT:
                return

    def _path(self, route: Route) -> Path:
        return self._network.path(self._source, route)

    def _allocation(self, shares: dict[Route, float]) -> Allocation:
        return Allocation(shares, math.prod(self.chance(*share) for share in shares.items()))
