"""`simulate` and `reproduce`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from agent.base import units
from agent.base.errors import PackmuleError
from agent.cli import options, output, traces
from agent.cli.options import flag, option

_QUICK_ITEMS = 100

Jobs = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=1024, help="Processes. By default, all cores.")
]


def simulate(
    trace: traces.Traces,
    workload: traces.Workload = None,
    gateway: traces.Gateway = None,
    rate: traces.Rate = None,
    policy: Annotated[
        list[str] | None, option("NAME", "Repeatable. By default, every policy and the oracle.")
    ] = None,
    isolated: Annotated[bool, flag("--isolated", "Each item is alone.")] = False,
    no_source_copy: Annotated[
        bool, flag("--no-source-copy", "The source gives up what it hands over.")
    ] = False,
    drop_late: Annotated[
        bool, flag("--drop-late", "Items end at their deadlines. It is quicker.")
    ] = False,
    storage: Annotated[
        str | None, option("SIZE", "What a relay can hold. 10GB by default.")
    ] = None,
    redundancy: options.Redundancy = None,
    min_duration: traces.MinDuration = None,
    columns: traces.Columns = None,
    time_unit: traces.TimeUnit = None,
    duration_unit: traces.DurationUnit = None,
    date_order: traces.DateOrder = None,
    window: traces.Window = None,
    items: traces.Items = None,
    sizes: traces.Sizes = None,
    deadlines: traces.Deadlines = None,
    seed: traces.Seed = 1,
    jobs: Jobs = None,
    report: Annotated[Path | None, option("FILE", "Also write an HTML page with plots.")] = None,
    json: options.Json = False,
) -> None:
    """Replay a contact trace, and see what each policy would deliver.

    Example: packmule simulate fleet.csv --rate 2Mbit --report fleet.html
    """
    from agent.routing.registry import policy_name
    from agent.simulation.study import prepare
    from agent.studies import comparison, page, parallel, summary
    from agent.studies import report as plots

    chosen = [policy_name(n, comparison.NAMES) for each in policy or () for n in each.split(",")]
    storage_bytes = options.parsed("--storage", storage, units.parse_size)
    budget = options.wishes(None, redundancy)["redundancy"]
    if report:
        page.check_can_write(report)
    named = traces.layout(columns, time_unit, duration_unit, date_order, window)
    of_trace = workload, gateway, rate, min_duration, items, sizes, deadlines
    study = prepare(traces.request(trace, *of_trace, seed, named))
    rules = dataclasses.replace(
        study.rules, isolated=isolated, source_copy=not no_source_copy, drop_late=drop_late
    )
    if storage_bytes is not None:
        rules = dataclasses.replace(rules, storage_bytes=int(storage_bytes))
    if budget is not None:
        rules = dataclasses.replace(rules, redundancy=budget)
    study = dataclasses.replace(study, rules=rules)
    for note in summary.notes(study):
        output.say(note, aside=json)

    with traces.progress_bar("Simulating") as progress:
        names = chosen or comparison.DEFAULT_NAMES
        results = comparison.compare(study, names, jobs or parallel.cores(), progress)
    if json:
        output.print_json(summary.as_json(study, results))
    else:
        output.say()
        output.print_table(summary.HEADINGS, summary.rows(results))
        output.say()
        output.say(summary.INTERVALS)
    if report:
        made = page.Page(f"Packmule on {', '.join(path.name for path in trace)}")
        plots.add_overview(made, study, results)
        plots.add_details(made, study, results)
        made.write(report)
        output.say(f"Wrote {report}", aside=json)


def reproduce(
    out: Annotated[Path, option("DIR", "The report is DIR/report.html.")],
    quick: Annotated[bool, flag("--quick", "Fewer nodes and points.")] = False,
    trace: Annotated[list[Path] | None, option("FILE", "Also compare on this. Repeatable.")] = None,
    workload: Annotated[
        list[Path] | None, option("FILE", "As for simulate; one for each trace.")
    ] = None,
    gateway: Annotated[list[str] | None, option("NODE", "Likewise.")] = None,
    rate: Annotated[list[str] | None, option("RATE", "Likewise.", "--rate")] = None,
    min_duration: traces.MinDuration = None,
    seed: traces.Seed = 1,
    jobs: Jobs = None,
    json: options.Json = False,
) -> None:
    """Run the paper's evaluation, and write it up as one HTML report.

    Example: packmule reproduce --quick --out paper
    """
    from agent.simulation.study import prepare
    from agent.studies import claims, comparison, experiments, page, parallel, reproduction

    paths, workers = trace or [], jobs or parallel.cores()
    for name, values in (("--workload", workload), ("--gateway", gateway), ("--rate", rate)):
        if values and len(values) != len(paths):
            raise PackmuleError(f"give {name} once for each --trace, in the same order, or never")
    studies = []
    for n, path in enumerate(paths):
        request = traces.request(
            [path],
            workload[n] if workload else None,
            [gateway[n]] if gateway else None,
            rate[n] if rate else None,
            min_duration,
            items=_QUICK_ITEMS if quick and not workload else None,
            seed=seed,
        )
        study = prepare(request)
        rules = dataclasses.replace(
            study.rules, isolated=True, source_copy=False, drop_late=True
        )  # these are the rules of the paper's evaluation
        name = " with ".join(dict.fromkeys(f.name for f in (path, request.workload) if f))
        studies.append((name, dataclasses.replace(study, rules=rules)))
    out.mkdir(parents=True, exist_ok=True)
    page.check_can_write(report := out / "report.html")

    with traces.progress_bar("Synthetic networks") as progress:
        effort = experiments.QUICK if quick else experiments.FULL
        findings = experiments.run(effort, seed, workers, progress)
    comparisons = []
    for name, study in studies:
        with traces.progress_bar(name) as progress:
            results = comparison.compare(study, reproduction.POLICIES, workers, progress)
        comparisons.append((name, study, results))
    reproduction.build(findings, comparisons, seed).write(report)

    judged = claims.judge(findings, comparisons)
    rows, lines = [claim._asdict() for claim in judged], list[str]()
    for claim, measured, verdict in judged:
        lines += f"The paper: {claim}.", f"Measured:  {measured}.", f"Holds?     {verdict}.", ""
    output.answer(json, {"report": str(report), "claims": rows}, *lines, f"Wrote {report}")
