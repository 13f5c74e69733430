"""A node's delivery curve: the chance that it gets more than x bytes to a gateway in time T.

The paper asks whether one path can carry a given share. With an erasure code all of a node's
paths add up, so here they are pooled into one count of opportunities and one volume.
docs/adaptive.md gives the formulas.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.model.hop import Hop, Path
from agent.model.summary import DIRECT, Route

# Contacts come in bursts and neighbours move together, so there are fewer chances than contacts.
_DIRECT_WEIGHT = 0.6
_TWO_HOP_WEIGHT = 0.47
_BURSTINESS = 2.5  # the shape of the gamma spread of a rate; infinity would be Poisson
_VOLUME_SCALE = 7.0  # from the median contact to what contacts with a heavy tail add up to
_STEEPNESS = 2.25


class Curve(NamedTuple):
    opportunities: float  # expected, to deliver anything at all
    volume_bytes: float  # expected, over all of them
    certain: bool = False  # one is under way

    def __add__(self, other: "Curve") -> "Curve":  # type: ignore[override]
        return Curve(self[0] + other[0], self[1] + other[1], self.certain or other.certain)

    def odds(self, luck: float = 0.0) -> "Odds":
        count = max(self.opportunities, 1e-12)
        chance = 1.0 if self.certain else 1 - (1 + count / _BURSTINESS) ** -_BURSTINESS
        median_bytes = _VOLUME_SCALE * self.volume_bytes / -math.expm1(-count)
        return Odds(chance * (1 - luck), max(median_bytes, 1e-3), luck)


class Odds(NamedTuple):
    """P(more than x bytes) = luck + chance ÷ (1 + (x ÷ median)^2.25)."""

    chance: float
    median_bytes: float
    luck: float = 0.0  # that it can deliver everything, whatever the statistics say

    def beyond(self, size_bytes: float) -> float:
        return self.luck + self.chance / (1 + math.pow(size_bytes / self.median_bytes, _STEEPNESS))

    def bytes_above(self, chance: float) -> float:
        """How many bytes each have more than this chance."""
        if chance <= self.luck:
            return math.inf
        excess = max(self.chance / (chance - self.luck) - 1, 0)
        return self.median_bytes * math.pow(excess, 1 / _STEEPNESS)

    def mean(self, from_bytes: float, to_bytes: float) -> float:
        step = (to_bytes - from_bytes) / 4
        return sum(self.beyond(from_bytes + (part + 0.5) * step) for part in range(4)) / 4


class Outlook:
    """One node's paths, ready to give curves for many deadlines."""

    def __init__(self, paths: Mapping[Route, Path], at_gateway: bool) -> None:
        self._uplink = paths[DIRECT][0] if DIRECT in paths else None
        self._at_gateway = at_gateway
        waits_s = {route: sum(1 / hop.rate_per_s for hop in path) for route, path in paths.items()}
        self.best_route = min(waits_s, key=waits_s.__getitem__, default=None)
        self.best_rate_per_s = 1 / min(waits_s.values(), default=math.inf)
        hops = [(hop.rate_per_s, _median_bytes(hop)) for r in paths if r for hop in paths[r]]
        self._rates, self._volumes = np.array(hops).reshape(-1, 2, 2).transpose()[..., None]

    def direct(self, time_s: float) -> Curve:
        if self._uplink is None:
            return Curve(0.0, 0.0)
        count = _DIRECT_WEIGHT * self._uplink.rate_per_s * time_s + self._at_gateway
        return Curve(count, count * _median_bytes(self._uplink), self._at_gateway)

    def relayed(self, times_s: Sequence[float]) -> list[Curve]:
        first, second = counts = self._rates * np.array(times_s)
        # Close to the chance of one contact on each hop, in order, and needs no special cases.
        both = first * second
        chances = _TWO_HOP_WEIGHT * both / (2 + 0.6 * (first + second) + both)
        volumes = chances * (self._volumes * (1 + counts / 3)).min(axis=0)
        return list(map(Curve, chances.sum(axis=0).tolist(), volumes.sum(axis=0).tolist()))

    def curves(self, times_s: Sequence[float]) -> list[Curve]:
        return [self.direct(t) + c for t, c in zip(times_s, self.relayed(times_s), strict=True)]


def _median_bytes(hop: Hop) -> float:
    return hop.beta_bytes * math.pow(2, 1 / hop.alpha)
