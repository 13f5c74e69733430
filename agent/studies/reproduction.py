"""The paper's evaluation as a report: its claims, then its figures, with our numbers."""

from collections.abc import Mapping, Sequence

import numpy as np

from agent.model.waiting import Floats
from agent.studies import claims, experiments, report, synthetic
from agent.studies.comparison import ORACLE
from agent.studies.experiments import BASE, DEADLINE, SIZE, Findings, Point
from agent.studies.page import Page, figure

POLICIES = ("individual", "heuristic", "distributed", "spread", "maxrate", ORACLE)

_DEPARTURES = (
    (
        "Learning",
        "From the trace's first half",
        "At every contact, to the end; old evidence fades",
    ),
    (
        "Sources",
        "Nodes with no path of one or two hops are removed",
        "No node is removed",
    ),
    ("Items", "Thousands, averaged over 50 runs", "One run of the workload, each item alone"),
    (
        "Sizes, deadlines and link rate",
        "Set for each trace",
        "As stated for each trace below. A contact that logs its bytes moves just those",
    ),
    ("Estimator", "Its approximations, two of them misprinted", "The model, solved numerically"),
    (
        "Heuristic's graph",
        "As of the node's last gateway contact",
        "That, joined with the two-hop views of the node and its peer",
    ),
    (
        "Spread",
        "Offloads to any node met",
        "Evens out the two nodes' parts, down to 1/64 of an item",
    ),
    (
        "A peer that is at the gateway",
        "No special case",
        "Is given everything, under every policy but Individual",
    ),
    ("Offloaded", "The source chooses to offload", "A relay is in fact given part of the item"),
)


def build(findings: Findings, comparisons: claims.Comparisons, seed: int) -> Page:
    effort = findings.effort
    page = Page("Cooperative data offload, reproduced")
    page.say(
        "The evaluation of Lu, Sun and La Porta, Cooperative Data Offload in Opportunistic "
        "Networks: From Mobile Devices to Infrastructure, run with Packmule's own code. "
        f"{'Quick' if effort == experiments.QUICK else 'Full'} mode, seed {seed}."
    )
    page.table(("THE PAPER", "MEASURED", "HOLDS?"), claims.judge(findings, comparisons))
    page.say(
        claims.RULES,
        f"Networks are weighted LFR graphs of {synthetic.NODES} nodes, with μt = μw = "
        f"{synthetic.MIXING} and ξ = {synthetic.WEIGHT_EXPONENT}. A pair's rate is one over its "
        "edge's weight. Every β is from [2, 3], and α′, towards the gateway, from [3, 4]. "
        f"Unless a plot says otherwise, {BASE}.",
    )

    page.heading("Estimate against simulation")
    page.say(f"Means over {effort.nodes} nodes, each simulated {experiments.RUNS} times.")
    styles = [f"C{who}{how}" for who in "01" for how in ("o", "-", ":")]
    _over_size_and_deadline(page, findings.curves, SIZE, experiments.CURVES, styles)

    page.heading("Heuristic against optimal")
    page.say(
        f"Means over {effort.optimal_nodes} nodes. The optimum is over all sets of edge-disjoint "
        f"paths of up to {experiments.OPTIMAL_HOPS} hops, and the heuristic's own, with shares in "
        f"steps of 1/{effort.optimal_steps} of the size."
    )
    names, size = ("Heuristic", "Optimal"), experiments.OPTIMAL_SIZE
    _over_size_and_deadline(page, findings.against_optimal, size, names, ("C1o-", "C2s--"))

    _contact_pattern(page, findings)
    _contours(page, findings)
    page.heading("Real traces")
    page.say(
        "As in the paper there is a single copy: the source gives up what it hands over. The "
        "daemon's source keeps its copy, as does that of packmule simulate without "
        "--no-source-copy, so their figures differ. The replay departs from the paper's thus:"
    )
    page.table(("", "THE PAPER", "HERE"), _DEPARTURES)
    for name, study, results in comparisons:
        page.heading(f"Trace: {name}")
        report.add_overview(page, study, results)
    if not comparisons:
        page.say("No trace was named. Add --trace FILE to compare the policies on one.")
    return page


def _over_size_and_deadline(
    page: Page,
    values: Mapping[Point, Floats],
    size: float,
    names: Sequence[str],
    styles: Sequence[str],
) -> None:
    made = figure(10, 4)
    panels = made.subplots(1, 2, sharey=True)
    by_size = sorted(point for point in values if point[1] == DEADLINE)
    by_deadline = sorted(point for point in values if point[0] == size)
    for axis, (axes, points) in enumerate(zip(panels, (by_size, by_deadline), strict=True)):
        for column, (name, style) in enumerate(zip(names, styles, strict=True)):
            axes.plot(
                [p[axis] for p in points], [values[p][column] for p in points], style, label=name
            )
    panels[0].set(
        xlabel=f"Size, at T = {DEADLINE:g}", ylabel="Delivery probability", ylim=(0, 1.02)
    )
    panels[1].set(xlabel=f"Deadline, at S = {size:g}")
    made.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    page.plot(made, f"Delivery probability against size and deadline: {', '.join(names)}")
    page.table(
        ("SIZE", "DEADLINE", *names),
        (
            [f"{point[0]:g}", f"{point[1]:g}", *(f"{p:.3f}" for p in row)]
            for point, row in values.items()
        ),
    )


def _contact_pattern(page: Page, findings: Findings) -> None:
    shares = 100 * findings.offloaded[BASE].mean(axis=(1, 2))
    patterns = {
        "Mean gap between gateway contacts": findings.gaps,
        "Mean volume of a gateway contact": findings.volumes,
    }
    page.heading("Offloading against contact pattern")
    page.say(
        "Each dot is a node, over sizes from 2 to 100 and deadlines from 20 to 1000. An item "
        f"counts as offloaded where that raises its probability by {experiments.MIN_GAIN} or more."
    )
    made = figure(10, 3.4)
    panels = made.subplots(1, 2, sharey=True)
    for axes, (label, values) in zip(panels, patterns.items(), strict=True):
        axes.plot(values, shares, "o", alpha=0.7)
        axes.set(xlabel=label)
    panels[0].set(ylabel="Items offloaded (%)", ylim=(0, 102))
    page.plot(made, "The share of items offloaded against a node's contacts with the gateway")
    thirds = (
        [
            label,
            *(f"{shares[third].mean():.0f}%" for third in np.array_split(np.argsort(values), 3)),
        ]
        for label, values in patterns.items()
    )
    page.table(("OFFLOADED, BY", "LOWEST THIRD", "MIDDLE THIRD", "HIGHEST THIRD"), thirds)


def _contours(page: Page, findings: Findings) -> None:
    effort = findings.effort
    page.heading("Which nodes offload, in six settings")
    made = figure(10, 6.2)
    panels = made.subplots(2, 3, sharex=True, sharey=True)
    for axes, (setting, offloaded) in zip(panels.flat, findings.offloaded.items(), strict=True):
        shares = 100 * offloaded.mean(axis=0)
        filled = axes.contourf(
            effort.contour_deadlines, effort.contour_sizes, shares, range(0, 101, 20)
        )
        axes.set_title(str(setting).replace(", α", "\nα"), fontsize=9)
    made.supxlabel("Deadline", fontsize=10)
    made.supylabel("Size", fontsize=10)
    made.colorbar(filled, ax=panels, label="Nodes that offload (%)", shrink=0.7)
    page.plot(made, "Contours of the share of nodes that offload, over deadline and size")
    page.table(
        ("SETTING", "NODES", "OFFLOADED, OVER THE GRID"),
        ([str(s), str(len(o)), f"{o.mean():.0%}"] for s, o in findings.offloaded.items()),
    )
