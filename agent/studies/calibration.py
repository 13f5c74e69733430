"""How well the forecasts made at sending time came true."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from agent.simulation.study import ItemOutcome

_BINS = 10


class Bin(NamedTuple):
    items: int
    forecast: float  # the mean forecast of these items
    delivered: int


def reliability(fates: Sequence[ItemOutcome]) -> list[Bin]:
    """Group the items by their forecast, in tenths. An unknown forecast counts as 0.

    The result is empty if no item had a forecast.
    """
    if all(fate.forecast is None for fate in fates):
        return []
    bins = defaultdict(list)
    for fate in fates:
        bins[min(int((fate.forecast or 0) * _BINS), _BINS - 1)].append(fate)
    return [
        Bin(len(b), sum(f.forecast or 0 for f in b) / len(b), sum(f.delivered for f in b))
        for _, b in sorted(bins.items())
    ]


def error(fates: Sequence[ItemOutcome]) -> float | None:
    """The expected calibration error: the mean gap between forecast and outcome, by tenths."""
    bins = reliability(fates)
    return sum(abs(b.items * b.forecast - b.delivered) for b in bins) / len(fates) if bins else None
