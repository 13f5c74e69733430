"""The reference traces, workloads and answers, which lie beside the checkout if at all.

PACKMULE_REFERENCE names their folder, which has:

- traces/: mit-reality.csv, dieselnet.csv, workplace.csv, workplace-2015.csv and the Workplace zip.
- workloads/: NAME.csv, with 500 items, and NAME.reference.csv, with each one's `direct_bytes` and
  `oracle_bytes`.
- fleets/: made-up fleets, each a trace NAME.csv and a workload NAME.items.csv.
- vectors/: paths.csv, with Monte Carlo delivery probabilities of 200 paths.
"""

import csv
import dataclasses
import os
import random
from pathlib import Path

from agent.simulation.study import StudyRequest, prepare

SHARED = Path(os.environ.get("PACKMULE_REFERENCE") or Path(__file__).parents[2] / "shared")
ABSENT = "the reference data is absent: name its folder in PACKMULE_REFERENCE"
TRACES = {"mit-reality": "MIT Reality", "dieselnet": "DieselNet", "workplace": "Workplace"}
DENSE = "workplace-2015"  # its workload has 150 items, and no reference answers
WORKLOADS = {
    "mit-reality": ("mit-reality", "15", 240e3),
    "dieselnet": ("dieselnet", "00:13:46:93:5F:2E", None),
    "dieselnet-short": ("dieselnet", "00:13:46:93:5F:2E", None),
    "workplace": ("workplace", "804", 3.2e6),
    DENSE: (DENSE, "884", 3.2e6),
}


def with_rules(study, **rules):
    return dataclasses.replace(study, rules=dataclasses.replace(study.rules, **rules))


def study(name, **rules):
    trace, gateway, bits_per_s = WORKLOADS[name]
    paths = [SHARED / f"traces/{trace}.csv"], SHARED / f"workloads/{name}.csv"
    return with_rules(prepare(StudyRequest(*paths, [gateway], bits_per_s)), **rules)


def answers(name, column):
    with (SHARED / f"workloads/{name}.reference.csv").open() as file:
        return [int(row[column]) for row in csv.DictReader(file)]


def crowded(name, **rules):
    """Ten times the items, each copy sent up to a day later, and 200 MB at each relay."""
    case, chance = study(name, storage_bytes=200 * 10**6, **rules), random.Random(1)
    later = [d._replace(time_s=d.time_s + chance.uniform(0, 86400)) for d in case.demands * 9]
    return dataclasses.replace(case, demands=case.demands + later)


FLEETS = "chain", "mesh", "cluster", "first-day", "rangers"


def fleet(name, items=None, **rules):
    paths = [SHARED / f"fleets/{name}.csv"], SHARED / f"fleets/{items or name}.items.csv"
    return with_rules(prepare(StudyRequest(*paths, ["gw"], 10e6)), **rules)


def elsewhere(name, place, **rules):
    """The workload itself, isolated, with the node at this place by degree as the gateway."""
    case = study(name, isolated=True, **rules)
    gateway = _by_degree(case)[place]
    demands = [demand for demand in case.demands if demand.source != gateway]
    return dataclasses.replace(case, gateway=gateway, demands=demands)


def _by_degree(case):
    others = (node for node, _ in case.trace.degrees.most_common() if node != case.gateway)
    return [case.gateway, *others]
