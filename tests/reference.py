"""The reference traces, workloads and answers, which lie beside the checkout if at all."""

import csv
import dataclasses
from pathlib import Path

from agent.simulation.study import Request, prepare

SHARED = Path(__file__).parents[2] / "shared"
ABSENT = "the reference data is not beside this checkout"
WORKLOADS = {
    "mit-reality": ("mit-reality", "15", 240e3),
    "dieselnet": ("dieselnet", "00:13:46:93:5F:2E", None),
    "dieselnet-short": ("dieselnet", "00:13:46:93:5F:2E", None),
    "workplace": ("workplace", "804", 3.2e6),
}


def with_rules(study, **rules):
    return dataclasses.replace(study, rules=dataclasses.replace(study.rules, **rules))


def study(name, **rules):
    trace, gateway, bits_per_s = WORKLOADS[name]
    paths = [SHARED / f"traces/{trace}.csv"], SHARED / f"workloads/{name}.csv"
    return with_rules(prepare(Request(*paths, [gateway], bits_per_s)), **rules)


def answers(name, column):
    with (SHARED / f"workloads/{name}.reference.csv").open() as file:
        return [int(row[column]) for row in csv.DictReader(file)]
