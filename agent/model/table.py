"""The `exact` estimator in bulk, for paths of one or two hops.

A decision at an encounter weighs tens of thousands of (path, size, deadline) triples. A hop's
wait depends only on α and size/β, so its quantiles are tabulated once, for all pairs there can
ever be, and a triple then costs about a microsecond.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from agent.model.hop import INSTANT, MAX_ALPHA, MIN_ALPHA, Hop, Path
from agent.model.waiting import Floats, capped_moment, waiting_cdf

_ALPHAS = 20
_SIZES = 72
_MAX_LOG_SIZE = math.log(1e9)
_KNEE = 0.35  # size steps are even in log(log(size) + this): finest where single contacts matter
_SCORES = np.concatenate([[-4.4, -3.7, -3.1], np.linspace(-2.6, 2.6, 15), [3.1, 3.8]])
_NO_HOP = Hop(1e30, MAX_ALPHA, INSTANT, INSTANT)
_FLOOR = 1e-9


def stack(paths: Sequence[Path]) -> Floats:
    """Paths as an array indexed by hop field, hop and path."""
    padded = [path if len(path) == 2 else (*path, _NO_HOP) for path in paths]
    return np.array(padded, dtype=float).reshape(-1, 2, 4).transpose().copy()


class ProbabilityTable:
    """Tabulated quantiles of a hop's wait, from which many delivery probabilities come at once.

    It is costly to build and never changes afterwards, so nodes and threads can share one.
    """

    def __init__(self) -> None:
        self._levels = _normal_cdf(_SCORES)
        weights = np.exp(-(_SCORES**2) / 2) * np.gradient(_SCORES)
        self._weights = weights / weights.sum()
        log_sizes = _KNEE * np.expm1(np.linspace(0, math.log1p(_MAX_LOG_SIZE / _KNEE), _SIZES))
        rows = []
        for alpha in np.geomspace(MIN_ALPHA, MAX_ALPHA, _ALPHAS):
            for log_size in log_sizes:
                times, done = waiting_cdf(alpha, math.exp(log_size))
                quantiles = np.interp(self._levels, done, times)
                rows.append(np.log(quantiles / _typical_wait(alpha, log_size)))
        self._rows = np.array(rows, dtype=np.float32)

    def probabilities(self, paths: Floats, sizes_bytes: Floats, deadlines_s: Floats) -> Floats:
        """P(T, D) for each of the stacked paths, with its own size and deadline.

        Never zero: hopeless cases get a tiny value that still falls with the size, so that
        products and ratios of the results stay meaningful.
        """
        rate, alpha, beta, throughput = paths
        alpha = alpha.clip(MIN_ALPHA, MAX_ALPHA)
        log_size = np.log(np.maximum(sizes_bytes / beta, 1))
        typical_s = _typical_wait(alpha, log_size) / rate
        sending_s = (sizes_bytes / throughput).sum(axis=0)
        allowed_s = np.maximum(deadlines_s, 1e-9)
        budget_s = np.maximum(allowed_s - sending_s, 1e-12)

        waits = self._quantiles(alpha, log_size)
        waits *= np.minimum(typical_s / budget_s, 1e9).astype(np.float32)[..., None]
        # The sum over the narrower wait's quantiles has the smoother terms.
        spread = waits[..., -5] - waits[..., 5]
        narrower, each = (spread[1] < spread[0]).astype(np.intp), np.arange(len(budget_s))
        done = self._cdf(waits[1 - narrower, each], 1 - waits[narrower, each])
        floor = _FLOOR * allowed_s / (allowed_s + sending_s + typical_s.sum(axis=0))
        # Rounding keeps equal paths tied, wherever they stand in the batch.
        result: Floats = np.maximum((done @ self._weights).astype(np.float32), floor)
        return result

    def _quantiles(self, alpha: Floats, log_size: Floats) -> NDArray[np.float32]:
        """Quantiles of the wait over its typical value, interpolated between four rows."""
        across = np.log(alpha / MIN_ALPHA) / math.log(MAX_ALPHA / MIN_ALPHA)
        along = np.log1p(log_size / _KNEE) / math.log1p(_MAX_LOG_SIZE / _KNEE)
        u, i = np.modf(np.minimum(across, 1 - 1e-9) * (_ALPHAS - 1))
        v, j = np.modf(np.minimum(along, 1 - 1e-9) * (_SIZES - 1))
        first = (i * _SIZES + j).astype(np.intp)
        corners = self._rows.take(first[..., None] + (0, 1, _SIZES, _SIZES + 1), axis=0)
        shares = np.stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v], axis=-1)
        blended = np.einsum("hpc,hpcq->hpq", shares.astype(np.float32), corners)
        quantiles: NDArray[np.float32] = np.exp(blended)
        return quantiles

    def _cdf(self, quantiles: NDArray[np.float32], at: NDArray[np.float32]) -> Floats:
        """Each row's distribution function at that row's points, by one call to `interp`."""
        count, width = quantiles.shape
        # Each row is scaled into a unit interval of its own, laid end to end with the others.
        offsets = 2.0 * np.arange(count)[:, None]
        scale = 1 / np.maximum(quantiles[:, -1:], 1e-20)
        knots = np.empty((count, width + 1))
        knots[:, :1] = offsets
        np.add(quantiles * scale, offsets, out=knots[:, 1:])
        levels = np.tile(np.concatenate([[0], self._levels[:-1], [1]]), count)
        points = (at * scale).clip(0, 1) + offsets
        done: Floats = np.interp(points, knots.ravel(), levels)
        return done


def _typical_wait(alpha: Floats | float, log_size: Floats | float) -> Floats:
    """A rough wait for one hop. The table stores waits divided by it, which keeps it smooth."""
    wait: Floats = np.exp(log_size) / capped_moment(1, alpha, log_size / alpha)
    return wait


def _normal_cdf(scores: Floats) -> Floats:
    return np.array([(1 + math.erf(score / math.sqrt(2))) / 2 for score in scores])
