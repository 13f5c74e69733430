"""The plots and tables of a comparison."""

from typing import TYPE_CHECKING

import numpy as np

from agent.simulation.study import ItemOutcome, Study
from agent.studies import calibration, summary
from agent.studies.comparison import NAMES, ORACLE, Result, wilson
from agent.studies.page import Page, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (*(f"C{n}" for n in range(10) if n != 7), "k")  # C7 is too like the oracle's
_GREY = "#999999"
_BINS = 5
_WORST_SOURCES = 8


def add_overview(page: Page, study: Study, results: list[Result]) -> None:
    page.say(*summary.notes(study))
    page.table(summary.HEADINGS, summary.rows(results))
    page.say(summary.INTERVALS, "The oracle knows the future, and has each item to itself.")
    made = figure(10, 3.6)
    bars, cost = made.subplots(1, 2)
    for result in results:
        value, low, high = (100 * share for share in result.share)
        spread = [[value - low], [high - value]]
        bars.barh(result.policy, value, xerr=spread, color=_colour(result), ecolor="#444")
        if result.policy == ORACLE:  # its flow is one of many, so it has no one cost
            cost.axhline(value, color=_GREY, linestyle="--")
        else:
            cost.errorbar(result.relay_ratio.value, value, spread, fmt="o", color=_colour(result))
    bars.invert_yaxis()
    bars.set(xlabel="Delivered by the deadline (%)")
    cost.set(xlabel="Relay bytes ÷ size", ylabel="Delivered (%)", ylim=(0, None))
    page.plot(made, "The share delivered by each policy, and that share against relay bytes")


def add_details(page: Page, study: Study, results: list[Result]) -> None:
    page.heading("What decides delivery")
    made = figure(10, 3.8)
    by_size, by_deadline, by_delay = made.subplots(1, 3, sharey=True)
    unit_s, unit = summary.time_unit(results)
    _binned(by_size, results, [demand.size_bytes / 1e6 for demand in study.demands])
    _binned(by_deadline, results, [demand.deadline_s / unit_s for demand in study.demands])
    longest = max(demand.deadline_s for demand in study.demands) / unit_s
    for result in (result for result in results if result.policy != ORACLE):
        delays = sorted(f.delay_s / unit_s for f in result.fates if f.delay_s is not None)
        shares = 100 * np.arange(len(delays) + 1) / len(result.fates)
        by_delay.step([0, *delays, longest], [*shares, shares[-1]], where="post", c=_colour(result))
    by_size.set(xlabel="Size (MB)", ylabel="Delivered (%)", ylim=(0, None))
    by_deadline.set(xlabel=f"Deadline ({unit})")
    by_delay.set(xlabel=f"Time since sending ({unit})")
    made.legend(
        *by_size.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    page.plot(made, "The share delivered against size, deadline and time")

    for result in (result for result in results if calibration.reliability(result.fates)):
        page.heading("Forecasts")
        page.say("The chance of delivery shown at sending time, against what happened.")
        made = figure(10, 3.6)
        draw_reliability(made.add_subplot(aspect="equal"), result.fates, result.policy)
        page.plot(made, "The share delivered against the forecast")

    page.heading("The hardest sources")
    page.say("Items delivered, for the sources that lose the most under every policy.")
    headings = "SOURCE", "ITEMS", *(result.policy for result in results)
    page.table(headings, _hardest(study, results))


def draw_reliability(axes: "Axes", fates: list[ItemOutcome], title: str) -> None:
    axes.plot([0, 100], [0, 100], color=_GREY, linestyle="--")
    for items, forecast, delivered in calibration.reliability(fates):
        value, low, high = (100 * share for share in wilson(delivered, items))
        spread, size = [[value - low], [high - value]], 3 + 14 * (items / len(fates)) ** 0.5
        axes.errorbar(100 * forecast, value, spread, fmt="o", color="C0", ms=size, elinewidth=0.8)
    title = f"{title}: calibration error {calibration.error(fates):.2f}"
    axes.set(title=title, xlabel="Forecast (%)", ylabel="Delivered (%)")


def _binned(axes: "Axes", results: list[Result], values: list[float]) -> None:
    groups = np.array_split(np.argsort(values, kind="stable"), min(_BINS, len(values)))
    middles = [np.mean([values[item] for item in group]) for group in groups]
    for result in results:
        shares = [100 * np.mean([result.fates[item].delivered for item in g]) for g in groups]
        style = "o--" if result.policy == ORACLE else "o-"
        axes.plot(middles, shares, style, markersize=3, color=_colour(result), label=result.policy)


def _hardest(study: Study, results: list[Result]) -> list[list[str]]:
    counts: dict[str, list[int]] = {}
    for item, demand in enumerate(study.demands):
        row = counts.setdefault(demand.source, [0] * (len(results) + 1))
        for column, count in enumerate([1, *(result.fates[item].delivered for result in results)]):
            row[column] += count
    worst = sorted(counts, key=lambda source: max(counts[source][1:]) - counts[source][0])
    return [[source, *map(str, counts[source])] for source in worst[:_WORST_SOURCES]]


def _colour(result: Result) -> str:
    return (
        _GREY if result.policy == ORACLE else _COLOURS[NAMES.index(result.policy) % len(_COLOURS)]
    )
