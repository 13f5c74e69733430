"""What the model knows about a pair of nodes, and about a path of such pairs."""

import math
from typing import Annotated, NamedTuple

from agent.base.schema import Limit

INSTANT = 1e18  # a throughput at which transmission takes no time

# The shapes that the learner reports and the planner's table covers. Below, a single contact
# decides everything; above, contacts are as good as equal.
MIN_ALPHA = 0.8
MAX_ALPHA = 10.0


class Hop(NamedTuple):
    """The contacts of one pair of nodes: Poisson in time, Pareto in volume (paper, section IV)."""

    rate_per_s: Annotated[float, Limit(1e-15, 1)]
    alpha: Annotated[float, Limit(0.1, 1e3)]
    beta_bytes: Annotated[float, Limit(1e-3, 1e21)]
    throughput_bytes_per_s: Annotated[float, Limit(1e-3, INSTANT)] = INSTANT


Path = tuple[Hop, ...]


def capacity_bytes(path: Path) -> float:
    """C of section V: what one contact on each hop is sure to carry."""
    return min(hop.beta_bytes for hop in path)


def waiting_budget_s(path: Path, size_bytes: float, deadline_s: float) -> float:
    """T − T′ of section IV-C: the time that transmission leaves for waiting."""
    return deadline_s - sum(size_bytes / hop.throughput_bytes_per_s for hop in path)


def median_bytes(hop: Hop) -> float:
    return hop.beta_bytes * math.pow(2, 1 / hop.alpha)
