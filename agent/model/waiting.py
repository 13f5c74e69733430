"""How long one hop takes to move a given size.

Sizes here are in units of β and times in units of 1/λ, which leaves two parameters: α and the
size. The hop is done by time t when the volume V(t) of its contacts so far reaches the size.
The cost is the same for every size.
"""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_TIME_NODES = 96
_MAX_COUNTED_SIZE = 64.0  # up to here single contacts show in the result, so they are counted
_VOLUME_BINS = 384
_SERIES_TERMS = 14
_DAMPING = 5.0  # aliasing in the Laplace inversion is about exp(-2 × this)


def waiting_cdf(alpha: float, size: float) -> tuple[Floats, Floats]:
    """Times, dense where it matters, and the probability that the hop is done by each."""
    size = max(size, 1.0)
    times = _time_nodes(alpha, size)
    short = _short_by_counting if size <= _MAX_COUNTED_SIZE else _short_by_transform
    done = np.zeros_like(times)
    done[1:] = 1 - short(alpha, size, times[1:])
    done = np.maximum.accumulate(done.clip(0, 1))
    done[-1] = 1
    return times, done


def capped_moment(order: int, alpha: Floats | float, log_cap: Floats | float) -> Floats:
    """E[min(X, cap)^order] for X ~ Pareto(α, 1)."""
    exponent = np.asarray((order - alpha) * log_cap) + 1e-200  # the limit at 0 is 1
    moment: Floats = 1 + order * log_cap * np.expm1(exponent) / exponent
    return moment


def _time_nodes(alpha: float, size: float) -> Floats:
    # Of t contacts the largest is near t^(1/α). Capped there, the volume has a mean and a spread
    # whatever α is, and they say where the distribution lies.
    log_size = math.log(size)
    log_caps = np.linspace(0, log_size / max(alpha, 1), 16)
    log_volumes = alpha * log_caps + np.log(capped_moment(1, alpha, log_caps))
    log_cap = float(np.interp(log_size, log_volumes, log_caps))
    mean = float(capped_moment(1, alpha, log_cap))
    centre = size / mean
    width = math.sqrt(centre * capped_moment(2, alpha, log_cap)) / mean
    steps = np.linspace(-math.asinh(centre / width), math.asinh(14), _TIME_NODES)
    times: Floats = centre + width * np.sinh(steps)
    times[0] = 0
    return times


def _short_by_counting(alpha: float, size: float, times: Floats) -> Floats:
    """P(V(t) < size) as the sum over n of P(n contacts by t) · P(n volumes < size)."""
    counts = np.arange(math.ceil(size))  # any more contacts are sure to be enough
    too_little = np.ones(len(counts))
    if len(counts) > 1:
        too_little[1] = 1 - size**-alpha
    if len(counts) > 2:
        too_little[2:] = _sums_below(alpha, size, len(counts) - 1)[1:]
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    poisson = np.exp(np.outer(np.log(times), counts) - times[:, None] - log_factorials)
    short: Floats = poisson @ too_little
    return short


def _sums_below(alpha: float, size: float, most: int) -> Floats:
    """P(the sum of n volumes < size) for n from 1 to `most`, by convolution on a grid."""
    step = size / (_VOLUME_BINS - 0.5)
    edges = np.arange(_VOLUME_BINS + 1) * step
    # Each volume is shared between its two nearest grid points, which keeps the mean exact.
    capped_mean = np.where(edges < 1, edges, capped_moment(1, alpha, np.log(np.maximum(edges, 1))))
    masses = -np.diff(np.diff(capped_mean) / step, prepend=1.0)
    # The tilt damps the sums that run past the end of the circular convolution.
    tilt = np.exp(np.arange(_VOLUME_BINS) * (-12 / _VOLUME_BINS))
    length = _VOLUME_BINS * 4 // 3
    spectrum, untilt = np.fft.rfft(np.stack([masses * tilt, 1 / tilt]), length)
    untilt[1:-1] *= 2
    terms = np.empty((most, len(spectrum)), complex)
    terms[:] = spectrum
    terms[0] *= untilt.conj() / length
    below: Floats = terms.cumprod(axis=0).real.sum(axis=1)
    return below


def _short_by_transform(alpha: float, size: float, times: Floats) -> Floats:
    """P(V(t) < size) by inverting its Laplace transform with Euler summation.

    The inversion for each time covers only a window from the least plausible volume up to the
    size, so a few terms resolve it however narrow the distribution is.
    """
    log_caps = (np.log(times) / alpha).clip(0, math.log(size))
    spread = np.sqrt(times * capped_moment(2, alpha, log_caps))
    least = np.maximum(times * capped_moment(1, alpha, log_caps) - 6 * spread, 0)
    window = np.maximum(size - least, np.minimum(3 * spread, size))

    # 1 − E[exp(−sX)] = Γ(1−α)·s^α − Σ α(−s)^k / (k!(α−k)). At whole α two poles cancel.
    if abs(alpha - round(alpha)) < 1e-6:
        alpha = round(alpha) + 1e-6
    orders = [float(k) for k in range(1, _SERIES_TERMS + 1)]
    factors = [-alpha * (-1) ** k / (math.gamma(k + 1) * (alpha - k)) for k in orders]
    if alpha < _SERIES_TERMS + 0.5:
        orders.append(alpha)
        factors.append(math.gamma(1 - alpha))
    nodes = _DAMPING + 1j * np.pi * np.arange(len(_EULER_WEIGHTS))
    by_time = np.exp(np.outer(-np.log(window), orders)) * factors * times[:, None]
    exponent = np.outer(size / window, nodes) - by_time @ np.exp(np.outer(orders, np.log(nodes)))
    short: Floats = (np.exp(exponent) @ (_EULER_WEIGHTS / nodes)).real
    return np.where(least < size, short, 0)


def _euler_weights(plain: int, averaged: int) -> Floats:
    """Weights that average the last partial sums of an alternating series binomially."""
    tail = np.cumsum([math.comb(averaged, k) for k in range(averaged)])[::-1] / 2**averaged
    return np.concatenate([[0.5], np.ones(plain), tail])


_EULER_WEIGHTS = _euler_weights(9, 8)
