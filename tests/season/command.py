"""The season test's command line, and what it prints."""

import argparse
import collections
import json
import os

from tests.faults import known
from tests.season import running, story, undone
from tests.season.plan import FEATURES, Plan


def main():
    options = _parser().parse_args()
    plans = [Plan.draw(seed) for seed in options.seeds]
    if options.year:
        plans = [Plan.year(seed, *map(int, options.year.split("x"))) for seed in options.seeds]
    if options.only:
        try:
            plans = [plan.keeping(*options.only.split(",")) for plan in plans]
        except ValueError as error:
            raise SystemExit(f"{error}; the features are {', '.join(FEATURES)}") from None
        if not plans[0].has_a_way:
            raise SystemExit("nothing would carry the files: keep relays, sticks or phones")
    prepare = undone.FIXES.get(options.undo, running.nothing)
    results = running.run_all(plans, prepare, options.jobs)
    if options.json:
        print(json.dumps([_as_json(result) for result in results]))
        return 0
    if len(plans) == 1:
        return _tell_one(*results, options, prepare)
    return _sum_up(results, options)


def _parser():
    parser = argparse.ArgumentParser("python -m tests.season", description="See docs/season.md.")
    parser.add_argument("seeds", type=seeds_in, help="such as 7, or 1-200, or 3,5,8")
    parser.add_argument("--only", help="keep only these features and incidents: a,b,c.1")
    parser.add_argument("--year", metavar="DEVICESxMONTHS", help="run solar recorders: 20x12")
    parser.add_argument("--shrink", action="store_true", help="drop what a finding does not need")
    parser.add_argument("--undo", choices=undone.FIXES, help="put a mended fault back")
    parser.add_argument("--events", action="store_true", help="print every event of one season")
    parser.add_argument("--reach", action="store_true", help="fail unless all pairs have met")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--json", action="store_true")
    return parser


def seeds_in(text):
    spans = (span.partition("-") for span in text.split(","))
    seeds = [n for first, _, last in spans for n in range(int(first), int(last or first) + 1)]
    if not seeds:
        raise ValueError(text)
    return seeds


def _as_json(result):
    findings = [
        {"rule": each.rule, "kind": each.kind, "text": str(each), "known_as": known.explain(each)}
        for each in result.findings
    ]
    return {"seed": result.plan.seed, "digest": result.digest, "findings": findings}


def _replay(plan, options):
    if plan.is_year:
        return f"make season SEED={plan.seed} YEAR={options.year}"
    only = f" ONLY={','.join(plan.kept)}" if plan != Plan.draw(plan.seed) else ""
    return f"make season SEED={plan.seed}{only}{f' UNDO={options.undo}' if options.undo else ''}"


def _tell_one(result, options, prepare):
    """One story for each rule that was broken, the new faults last."""
    plan = result.plan
    size = f"{plan.devices} devices, {result.days:.0f} days"
    print(f"Seed {plan.seed}: {size}, with {', '.join(plan.features)}.")
    print(
        *result.events if options.events else (), f"Digest of its events: {result.digest}", sep="\n"
    )
    firsts = {}
    for finding in result.findings:
        firsts.setdefault(running.fault_of(finding), finding)
    for key, finding in sorted(firsts.items(), key=lambda each: each[0][2] is None):
        shown = result
        if options.shrink:
            shown = running.shrink(result, key, prepare)
            finding = next(each for each in shown.findings if running.fault_of(each) == key)
        print(f"\n== {f'Known: {key[2]}' if key[2] else 'NEW FAULT'}")
        print(
            *story.tell(shown.events, finding), f"Replay: {_replay(shown.plan, options)}", sep="\n"
        )
    if plan.is_year:
        print(result.events[-1])
    if not firsts:
        print("No rule was broken.")
    return any(name is None for *_, name in firsts)


def _sum_up(results, options):
    seeds_by_fault, met, failed = collections.defaultdict(dict), set(), []
    count = days = clean = 0
    for result in results:
        count, days, clean = count + 1, days + result.days, clean + (not result.findings)
        met |= result.pairs
        for finding in result.findings:
            if name := known.explain(finding):
                seeds_by_fault[name][result.plan.seed] = None
            else:
                failed.append(result.plan)
                print(f"NEW FAULT in seed {result.plan.seed}: {finding}")
    print(f"{count} seasons, {days / 365:.0f} fleet-years. {clean} broke no rule. Known faults:")
    for name, seeds in sorted(seeds_by_fault.items(), key=lambda each: -len(each[1])):
        print(f"{len(seeds):5}  {name} (seeds {', '.join(map(str, [*seeds][:6]))})")
    unmet = sorted(story.ALL_PAIRS - met)
    print(f"{len(met)} of the {len(story.ALL_PAIRS)} pairs of {len(FEATURES)} features have met.")
    if options.reach and unmet:
        print("Not met:", ", ".join("+".join(pair) for pair in unmet[:40]))
    if failed:
        print(f"For the first one's story: {_replay(failed[0], options)} SHRINK=1")
    return bool(failed or (options.reach and unmet))
