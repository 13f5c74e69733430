"""Learning one pair's statistics from its contacts, online and with forgetting."""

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
    """All that a node remembers of its contacts with one peer."""

    heard_at: float  # the end of the last contact; before the first, when watching began
    contacts: int = 0
    recent_contacts: float = 0.0
    recent_apart_s: float = 0.0
    samples: list[Sample] = field(default_factory=list)
    moved_bytes: float = 0.0
    moving_s: float = 0.0

    def __post_init__(self) -> None:
        self._fitted: tuple[tuple[int, Sample], tuple[float, float]] | None = None

    def begin(self, now: float) -> None:
        if not (self.samples and now - self.heard_at < FLAP_S):
            self.recent_contacts, self.recent_apart_s = self._evidence(now)
            self.recent_contacts += 1
            self.contacts += 1
            self.samples = [*self.samples[1 - MAX_SAMPLES :], Sample(now, 0.0)]
        self.heard_at = max(now, self.heard_at)

    def extend(self, heard_at: float) -> None:
        """The contact that `begin` opened has lasted until now, at least."""
        if heard_at > self.heard_at:
            duration_s = self.samples[-1].duration_s + heard_at - self.heard_at
            self.samples[-1] = Sample(heard_at, duration_s)
            self.heard_at = heard_at

    def lengthen(self, extra_s: float) -> None:
        """The last contact was worth this much more time than it took."""
        self.samples[-1] = Sample(self.heard_at, self.samples[-1].duration_s + extra_s)

    def measure(self, moved_bytes: float, moving_s: float) -> None:
        kept = math.exp(-moving_s / _THROUGHPUT_MEMORY_S)
        self.moved_bytes = self.moved_bytes * kept + moved_bytes
        self.moving_s = self.moving_s * kept + moving_s

    @property
    def throughput_bytes_per_s(self) -> float | None:
        return self.moved_bytes / self.moving_s if self.moving_s > 0 else None

    def rate_per_s(self, now: float, in_contact: bool) -> float:
        """λ: contacts per second spent apart."""
        contacts, apart_s = self._evidence(self.heard_at if in_contact else now)
        return max(contacts / (apart_s + PRIOR_APART_S), 1e-15)

    def hop(self, now: float, in_contact: bool, assumed_bytes_per_s: float) -> Hop:
        """The pair's statistics. It must have had a contact."""
        samples = self.samples
        if in_contact:
            # An open contact will last longer than it has so far: count it as no less than usual.
            *closed, current = samples
            usual_s = _median(_weighted(closed))[0] if closed else PRIOR_DURATION_S
            samples = [*closed, Sample(current.ended_at, max(current.duration_s, usual_s))]
        if self._fitted is None or self._fitted[0] != (self.contacts, samples[-1]):
            self._fitted = (self.contacts, samples[-1]), fit_pareto(samples)
        alpha, least_s = self._fitted[1]
        throughput = min(max(self.throughput_bytes_per_s or assumed_bytes_per_s, 1.0), 1e12)
        return Hop(self.rate_per_s(now, in_contact), alpha, least_s * throughput, throughput)

    def _evidence(self, now: float) -> tuple[float, float]:
        # Only time apart fades the count, or a pair that never parts would be forgotten.
        kept = math.exp(-max(now - self.heard_at, 0) / MEMORY_S)
        return self.recent_contacts * kept, self.recent_apart_s * kept + MEMORY_S * (1 - kept)


def fit_pareto(samples: list[Sample]) -> tuple[float, float]:
    """Shape and minimum of the durations, such that no single contact can move them far.

    The textbook fit takes the shortest contact as the minimum, which one glitch ruins. Here the
    shape comes from the contacts above the median (Hill's estimator), with the longest counted
    only as "at least the second longest", and the minimum is what reproduces the median.
    """
    ranked = _weighted(samples)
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
    """Durations in rising order, each with its weight."""
    newest = samples[-1].ended_at
    return sorted(
        (max(duration_s, _MIN_DURATION_S), math.exp((ended_at - newest) / MEMORY_S))
        for ended_at, duration_s in samples
    )


def _median(ranked: list[tuple[float, float]]) -> tuple[float, int]:
    # A near tie goes to the longer contact: of two, the short one is the likelier glitch.
    left = sum(weight for _, weight in ranked) / 2 + 0.2
    for place, (duration_s, weight) in enumerate(ranked):
        left -= weight
        if left < 0:
            return duration_s, place
    raise ValueError("no samples")
