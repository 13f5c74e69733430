"""What every policy delivers on the reference traces: the tables and plots of the docs.

Arguments name the parts to run: policies, crowded, ideas, elsewhere. By default, all.
"""

import contextlib
import dataclasses
import functools
import math
import statistics
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from agent.protocol.offer_queue import OfferQueue
from agent.routing.adaptive import Adaptive, Tuning
from agent.routing.registry import POLICIES
from agent.simulation.oracle import oracle
from agent.simulation.replay import replay
from agent.studies import calibration, page, parallel, report
from tests import reference

TRACES = {"mit-reality": "MIT Reality", "dieselnet": "DieselNet", "workplace": "Workplace"}
REDUNDANCIES = (1, 2, 3, 5, 8)
IMAGES = Path(__file__).parents[2] / "docs/images"
WITHOUT = {
    "Relays pass copies on": {"relay_price": math.inf},
    "Progress spreads by gossip, and raises the gain": {"progress_power": 0},
    "Old news of the gateway raises the price": {"staleness_weight": 0},
    "The price falls as the deadline nears": {"patience": 0},
    "Roomy contacts lower the price": {"room_weight": 0},
}


@dataclasses.dataclass
class Run:
    fates: list
    ratio: float

    @property
    def delivered(self):
        return sum(fate.delivered for fate in self.fates)

    def __str__(self):
        return f"{self.delivered} ({self.ratio:.1f})"


def without_progress(queue, item_id, _attempt, load, _arrived):
    queue.peer_loads[item_id] = load


def run(prepare, name, without, _progress):
    case = prepare()
    with contextlib.ExitStack() as patches:
        if "progress_power" in without:
            patches.enter_context(mock.patch.object(OfferQueue, "hear", without_progress))
        if name == "oracle":
            fates = oracle(case)
        else:
            fates = replay(
                case, Adaptive(tuning=Tuning(**without)) if without else POLICIES[name]()
            )
    pairs = zip(fates, case.demands, strict=True)
    return Run(fates, statistics.mean(fate.relay_bytes / item.size_bytes for fate, item in pairs))


def table(rows):
    """Each row is a maker of studies, a policy and changes to its tuning. Gives runs by trace."""
    jobs = [
        functools.partial(run, functools.partial(prepare, trace), name, without)
        for prepare, name, without in rows.values()
        for trace in TRACES
    ]
    done = iter(parallel.run_all(jobs, parallel.cores(), lambda _: None))
    runs = {label: {trace: next(done) for trace in TRACES} for label in rows}
    for label, row in runs.items():
        print(f"| {label} | {' | '.join(map(str, row.values()))} |", flush=True)
    return runs


def alone(**rules):
    return functools.partial(reference.study, isolated=True, **rules)


def leads(runs):
    behind = [
        t
        for t in TRACES
        if max(r[t].delivered for r in runs.values()) > runs["adaptive"][t].delivered
    ]
    print(f"adaptive is behind on: {', '.join(behind) or 'none'}")


@functools.cache
def frontier():
    print("\nadaptive, isolated, by redundancy")
    return table({n: (alone(redundancy=n), "adaptive", {}) for n in REDUNDANCIES})


def policies():
    print("\nIsolated")
    others = [name for name in (*POLICIES, "oracle") if name != "adaptive"]
    isolated = table({name: (alone(), name, {}) for name in others})
    plot_costs(isolated, frontier())
    plot_forecasts(frontier()[3])
    print("\nCompeting")
    leads(table({name: (reference.study, name, {}) for name in POLICIES}))
    generous = functools.partial(reference.study, redundancy=8)
    table({"adaptive, redundancy 8": (generous, "adaptive", {})})


def crowded():
    print("\n5,000 items competing, 200 MB at each relay")
    leads(table({name: (reference.crowded, name, {}) for name in POLICIES}))


def ideas():
    usual = frontier()
    print("\nWithout each idea")
    runs = table({idea: (alone(), "adaptive", without) for idea, without in WITHOUT.items()})
    print("\nItems that each idea gains, at equal relay bytes")
    for idea, row in runs.items():
        gains = []
        for trace, lesser in row.items():
            curve = [(math.log(r[trace].ratio), r[trace].delivered) for r in usual.values()]
            gains.append(
                np.interp(math.log(lesser.ratio), *zip(*curve, strict=True)) - lesser.delivered
            )
        print(f"| {idea} | {' | '.join(f'{gain:+.0f}' for gain in gains)} |")


def elsewhere():
    print("\nGateways and items that no setting was fitted to, by the gateway's place in degree")
    makers = {
        n: functools.partial(reference.variant, place=n, seed=n, count=300) for n in (4, 10, 25)
    }
    runs = table({f"{n} {p}": (makers[n], p, {}) for n in makers for p in ("adaptive", "oracle")})
    pairs = [(runs[f"{n} adaptive"][t], runs[f"{n} oracle"][t]) for n in makers for t in TRACES]
    pairs = [(ours, best) for ours, best in pairs if best.delivered]  # a gateway may be retired
    for what, values in (
        ("Share of the oracle", [ours.delivered / best.delivered for ours, best in pairs]),
        ("Relay ratio", [ours.ratio for ours, _ in pairs]),
        ("Calibration error", [calibration.error(ours.fates) for ours, _ in pairs]),
    ):
        print(f"{what}: mean {statistics.mean(values):.2f}, {min(values):.2f} to {max(values):.2f}")


def plot_costs(isolated, ours):
    made = page.figure(10, 3.9)
    for axes, (trace, title) in zip(made.subplots(1, 3), TRACES.items(), strict=True):
        curve = [(row[trace].ratio, row[trace].delivered) for row in ours.values()]
        axes.plot(*zip(*curve, strict=True), ".-", label="adaptive, redundancy 1, 2, 3, 5, 8")
        axes.plot(ours[3][trace].ratio, ours[3][trace].delivered, "C0*", ms=13, label="its default")
        for (name, row), marker in zip(isolated.items(), "osD^v<>P-", strict=True):
            if name == "oracle":
                axes.axhline(row[trace].delivered, color="#999", linestyle="--", label=name)
            else:
                axes.plot(row[trace].ratio, row[trace].delivered, marker, label=name)
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xticks([0, 1, 2, 3, 5, 10, 20], ["0", "1", "2", "3", "5", "10", "20"])
        axes.set(title=title, xlabel="Relay bytes ÷ size", ylim=(0, 290), xlim=(-0.2, 25))
    made.axes[0].set(ylabel="Delivered, of 500")
    made.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    (IMAGES / "delivered.svg").write_bytes(page.svg(made))


def plot_forecasts(runs):
    made = page.figure(10, 3.4)
    for axes, (trace, title) in zip(made.subplots(1, 3), TRACES.items(), strict=True):
        report.draw_reliability(axes, runs[trace].fates, title)
        print(f"Calibration error on {trace}: {calibration.error(runs[trace].fates):.3f}")
    (IMAGES / "reliability.svg").write_bytes(page.svg(made))


if __name__ == "__main__":
    if not reference.SHARED.exists():
        sys.exit(f"Cannot run: {reference.ABSENT}")
    parts = {part.__name__: part for part in (policies, ideas, elsewhere, crowded)}
    for part in sys.argv[1:] or parts:
        parts[part]()
