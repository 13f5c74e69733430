"""Running several policies over one study, and summing up with confidence intervals."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.model.waiting import Floats
from agent.routing.base import Ordering
from agent.routing.registry import POLICIES, TIMELY_ORDERS, make_policy
from agent.simulation.oracle import oracle
from agent.simulation.replay import replay
from agent.simulation.study import ItemOutcome, Study
from agent.studies import parallel

ORACLE, OPTIMAL = "oracle", "optimal"
NAMES = (*POLICIES, OPTIMAL, ORACLE)
DEFAULT_NAMES = (*POLICIES, ORACLE)

_Z = 1.96
_RESAMPLES = 1000


class Estimate(NamedTuple):
    """A figure and its 95% interval, for other items drawn like these on the same trace."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Result:
    """How one policy did in a study: each item's fate, and the figures that sum them up."""

    policy: str
    fates: list[ItemOutcome]
    delivered: int
    share: Estimate
    of_oracle: Estimate | None  # None where there is nothing to average
    delay_s: Estimate | None
    relay_ratio: Estimate
    delivered_ever: int
    order: str | None  # the order in which competing items were served


def compare(
    study: Study, names: Sequence[str], workers: int, progress: parallel.Progress
) -> list[Result]:
    """Replay the study under each named policy. The number of workers changes no result."""
    policies = [name for name in dict.fromkeys(names) if name != ORACLE]
    # Isolated items do not affect each other, so spare cores can share one policy's items.
    parts = max(workers // max(len(policies), 1), 1) if study.rules.isolated else 1
    parts = min(parts, len(study.demands))
    studies = [dataclasses.replace(study, demands=study.demands[n::parts]) for n in range(parts)]
    runs = [(name, order) for name in policies for order in _orders(study, name)]
    jobs = [functools.partial(_run, part, *run) for run in runs for part in studies]
    hindsight = functools.partial(oracle, study, ever=ORACLE in names)
    *answers, bound = parallel.run_all([*jobs, hindsight], workers, progress)

    best: dict[str, tuple[list[ItemOutcome], str | None]] = {ORACLE: (bound, None)}
    for place, (name, order) in enumerate(runs):
        fates = list(bound)
        for n in range(parts):
            fates[n::parts] = answers[place * parts + n]
        if name not in best or _delivered(fates) > _delivered(best[name][0]):
            best[name] = fates, order
    return [_result(study, name, *best[name], bound) for name in dict.fromkeys(names)]


def _orders(study: Study, name: str) -> Sequence[str | None]:
    """The orders of items to try. A baseline prescribes none, so it gets the better of two."""
    if study.rules.isolated or name == OPTIMAL:
        return (None,)
    return (Ordering.SIZE,) if POLICIES[name].order == Ordering.SIZE else TIMELY_ORDERS


def _delivered(fates: list[ItemOutcome]) -> int:
    return sum(fate.delivered for fate in fates)


def _run(
    study: Study, name: str, order: str | None, progress: parallel.Progress
) -> list[ItemOutcome]:
    if name != OPTIMAL:
        return replay(study, make_policy(name, order), progress)
    from agent.studies.optimal import Optimal  # scipy.optimize is slow to load

    return replay(study, Optimal(), progress)


def _result(
    study: Study, name: str, fates: list[ItemOutcome], order: str | None, bound: list[ItemOutcome]
) -> Result:
    delivered = _delivered(fates)
    delays_s = np.array([fate.delay_s for fate in fates if fate.delay_s is not None])
    ratios = [f.relay_bytes / d.size_bytes for f, d in zip(fates, study.demands, strict=True)]
    possible = _delivered(bound)
    return Result(
        name,
        fates,
        delivered,
        wilson(delivered, len(fates)),
        wilson(delivered, possible) if possible else None,
        _mean(delays_s, study.seed) if len(delays_s) else None,
        _mean(np.array(ratios), study.seed),
        sum(fate.delivered_ever for fate in fates),
        order,
    )


def wilson(successes: int, trials: int) -> Estimate:
    share, weight = successes / trials, _Z**2 / trials
    centre = (share + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * max(share * (1 - share), 0) + weight**2 / 4) / (1 + weight)
    return Estimate(share, min(max(centre - margin, 0), share), max(min(centre + margin, 1), share))


def _mean(values: Floats, seed: int) -> Estimate:
    """The mean, with a bootstrap interval, since delays and relay bytes are far from normal."""
    chance = np.random.default_rng(seed)
    means = [chance.choice(values, len(values)).mean() for _ in range(_RESAMPLES)]
    low, high = np.quantile(means, [0.025, 0.975])
    return Estimate(float(values.mean()), float(low), float(high))
