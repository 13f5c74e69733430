"""Running several policies over one study, and summing up with confidence intervals."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.model.waiting import Floats
from agent.routing.registry import POLICIES
from agent.simulation.oracle import oracle
from agent.simulation.replay import replay
from agent.simulation.study import Fate, Study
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
    policy: str
    fates: list[Fate]
    delivered: int
    share: Estimate
    of_oracle: Estimate | None  # None where there is nothing to average
    delay_s: Estimate | None
    relay_ratio: Estimate


def compare(
    study: Study, names: Sequence[str], workers: int, progress: parallel.Progress
) -> list[Result]:
    """Results do not depend on the number of workers."""
    policies = [name for name in dict.fromkeys(names) if name != ORACLE]
    # Isolated items do not affect each other, so spare cores can share one policy's items.
    parts = max(workers // max(len(policies), 1), 1) if study.rules.isolated else 1
    parts = min(parts, len(study.demands))
    studies = [dataclasses.replace(study, demands=study.demands[n::parts]) for n in range(parts)]
    jobs = [functools.partial(_run, part, name) for name in policies for part in studies]
    *answers, bound = parallel.run_all([*jobs, functools.partial(oracle, study)], workers, progress)

    fates = {ORACLE: bound}
    for place, name in enumerate(policies):
        fates[name] = list(bound)
        for n in range(parts):
            fates[name][n::parts] = answers[place * parts + n]
    return [_result(study, name, fates[name], bound) for name in dict.fromkeys(names)]


def _run(study: Study, name: str, progress: parallel.Progress) -> list[Fate]:
    if name != OPTIMAL:
        return replay(study, POLICIES[name](), progress)
    from agent.studies.optimal import Optimal  # scipy.optimize is slow to load

    return replay(study, Optimal(), progress)


def _result(study: Study, name: str, fates: list[Fate], bound: list[Fate]) -> Result:
    delivered = sum(fate.delivered for fate in fates)
    delays_s = np.array([fate.delay_s for fate in fates if fate.delay_s is not None])
    ratios = [f.relay_bytes / d.size_bytes for f, d in zip(fates, study.demands, strict=True)]
    possible = sum(fate.delivered for fate in bound)
    return Result(
        name,
        fates,
        delivered,
        wilson(delivered, len(fates)),
        wilson(delivered, possible) if possible else None,
        _mean(delays_s, study.seed) if len(delays_s) else None,
        _mean(np.array(ratios), study.seed),
    )


def wilson(successes: int, trials: int) -> Estimate:
    share, weight = successes / trials, _Z**2 / trials
    centre = (share + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * max(share * (1 - share), 0) + weight**2 / 4) / (1 + weight)
    return Estimate(share, min(max(centre - margin, 0), share), max(min(centre + margin, 1), share))


def _mean(values: Floats, seed: int) -> Estimate:
    """By the bootstrap, since delays and relay bytes are far from normal."""
    chance = np.random.default_rng(seed)
    means = [chance.choice(values, len(values)).mean() for _ in range(_RESAMPLES)]
    low, high = np.quantile(means, [0.025, 0.975])
    return Estimate(float(values.mean()), float(low), float(high))
