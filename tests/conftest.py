import csv

import pytest
from hypothesis import HealthCheck, settings

from agent.model.hop import Hop
from agent.model.table import ProbabilityTable
from agent.routing.distributed import Distributed
from tests import reference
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


@pytest.fixture
def world(tmp_path, distributed):
    with World(tmp_path, distributed) as made:
        yield made


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as made:
        yield made
