"""The `paper` estimator: the approximations of section IV, with two formulas corrected.

The gamma approximation is built from scales 1/λ, not rates, and the sum over contact counts is
weighted by the chance that exactly that many are needed. docs/method.md gives the reasons.
"""

import math

import numpy as np
from scipy import special

from agent.model.hop import Hop, Path, waiting_budget_s
from agent.model.waiting import Floats

# The paper sums over every tuple of contact counts. Past these numbers neighbouring terms are
# merged, which bounds the cost for any size and any length of path.
_MAX_COUNTS = 512
_MAX_TERMS = 40


def delivery_probability(path: Path, size_bytes: float, deadline_s: float) -> float:
    """P(T, D) of section IV-C."""
    budget_s = waiting_budget_s(path, size_bytes, deadline_s)
    if budget_s <= 0:
        return 0.0
    weights, means, variances = np.ones(1), np.zeros(1), np.zeros(1)
    for hop in path:
        weights, means, variances = _merged(weights, means, variances)
        hop_weights, hop_means, hop_variances = _merged(*_hop_terms(hop, size_bytes))
        weights = np.outer(weights, hop_weights).ravel()
        means = np.add.outer(means, hop_means).ravel()
        variances = np.add.outer(variances, hop_variances).ravel()
    in_time = special.gammainc(means**2 / variances, budget_s * means / variances)
    return min(1.0, float(weights @ in_time))


def available_probability(path: Path, deadline_s: float) -> float:
    """Q of section IV-A, by the gamma approximation."""
    return delivery_probability(path, 0, deadline_s)


def sum_to_max_ratio(alpha: float, counts: Floats) -> Floats:
    """R̄ of the appendix: the expected ratio of the sum of Pareto volumes to the largest."""
    if abs(alpha - 1) < 1e-6:
        ratio: Floats = special.digamma(counts + 1) + np.euler_gamma
    else:
        ratio = (1 - counts * special.beta(counts, 1 / alpha)) / (1 - alpha)
    return ratio


def transfer_probability(hop: Hop, size_bytes: float, counts: Floats) -> Floats:
    """Section IV-B: the chance that this many contacts carry the size."""
    reach = np.minimum(hop.beta_bytes * sum_to_max_ratio(hop.alpha, counts) / size_bytes, 1)
    enough: Floats = -np.expm1(special.xlog1py(counts, -(reach**hop.alpha)))
    return enough


def _hop_terms(hop: Hop, size_bytes: float) -> tuple[Floats, Floats, Floats]:
    """For each number of contacts: the chance that it is needed, and its wait's two moments."""
    size_bytes = max(size_bytes, hop.beta_bytes)
    most = float(math.ceil(size_bytes / hop.beta_bytes))
    if most <= _MAX_COUNTS:
        counts = np.arange(1.0, most + 1)
    else:
        counts = np.unique(np.geomspace(1, most, _MAX_COUNTS).round())
    enough = np.maximum.accumulate(transfer_probability(hop, size_bytes, counts))
    enough[-1] = 1  # every contact carries at least β
    middles = counts - (np.diff(counts, prepend=0.0) - 1) / 2
    return np.diff(enough, prepend=0.0), middles / hop.rate_per_s, middles / hop.rate_per_s**2


def _merged(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The same mixture in a bounded number of terms, with its mean and variance kept."""
    if len(weights) <= _MAX_TERMS:
        return weights, means, variances
    order = np.argsort(means)
    order = order[weights[order] > 0]
    weights, means, variances = weights[order], means[order], variances[order]
    bins = ((np.cumsum(weights) - weights / 2) * _MAX_TERMS).astype(int)
    groups = np.unique(bins, return_inverse=True)[1]
    total = np.bincount(groups, weights).astype(float)
    mean = np.bincount(groups, weights * means) / total
    spread = variances + (means - mean[groups]) ** 2
    return total, mean, np.bincount(groups, weights * spread) / total
