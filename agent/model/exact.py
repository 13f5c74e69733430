"""The `exact` estimator: the paper's model (section IV) without its approximations."""

import math
from collections.abc import Callable

import numpy as np

from agent.model.hop import Path, waiting_budget_s
from agent.model.waiting import Floats, waiting_cdf

_TIME_BINS = 512
_NEGLIGIBLE = 1e-4


def delivery_probability(
    path: Path,
    size_bytes: float,
    deadline_s: float,
    waiting: Callable[[float, float], tuple[Floats, Floats]] = waiting_cdf,
) -> float:
    """P(T, D) of section IV-C: the chance that the size crosses every hop in turn in time.

    A caller with many related questions can pass a cached `waiting`.
    """
    budget_s = waiting_budget_s(path, size_bytes, deadline_s)
    if budget_s <= 0:
        return 0.0
    waits = []
    for hop in path:
        times, done = waiting(hop.alpha, max(size_bytes / hop.beta_bytes, 1.0))
        waits.append((times / hop.rate_per_s, done))
    if len(waits) == 1:
        return float(np.interp(budget_s, *waits[0]))

    # Leaving out the time that each hop is all but sure to need lets the grid resolve the rest.
    starts = [times[np.searchsorted(done, _NEGLIGIBLE) - 1] for times, done in waits]
    step_s = (budget_s - sum(starts)) / _TIME_BINS
    if step_s <= 0:
        return 0.0
    # Bins are centred on multiples of the step, so a very quick hop adds no delay.
    edges = (np.arange(_TIME_BINS + 1) + 0.5) * step_s
    masses = [
        np.diff(np.interp(start + edges, *wait), prepend=0.0)
        for start, wait in zip(starts[:-1], waits[:-1], strict=True)
    ]
    before_last = masses[0]
    for mass in masses[1:]:
        before_last = np.convolve(before_last, mass)[: len(edges)]
    left_s = starts[-1] + np.arange(_TIME_BINS, -1, -1) * step_s
    return min(1.0, float(before_last @ np.interp(left_s, *waits[-1])))


def available_probability(path: Path, deadline_s: float) -> float:
    """Q of section IV-A: the chance of one contact on every hop, in order, by the deadline."""
    if deadline_s <= 0:
        return 0.0
    if len(path) > 2:
        return delivery_probability(path, 0, deadline_s)
    slow, *rest = sorted(hop.rate_per_s * deadline_s for hop in path)
    first_in_time = -math.expm1(-slow)
    if not rest:
        return first_in_time
    gap = rest[0] - slow
    second_too_late = slow * math.exp(-slow) * (-math.expm1(-gap) / gap if gap else 1.0)
    return max(0.0, first_in_time - second_too_late)
