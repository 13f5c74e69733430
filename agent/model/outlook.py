"""A node's delivery curve: the chance that it gets more than x bytes to a gateway in time T.

The paper asks whether one path can carry a given share. With an erasure code all of a node's ways
add up, so here they are pooled into one rate of opportunities and one rate of bytes.

    P(x) = luck + (1 − luck) × p ÷ (1 + (x ÷ m)²)

Policy `adaptive` takes the opportunities L as T × (the rate of meeting a gateway + `relayed_weight`
÷ delay). Then p is L ÷ (1 + L), and m is `volume_scale` × the bytes of those opportunities ÷ p.
luck is 2 ÷ (contacts + 2)², which carries a fleet through its first day. For a late item, T is
twice the holder's distance.
"""

import math
from typing import NamedTuple


class Odds(NamedTuple):
    """P(more than x bytes) = luck + chance ÷ (1 + (x ÷ median)²)."""

    chance: float
    median_bytes: float
    luck: float  # the chance that the node delivers everything, whatever the statistics say

    def beyond(self, size_bytes: float) -> float:
        return self.luck + self.chance / (1 + (size_bytes / self.median_bytes) ** 2)

    def bytes_above(self, chance: float) -> float:
        """How many bytes each have more than this chance."""
        if chance <= self.luck:
            return math.inf
        return self.median_bytes * math.sqrt(max(self.chance / (chance - self.luck) - 1, 0))


class Outlook(NamedTuple):
    """A node's ways to a gateway, pooled into a rate of opportunities and a rate of bytes."""

    opportunities_per_s: float
    bytes_per_s: float
    luck: float = 0.0

    def odds(self, time_s: float) -> Odds:
        """The delivery curve for this much time.

        A learned rate is itself uncertain. If it is exponentially distributed, n expected
        opportunities give a chance of n ÷ (1 + n) that there is at least one.
        """
        count = self.opportunities_per_s * time_s + 1e-12
        chance = count / (1 + count)
        median_bytes = self.bytes_per_s * time_s / chance + 1e-3
        return Odds(chance * (1 - self.luck), median_bytes, self.luck)
