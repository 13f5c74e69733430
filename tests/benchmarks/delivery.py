"""What every policy delivers on the reference data: the tables and plots of the docs.

Arguments name the parts to run: alone, fleets, competing, elsewhere, crowded, overload and dense.
By default, all.
It ends by listing the targets that were missed, and fails if there are any.
"""

import dataclasses
import functools
import statistics
import sys
from pathlib import Path
from unittest import mock

from agent.protocol import turns
from agent.routing.base import Ordering
from agent.routing.registry import POLICIES, TIMELY_ORDERS, make_policy
from agent.simulation.oracle import oracle
from agent.simulation.replay import replay
from agent.studies import calibration, page, parallel, report
from tests import reference, shapes
from tests.reference import TRACES

IMAGES = Path(__file__).parents[2] / "docs/images"
BUDGETS = (1, 3, 6)
BUDGET_TARGETS = dict(zip(TRACES, (240, 155, 155), strict=True))
# The others deliver far fewer wherever items compete, and take most of the time.
RIVALS = "individual", "spray-and-wait", "prophet", "epidemic"
# An order, and whether an item that has just gone to one relay is put back for the next.
AS_SHIPPED = [(None, True)]
VARIANTS = [*((order, True) for order in TIMELY_ORDERS), (Ordering.SIZE, False)]
missed = []


@dataclasses.dataclass
class Run:
    fates: list
    ratio: float

    @property
    def delivered(self):
        return sum(fate.delivered for fate in self.fates)

    def __str__(self):
        return f"{self.delivered} ({self.ratio:.1f})"


def run(make, name, variant, redundancy, _progress):
    case, (order, puts_back) = reference.with_rules(make(), redundancy=redundancy), variant
    with mock.patch.object(turns, "_PUT_BACK", turns._PUT_BACK if puts_back else 1):
        fates = oracle(case) if name == "oracle" else replay(case, make_policy(name, order))
    pairs = zip(fates, case.demands, strict=True)
    return Run(fates, statistics.mean(fate.relay_bytes / item.size_bytes for fate, item in pairs))


def table(title, columns, policies, budgets=(), competing=False):
    """Runs by row and column. Where items compete, a baseline gets its best variant."""
    rows = {f"redundancy {n}": ("adaptive", AS_SHIPPED, n) for n in budgets}
    for name in policies:
        rows[name] = name, VARIANTS if competing and name != "adaptive" else AS_SHIPPED, None
    jobs = [
        functools.partial(run, make, name, variant, redundancy)
        for name, variants, redundancy in rows.values()
        for make in columns.values()
        for variant in variants
    ]
    done, runs = iter(parallel.run_all(jobs, parallel.cores(), lambda _: None)), {}
    print(f"\n| {title} | {' | '.join(columns)} |")
    for label, (_, variants, _) in rows.items():
        runs[label] = {
            column: max((next(done) for _ in variants), key=lambda each: each.delivered)
            for column in columns
        }
        print(f"| {label} | {' | '.join(map(str, runs[label].values()))} |", flush=True)
    return runs


def traces(make=reference.study, **rules):
    """What is late counts for nothing in these tables, so it is dropped, which is quicker."""
    return {t: functools.partial(make, t, drop_late=True, **rules) for t in TRACES}


def expect(holds, what):
    if not holds:
        missed.append(what)


def beside_flooding(runs):
    for column, ours in runs["adaptive"].items():
        flood = runs["epidemic"][column]
        items, cost = ours.delivered / flood.delivered, ours.ratio / flood.ratio
        print(said := f"{column}: {items:.1%} of epidemic's items, for {cost:.2f} of its bytes")
        expect(ours.delivered >= round(0.97 * flood.delivered) and cost <= 0.6, said)


def leads(runs, how):
    for column, ours in runs["adaptive"].items():
        best = max(row[column].delivered for row in runs.values())
        expect(ours.delivered >= best, f"{column}, {how}: {ours.delivered} against {best}")


def within_budget(runs, budget=3):
    for column, ours in runs[f"redundancy {budget}"].items():
        expect(ours.ratio <= budget, f"{column}: {ours.ratio:.2f} with redundancy {budget}")


def alone():
    runs = table("Each item alone", traces(isolated=True), [*POLICIES, "oracle"], BUDGETS)
    beside_flooding(runs)
    for budget in BUDGETS:
        within_budget(runs, budget)
    for trace, ours in runs["redundancy 3"].items():
        expect(ours.delivered >= BUDGET_TARGETS[trace], f"{trace}, redundancy 3: {ours}")
    plot_costs(runs)


def fleets():
    columns = {name: functools.partial(reference.fleet, name) for name in reference.FLEETS}
    columns["chain of 10"] = functools.partial(shapes.chain, 10)
    columns["7 × 7 mesh"] = functools.partial(shapes.mesh, 7)
    runs = table("Fleets", columns, ["adaptive", "prophet", "epidemic"], [3], competing=True)
    beside_flooding(runs)
    expect(runs["redundancy 3"]["cluster"].ratio <= 3, "cluster: over its budget")
    errors = (calibration.error(each.fates) or 0 for each in runs["adaptive"].values())
    print(f"| Calibration error | {' | '.join(f'{error:.2f}' for error in errors)} |")
    daily = replay(reference.fleet("rangers", "rangers-daily-deadline"), make_policy("adaptive"))
    counts = sum(f.delivered for f in daily), sum(f.delivered_ever for f in daily), len(daily)
    print(said := "rangers with a daily deadline: {} on time, {} ever, of {}".format(*counts))
    expect(counts[1] == counts[2], said)


def competing():
    runs = table("Competing", traces(), ["adaptive", *RIVALS], competing=True)
    leads(runs, "competing")
    made = page.figure(10, 3.4)
    for axes, (trace, ours) in zip(made.subplots(1, 3), runs["adaptive"].items(), strict=True):
        report.draw_reliability(axes, ours.fates, TRACES[trace])
        print(said := f"Calibration error on {trace}: {calibration.error(ours.fates):.3f}")
        expect(calibration.error(ours.fates) <= 0.1, said)
    (IMAGES / "reliability.svg").write_bytes(page.svg(made))


def crowded():
    runs = table("Crowded", traces(reference.crowded), ["adaptive", *RIVALS], competing=True)
    leads(runs, "crowded")


def elsewhere():
    for place in (4, 25):
        title = f"The gateway at place {place} by degree"
        columns = traces(reference.elsewhere, place=place)
        runs = table(title, columns, ["adaptive", "spray-and-wait", "prophet", "epidemic"], [3])
        within_budget(runs)


def overload():
    """Eight cameras make over twice what their ranger holds."""
    make = functools.partial(reference.fleet, "overload", storage_bytes=400 * 10**6)
    runs = table("Overload", {"400 MB": make}, ["adaptive", "epidemic"], competing=True)
    sources = [demand.source for demand in make().demands]
    for how in ("delivered", "delivered_ever"):
        ours, flood = (
            [
                sum(getattr(f, how) for f, s in zip(fates, sources, strict=True) if s == c)
                for c in {*sources}
            ]
            for fates in (runs[name]["400 MB"].fates for name in ("adaptive", "epidemic"))
        )
        least = min(ours) / statistics.mean(ours)
        print(said := f"{how}: {sum(ours)} against {sum(flood)}; the least share is {least:.2f}")
        expect(sum(ours) >= 0.97 * sum(flood) and least >= 0.7, said)


def dense():
    make = functools.partial(reference.study, reference.DENSE, isolated=True, drop_late=True)
    within_budget(table("A dense trace", {reference.DENSE: make}, [], [3]))


def plot_costs(runs):
    made, ours = page.figure(10, 3.9), [*(f"redundancy {n}" for n in BUDGETS), "adaptive"]
    others = {name: row for name, row in runs.items() if name not in ours}
    for axes, (trace, title) in zip(made.subplots(1, 3), TRACES.items(), strict=True):
        curve = [(runs[label][trace].ratio, runs[label][trace].delivered) for label in ours]
        axes.plot(*zip(*curve, strict=True), ".-", label="adaptive, redundancy 1, 3, 6")
        axes.plot(*curve[-1], "C0*", ms=13, label="its default")
        for (name, row), marker in zip(others.items(), "osD^v<>P-", strict=True):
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


if __name__ == "__main__":
    if not reference.SHARED.exists():
        sys.exit(f"Cannot run: {reference.ABSENT}")
    parts = {
        part.__name__: part
        for part in (alone, fleets, competing, elsewhere, crowded, overload, dense)
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
    sys.exit("\n".join(("\nMissed:", *missed)) if missed else 0)
