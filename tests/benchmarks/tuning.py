"""Fits the constants of `adaptive` with the simulator, and prints them for routing/tuning.py.

It sees only items drawn here, and made-up fleets with seeds of its own. Of the other gateways, it
sees none that `make results` reports on. Arguments name the parts to run: policy, forecast. By
default, both.
"""

import dataclasses
import functools
import math
import multiprocessing
import random
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np

from agent.routing import forecast
from agent.routing.adaptive import Adaptive
from agent.routing.base import NodeView
from agent.routing.registry import make_policy
from agent.routing.tuning import ForecastWeights, Tuning
from agent.simulation import replay as simulator
from agent.simulation.knowledge import Knowledge
from agent.simulation.replay import replay
from agent.studies import parallel
from agent.traces.trace import Trace
from agent.traces.workload import Demand
from tests import reference, shapes

SEED, BUDGET, STEP = 1000, 3, 1.5
LEARNING_S, SENDING_S = 21 * shapes.DAY, 28 * shapes.DAY
SURE = 1.5  # standard errors, by which a step must gain
LEAST_SHARE, MOST_COST = 0.97, 0.58  # of flooding's items and bytes; the target for bytes is 0.6
SPARE_ONLY = "spare_price", "cover_weight"
BUDGET_ONLY = "source_price", "relay_price", "spent_weight", "busy_per_day"


@functools.cache
def drawn(trace, place, count, size=1.0, time=1.0, isolated=True):
    """Four weeks of new items like the workload's, after three to learn in.

    The gateway is at this place by degree, and sizes and lifetimes are multiplied as given.
    """
    case, chance = reference.elsewhere(trace, place), random.Random(SEED + place)
    times_s = sorted(demand.time_s for demand in case.demands)
    middle_s = times_s[len(times_s) // 2]
    from_s, to_s = (
        max(middle_s - SENDING_S / 2, times_s[0]),
        min(middle_s + SENDING_S / 2, times_s[-1]),
    )
    contacts = [c for c in case.trace.contacts if c.start_s > from_s - LEARNING_S]
    busy = [contact for contact in contacts if from_s <= contact.start_s <= to_s]
    sources = sorted({node for c in busy for node in (c.a, c.b)} - {case.gateway})
    demands = [
        Demand(
            chance.choice(sources),
            chance.choice(busy).start_s - chance.uniform(0, shapes.HOUR),
            round(size * chance.choice(case.demands).size_bytes),
            time * chance.choice(case.demands).deadline_s,
        )
        for _ in range(count)
    ]
    case = dataclasses.replace(case, trace=Trace(contacts), demands=demands)
    return reference.with_rules(case, isolated=isolated, drop_late=True)


def on(*arguments, **more):
    return functools.partial(drawn, *arguments, **more)


SHAPES = [
    functools.partial(shapes.chain, 5, SEED, 40),
    functools.partial(shapes.mesh, 4, SEED, 40, 6 * shapes.HOUR, 300, 2 * shapes.DAY),
]
USUAL = [on(trace, 0, 200) for trace in reference.TRACES]
# A budget must hold with gateways that are harder to reach, and for items that every contact fits.
HARDER = [
    on("mit-reality", 10, 120),
    on("mit-reality", 30, 120),
    on("dieselnet", 12, 120),
    on("workplace", 7, 120),
    on("workplace", 0, 60, size=0.1, time=3),
    on(reference.DENSE, 3, 60),
]
CASES = {None: [*USUAL, *SHAPES], BUDGET: [*USUAL, *HARDER]}


class Learning(Knowledge):
    """Notes what each event teaches. That does not depend on the constants, so once is enough."""

    def __init__(self, lessons, from_s, *arguments):
        super().__init__(*arguments)
        self._lessons, self._from_s, self._touched = lessons, from_s, set()

    def begin(self, contact):
        super().begin(contact)
        self._note(("begin", contact), contact.start_s)

    def end(self, contact):
        super().end(contact)
        self._note(("end", contact), contact.end_s)

    def refresh(self, contacts, now_s):
        super().refresh(contacts, now_s)
        self._note(now_s, now_s)

    def _touch(self, name, now):
        super()._touch(name, now)
        self._touched.add(name)

    def _note(self, event, now_s):
        if now_s >= self._from_s:
            self._lessons[event] = {n: self.view(n, Adaptive, now_s) for n in list(self._touched)}
        self._touched.clear()


class Recalling:
    """Stands in for `Knowledge`. A node's view is as it was at its last event."""

    def __init__(self, lessons, *_):
        self._lessons, self._views = lessons, {}

    def begin(self, contact):
        self._views |= self._lessons.get(("begin", contact), {})

    def end(self, contact):
        self._views |= self._lessons.get(("end", contact), {})

    def refresh(self, _contacts, now_s):
        self._views |= self._lessons.get(now_s, {})

    def view(self, name, policy, _now_s):
        return self._views.get(name) or NodeView(name, policy.name, {})

    def is_passing(self, name, _now_s):
        return name in self._views and self._views[name].passing


@functools.cache
def learned(make):
    """The case, cut to the contacts that its items can use, and what the nodes know at those."""
    case, lessons = reference.with_rules(make(), drop_late=True), {}
    from_s = min(demand.time_s for demand in case.demands)
    contacts = [contact for contact in case.trace.contacts if contact.end_s >= from_s]
    knowledge = functools.partial(Learning, lessons, contacts[0].start_s)
    with mock.patch.object(simulator, "Knowledge", knowledge):
        replay(reference.with_rules(case, redundancy=0), Adaptive())
    return dataclasses.replace(case, trace=Trace(contacts)), lessons


class Result(NamedTuple):
    delivered: np.ndarray  # by item
    ratio: float


def run(job):
    """With no tuning, it floods."""
    redundancy, place, tuning = job
    case, lessons = learned(CASES[redundancy][place])
    policy = Adaptive(tuning=tuning) if tuning else make_policy("epidemic", "size")
    with mock.patch.object(simulator, "Knowledge", functools.partial(Recalling, lessons)):
        fates = replay(reference.with_rules(case, redundancy=redundancy), policy)
    pairs = zip(fates, case.demands, strict=True)
    ratio = np.mean([fate.relay_bytes / item.size_bytes for fate, item in pairs])
    return Result(np.array([fate.delivered for fate in fates]), ratio)


def score(result, flood):
    """The share delivered. Bytes cost a little, and a missed target costs much more."""
    share = result.delivered.mean()
    if flood is None:
        return share - 0.01 * result.ratio - max(result.ratio - BUDGET, 0) / 2
    short, cost = LEAST_SHARE * flood.delivered.mean() - share, result.ratio / flood.ratio
    return share - 2 * max(short, 0) - 0.03 * cost - max(cost - MOST_COST, 0)


def fit(each):
    """Each constant in turn goes a step up or down, for as long as that gains more than noise."""

    def measure(tuning, modes):
        keys = [(mode, place) for mode in modes for place in range(len(CASES[mode]))]
        return dict(zip(keys, each(run, [(*key, tuning) for key in keys]), strict=True))

    def compare(new):
        """The gain, and the noise in it from the items whose fates have changed."""
        gain = sum(score(new[k], floods.get(k)) - score(results[k], floods.get(k)) for k in new)
        changes = (new[k].delivered != results[k].delivered for k in new)
        return gain, SURE * math.sqrt(sum(max(c.sum(), 1) / len(c) ** 2 for c in changes))

    def show(found):
        print(*(f"{r.delivered.sum()} ({r.ratio:.2f})" for r in found.values()), flush=True)

    best = Tuning()
    show(floods := measure(None, [None]))
    show(results := measure(best, CASES))
    # Prices first: while a target is missed, any step that lowers the bytes would seem to gain.
    for name in dict.fromkeys((*BUDGET_ONLY, *SPARE_ONLY, *Tuning._fields)):
        modes = [None] if name in SPARE_ONLY else [BUDGET] if name in BUDGET_ONLY else CASES
        for factor in (STEP, 1 / STEP):
            before = best
            while True:
                value = float(f"{getattr(best, name) * factor:.2g}")
                gain, noise = compare(tried := measure(best._replace(**{name: value}), modes))
                print(f"{name} = {value:g}: {gain:+.3f} ± {noise:.3f}", flush=True)
                if gain <= noise:
                    break
                best = best._replace(**{name: value})
                show(results := results | tried)
            if best != before:
                break
    return best


def policy():
    for make in (*CASES[None], *CASES[BUDGET]):
        learned(make)
    with multiprocessing.get_context("fork").Pool(parallel.cores()) as pool:  # which inherits those
        print(fit(functools.partial(pool.map, chunksize=1)))


class Recording(Adaptive):
    def forecast(self, me, item, ahead_bytes):
        return forecast.features(me, item, ahead_bytes)


def outcomes(make, _progress):
    fates = replay(reference.with_rules(make(), drop_late=True), Recording())
    return [(*fate.forecast, fate.delivered) for fate in fates if fate.forecast]


def forecast_weights():
    """A logistic regression, by Newton's method, slightly shrunk."""
    makers = [on(t, place, 500, isolated=False) for t in reference.TRACES for place in (0, 1, 2, 7)]
    makers += [*SHAPES, functools.partial(shapes.cluster, 6, SEED, 200)]
    makers += [functools.partial(shapes.rounds, 12, SEED, 500)]
    jobs = [functools.partial(outcomes, make) for make in makers]
    found = parallel.run_all(jobs, parallel.cores(), lambda _: None)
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
