"""The constants of `adaptive`, which `make tune` fits. docs/adaptive.md says what each means."""

from typing import NamedTuple


class Tuning(NamedTuple):
    relayed_weight: float = 0.075
    volume_scale: float = 6.0
    newness: float = 1.5
    kept_weight: float = 0.23
    split_discount: float = 0.24
    progress_power: float = 4.8
    staleness_weight: float = 5.5
    source_price: float = 0.005
    spare_price: float = 0.004
    cover_weight: float = 2.6
    room_weight: float = 4.0
    relay_price: float = 0.1
    handed_weight: float = 4.0


class ForecastWeights(NamedTuple):
    intercept: float = 1.43
    time: float = 0.71
    volume: float = 0.93
    staleness: float = -1.94
    at_gateway: float = 1.62
