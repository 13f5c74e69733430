import csv
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from agent.model.hop import Hop
from agent.model.table import ProbabilityTable
from agent.routing.adaptive import Adaptive
from agent.routing.distributed import Distributed
from agent.routing.registry import POLICIES
from tests import kinds, reference, tools
from tests.daemons import Daemons
from tests.world import World

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

VECTORS = reference.SHARED / "vectors/paths.csv"
MEMORY = "/dev/shm"


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    for item in items:
        if kinds.starts_processes(item):
            item.add_marker("processes")
        if not (item.get_closest_marker("processes") or item.get_closest_marker("slow")):
            item.add_marker("quick")
    items.sort(key=lambda item: not item.get_closest_marker("slow"))


def pytest_terminal_summary(terminalreporter):
    """`make test` gathers the reasons of all its runs in a file, to speak of them once."""
    reports = terminalreporter.stats.get("skipped", ())
    reasons = [report.longrepr[2].removeprefix("Skipped: ") for report in reports]
    if path := os.environ.get("PACKMULE_SKIPS"):
        if not hasattr(terminalreporter.config, "workerinput"):  # xdist's workers report twice
            with open(path, "a") as file:
                file.writelines(f"{why}\n" for why in reasons)
    else:
        for line in tools.advice(reasons):
            terminalreporter.write_line(line)


@pytest.fixture
def tmp_path(request, tmp_path):
    """In memory, where a sync costs nothing. Real processes get a real disk."""
    marked = request.node.get_closest_marker
    on_disk = marked("disk") or (marked("processes") and not marked("memory"))
    if on_disk or not os.access(MEMORY, os.W_OK) or shutil.disk_usage(MEMORY).free < 2 << 30:
        yield tmp_path
    else:
        with tempfile.TemporaryDirectory(prefix="packmule-test-", dir=MEMORY) as made:
            yield Path(made).resolve()


@pytest.fixture(scope="session")
def vectors():
    """Paths, each with a size, a deadline and its probability by Monte Carlo."""
    if not VECTORS.exists():
        pytest.skip(reference.ABSENT)
    with VECTORS.open() as file:
        return [
            (
                tuple(Hop(*map(float, hop.split(":"))) for hop in row["hops"].split()),
                float(row["size"]),
                float(row["deadline"]),
                float(row["probability"]),
            )
            for row in csv.DictReader(file)
        ]


@pytest.fixture(scope="session")
def table():
    return ProbabilityTable()


@pytest.fixture(scope="session")
def distributed(table):
    return Distributed(table.probabilities)


@pytest.fixture(scope="session")
def policies(table, distributed):
    shared = {"adaptive": Adaptive(table.probabilities), "distributed": distributed}
    return {name: shared.get(name) or make() for name, make in POLICIES.items()}


@pytest.fixture(params=["adaptive", "distributed"])
def usual_policy(request):
    """A test or a module that holds for one policy only overrides this."""
    return request.param


@pytest.fixture
def world(tmp_path, policies, usual_policy):
    with World(tmp_path, policies, usual_policy) as made:
        yield made


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as made:
        yield made
