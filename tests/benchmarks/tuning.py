"""Fits the constants of `adaptive` with the simulator, and prints them for routing/tuning.py.

It sees only items drawn here, and made-up fleets with seeds of its own. `make results` reports on
others. Arguments name the parts to run: policy, forecast. By default, both.
"""

import bisect
import dataclasses
import functools
import statistics
import sys

import numpy as np

from agent.routing import forecast
from agent.routing.adaptive import Adaptive
from agent.routing.registry import make_policy
from agent.routing.tuning import ForecastWeights, Tuning
from agent.simulation.replay import replay
from agent.studies import parallel
from agent.traces.trace import Trace
from tests import reference, shapes

SEED, ITEMS, BUDGET = 1000, 300, 3
STEP, LEAST_GAIN = 1.5, 0.01  # a smaller gain is within the noise of so few items
LEARNING_S, SENDING_S = 21 * shapes.DAY, 28 * shapes.DAY
SPARE_ONLY = "kept_weight", "spare_price", "cover_weight", "room_weight"
BUDGET_ONLY = "source_price", "relay_price", "handed_weight"


@functools.cache
def drawn(trace, place, isolated=True):
    """Four weeks of new items, after three to learn in, so that a run takes seconds."""
    case = reference.variant(trace, place, SEED + place, 10 * ITEMS)
    from_s = min(demand.time_s for demand in case.demands)
    demands = [d for d in case.demands if d.time_s < from_s + SENDING_S][:ITEMS]
    first = bisect.bisect(case.trace.contacts, from_s - LEARNING_S, key=lambda c: c.start_s)
    case = dataclasses.replace(case, trace=Trace(case.trace.contacts[first:]), demands=demands)
    return reference.with_rules(case, isolated=isolated, drop_late=True)


def on(*arguments):
    return functools.partial(drawn, *arguments)


SHAPES = [
    functools.partial(shapes.chain, 5, SEED, 40),
    functools.partial(shapes.mesh, 4, SEED, 40, 6 * shapes.HOUR, 300, 2 * shapes.DAY),
]
CASES = {
    None: [*(on(trace, 0) for trace in reference.TRACES), *SHAPES],
    BUDGET: [*(on(trace, 0) for trace in reference.TRACES), on("workplace", 2)],
}


def run(make, redundancy, tuning, _progress):
    case = reference.with_rules(make(), redundancy=redundancy, drop_late=True)
    fates = replay(case, Adaptive(tuning=tuning) if tuning else make_policy("epidemic", "size"))
    pairs = zip(fates, case.demands, strict=True)
    ratio = statistics.mean(fate.relay_bytes / item.size_bytes for fate, item in pairs)
    return sum(fate.delivered for fate in fates), ratio


def run_all(jobs):
    return parallel.run_all(jobs, parallel.cores(), lambda _: None)


def score(redundancy, results, floods):
    """Flooding's items count for 1. Bytes cost a little, and much more past their target."""
    total = 0.0
    for (items, ratio), (most_items, most_ratio) in zip(results, floods, strict=True):
        share = items / most_items
        if redundancy:
            total += share - 0.4 * max(ratio - redundancy, 0)
        else:
            cost = ratio / most_ratio
            total += share - 2 * max(0.97 - share, 0) - 0.1 * cost - max(cost - 0.6, 0)
    return total


def measure(tunings, modes):
    """Results by tuning, and then by mode."""
    jobs = [functools.partial(run, c, m, t) for t in tunings for m in modes for c in CASES[m]]
    done = iter(run_all(jobs))
    return [{mode: [next(done) for _ in CASES[mode]] for mode in modes} for _ in tunings]


def policy():
    """Each constant in turn goes a step up or down, for as long as that gains."""
    best = Tuning()
    floods, results = measure([None, best], list(CASES))

    def gain(new):
        return sum(score(m, new[m], floods[m]) - score(m, results[m], floods[m]) for m in new)

    for name in Tuning._fields:
        modes = [None] if name in SPARE_ONLY else [BUDGET] if name in BUDGET_ONLY else list(CASES)
        factors = [STEP, 1 / STEP]
        while factors:
            values = [float(f"{getattr(best, name) * factor:.2g}") for factor in factors]
            tried = measure([best._replace(**{name: value}) for value in values], modes)
            gains = [gain(each) for each in tried]
            said = (f"{value:g}: {g:+.3f}" for value, g in zip(values, gains, strict=True))
            print(f"{name} = {getattr(best, name):g}; {', '.join(said)}", flush=True)
            place = gains.index(max(gains))
            if gains[place] < LEAST_GAIN:
                break
            best, factors = best._replace(**{name: values[place]}), [factors[place]]
            results |= tried[place]
    print(best)


class Recording(Adaptive):
    def forecast(self, me, item, ahead_bytes):
        return forecast.features(me, item, ahead_bytes)


def outcomes(make, _progress):
    fates = replay(reference.with_rules(make(), drop_late=True), Recording())
    return [(*fate.forecast, fate.delivered) for fate in fates if fate.forecast]


def forecast_weights():
    """A logistic regression, by Newton's method, slightly shrunk."""
    makers = [on(t, place, False) for t in reference.TRACES for place in (0, 2)]
    makers += [*SHAPES, functools.partial(shapes.cluster, 6, SEED, 40)]
    makers += [functools.partial(shapes.rounds, 12, SEED, 150)]
    found = run_all([functools.partial(outcomes, make) for make in makers])
    rows = np.array([row for each in found for row in each], float)
    features, delivered, weights = rows[:, :-1], rows[:, -1], np.zeros(rows.shape[1] - 1)
    for _ in range(30):
        chances = 1 / (1 + np.exp(-features @ weights))
        curvature = (features.T * chances * (1 - chances)) @ features + np.eye(len(weights)) / 4
        weights += np.linalg.solve(curvature, features.T @ (delivered - chances) - weights / 4)
    print(ForecastWeights(*weights.round(2).tolist()))


if __name__ == "__main__":
    if not reference.SHARED.exists():
        sys.exit(f"Cannot run: {reference.ABSENT}")
    parts = {"policy": policy, "forecast": forecast_weights}
    for part in sys.argv[1:] or parts:
        parts[part]()
