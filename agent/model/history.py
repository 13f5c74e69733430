"""Learning one pair's statistics from its contacts, online and with forgetting."""

import bisect
import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.model.hop import MAX_ALPHA, MIN_ALPHA, Hop

MEMORY_S = 14 * 86400.0  # evidence of this age counts 1/e
FLAP_S = 5.0  # a shorter gap does not end a contact
MAX_SAMPLES = 64

PRIOR_APART_S = 600.0  # keeps a node that has just started from claiming a huge rate
PRIOR_DURATION_S = 30.0
PRIOR_ALPHA = 2.0
_PRIOR_ALPHA_WEIGHT = 1.0  # in contacts
_THROUGHPUT_MEMORY_S = 60.0  # in seconds of transfer
_MIN_DURATION_S = 0.01


class Sample(NamedTuple):
    ended_at: float
    duration_s: float


@dataclass
class PairHistory:
    """All that a node remembers of its contacts with one peer.

    The `recent_` figures and the measured throughput fade, so that new evidence outweighs old.
    Times are on the node's own clock.
    """

    heard_at: float  # the end of the last contact; before the first, when watching began
    contacts: int = 0
    recent_contacts: float = 0.0
    recent_apart_s: float = 0.0
    samples: list[Sample] = field(default_factory=list)
    moved_bytes: float = 0.0
    moving_s: float = 0.0

    def __post_init__(self) -> None:
        self._fitted: tuple[object, tuple[float, float]] | None = None

    def begin(self, now: float) -> None:
        if not (self.samples and now - self.heard_at < FLAP_S):
            self.recent_contacts, self.recent_apart_s = self._evidence(now)
            self.recent_contacts += 1
            self.contacts += 1
            self.samples = [*self.samples[1 - MAX_SAMPLES :], Sample(now, 0.0)]
        self.heard_at = max(now, self.heard_at)

    def extend(self, heard_at: float) -> None:
        """Record that the contact which `begin` opened has lasted at least until `heard_at`."""
        if heard_at > self.heard_at:
            duration_s = self.samples[-1].duration_s + heard_at - self.heard_at
            self.samples[-1] = Sample(heard_at, duration_s)
            self.heard_at = heard_at

    def lengthen(self, extra_s: float) -> None:
        """Count the last contact as `extra_s` longer than it really was."""
        self.samples[-1] = Sample(self.heard_at, self.samples[-1].duration_s + extra_s)

    def measure(self, moved_bytes: float, moving_s: float) -> None:
        kept = math.exp(-moving_s / _THROUGHPUT_MEMORY_S)
        self.moved_bytes = self.moved_bytes * kept + moved_bytes
        self.moving_s = self.moving_s * kept + moving_s

    @property
    def throughput_bytes_per_s(self) -> float | None:
        return self.moved_bytes / self.moving_s if self.moving_s > 0 else None

    @property
    def standing(self) -> float:
        """The log of the faded count of contacts, on a scale that waiting does not change."""
        began_at = self.heard_at - self.samples[-1].duration_s
        return math.log(self.recent_contacts) + began_at / MEMORY_S

    def rate_per_s(self, now: float, in_contact: bool) -> float:
        """λ: contacts per second spent apart."""
        contacts, apart_s = self._evidence(self.heard_at if in_contact else now)
        return max(contacts / (apart_s + PRIOR_APART_S), 1e-15)

    def hop(self, now: float, in_contact: bool, assumed_bytes_per_s: float) -> Hop:
        """The pair's statistics. The pair must have had at least one contact."""
        alpha, least_s = self._fit(in_contact)
        throughput = min(max(self.throughput_bytes_per_s or assumed_bytes_per_s, 1.0), 1e12)
        return Hop(self.rate_per_s(now, in_contact), alpha, least_s * throughput, throughput)

    def _fit(self, in_contact: bool) -> tuple[float, float]:
        state = self.contacts, self.samples[-1], in_contact
        if self._fitted is None or self._fitted[0] != state:
            *ranked, last = _weighted(self.samples)
            ranked.sort()
            if in_contact:
                # An open contact will last longer than it has so far: count it as usual, at least.
                last = max(last[0], _median(ranked)[0] if ranked else PRIOR_DURATION_S), last[1]
            bisect.insort(ranked, last)
            self._fitted = state, fit_pareto(ranked)
        return self._fitted[1]

    def _evidence(self, now: float) -> tuple[float, float]:
        # Only time apart fades the count, or a pair that never parts would be forgotten.
        kept = math.exp(-max(now - self.heard_at, 0) / MEMORY_S)
        return self.recent_contacts * kept, self.recent_apart_s * kept + MEMORY_S * (1 - kept)


def fit_pareto(ranked: list[tuple[float, float]]) -> tuple[float, float]:
    """Fit a Pareto shape and minimum to sorted, weighted durations, robustly against outliers.

    The textbook fit takes the shortest contact as the minimum, which one glitch ruins. Here the
    shape comes from the contacts above the median (Hill's estimator), with the longest counted
    only as "at least the second longest", and the minimum is what reproduces the median.
    """
    median_s, place = _median(ranked)
    log_excess, count = _PRIOR_ALPHA_WEIGHT / PRIOR_ALPHA, _PRIOR_ALPHA_WEIGHT
    for duration_s, weight in ranked[place + 1 : -1]:
        log_excess += weight * math.log(duration_s / median_s)
        count += weight
    if place + 1 < len(ranked):
        log_excess += ranked[-1][1] * math.log(ranked[-2][0] / median_s)
    alpha = min(max(count / log_excess, MIN_ALPHA), MAX_ALPHA)
    return alpha, median_s / 2 ** (1 / alpha)


def _weighted(samples: list[Sample]) -> list[tuple[float, float]]:
    """Each duration with its weight."""
    newest = samples[-1].ended_at
    return [
        (
            span_s if span_s > _MIN_DURATION_S else _MIN_DURATION_S,
            math.exp((at - newest) / MEMORY_S),
        )
        for at, span_s in samples
    ]


def _median(ranked: list[tuple[float, float]]) -> tuple[float, int]:
    # A near tie goes to the longer contact: of two, the short one is the likelier glitch.
    running = list(itertools.accumulate(weight for _, weight in ranked))
    half = running[-1] / 2 + min(0.2, running[-1] / 4)
    place = min(bisect.bisect(running, half), len(ranked) - 1)
    return ranked[place][0], place
