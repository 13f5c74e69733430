"""The constants of `adaptive`, which `make tune` fits. adaptive.py says what each means."""

from typing import NamedTuple


class Tuning(NamedTuple):
    relayed_weight: float = 0.11
    volume_scale: float = 2.7
    split_discount: float = 0.33
    progress_power: float = 4.0
    staleness_weight: float = 6.5
    advantage_power: float = 1.6
    room_weight: float = 5.2
    spare_price: float = 0.0093
    cover_weight: float = 3.0
    source_price: float = 0.00032
    relay_price: float = 0.003
    spent_weight: float = 3.1
    busy_per_day: float = 17.0


class ForecastWeights(NamedTuple):
    intercept: float = 1.03
    time: float = 1.03
    volume: float = 0.96
    staleness: float = -1.62
    at_gateway: float = 0.82
