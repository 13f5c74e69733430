"""The optimum, the synthetic networks and the intervals."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest

from agent.base.errors import PackmuleError
from agent.model.hop import Hop
from agent.model.neighbourhood import GATEWAYS
from agent.routing.allocation import Allocator, Network
from agent.studies import synthetic
from agent.studies.comparison import compare, wilson
from agent.studies.optimal import optimal
from agent.studies.synthetic import Setting
from tests.simulation.studies import random_contacts, random_demands, study


def edges_of(route):
    return [frozenset(pair) for pair in itertools.pairwise(("u", *route, GATEWAYS))]


def brute_force(network, size, deadline, steps):
    routes = [route for count in range(4) for route in itertools.permutations("abc", count)]
    chance, best = Allocator(network, "u", deadline).chance, 0
    for count in range(1, 5):
        for chosen in itertools.combinations(routes, count):
            edges = [edge for route in chosen for edge in edges_of(route)]
            if len(set(edges)) == len(edges):
                for cuts in itertools.combinations(range(1, steps), count - 1):
                    shares = np.diff([0, *cuts, steps]) * size / steps
                    best = max(best, math.prod(map(chance, chosen, shares)))
    return best


@pytest.mark.parametrize("seed", range(6))
def test_optimal_is_what_brute_force_finds(seed):
    chance = random.Random(seed)
    network = Network(
        (a, b, Hop(chance.uniform(0.005, 0.05), chance.uniform(2, 6), chance.uniform(2, 3)))
        for a, b in itertools.combinations(["u", "a", "b", "c", GATEWAYS], 2)
    )
    shares, probability = optimal(network, "u", 24, 300, steps=12)
    edges = [edge for route in shares for edge in edges_of(route)]
    assert len(set(edges)) == len(edges)
    assert sum(shares.values()) == pytest.approx(24)
    on_grid = brute_force(network, 24, 300, 12)
    assert on_grid * 0.999 <= probability <= on_grid + 0.05  # it also tries shares off the grid
    assert probability >= Allocator(network, "u", 300).best(24).probability


def test_optimal_refuses_a_large_case():
    with pytest.raises(PackmuleError, match="small cases"):
        optimal(synthetic.make_network(Setting(), 1), "0", 20, 400)


@pytest.mark.parametrize(("degree", "max_degree"), [(10, 15), (5, 8)])
@pytest.mark.parametrize("seed", range(3))
def test_lfr_networks_have_the_papers_parameters(degree, max_degree, seed):
    weights, communities = synthetic.weighted_lfr(degree, max_degree, random.Random(seed))
    degrees = Counter(node for edge in weights for node in edge)
    crossing = [w for (a, b), w in weights.items() if communities[a] != communities[b]]
    assert len(degrees) == 100 and max(degrees.values()) <= max_degree
    assert degrees.total() / 100 == pytest.approx(degree, rel=0.05)
    assert len(crossing) / len(weights) == pytest.approx(0.3, abs=0.04)
    assert sum(crossing) / sum(weights.values()) == pytest.approx(0.3, abs=0.03)
    for node, count in degrees.items():
        strength = sum(weight for edge, weight in weights.items() if node in edge)
        assert strength == pytest.approx(count**2, rel=0.45)


def test_the_estimate_of_a_plan_agrees_with_drawn_contacts():
    network = synthetic.make_network(Setting(), 2)
    allocation = Allocator(network, "1", 400).best(20)
    assert len(allocation.shares) > 1
    simulated = synthetic.simulated_probability(network, "1", allocation, 400, 20_000, 1)
    assert simulated == pytest.approx(allocation.probability, abs=0.015)


def test_wilson_intervals():
    assert wilson(50, 100) == pytest.approx((0.5, 0.4038, 0.5962), abs=1e-4)
    assert wilson(0, 10) == pytest.approx((0, 0, 0.2775), abs=1e-4)


@pytest.mark.processes
def test_results_do_not_depend_on_the_number_of_workers():
    case = study(random_contacts(4), random_demands(4, count=25), isolated=True)
    alone, shared = (compare(case, ["distributed", "oracle"], n, lambda _: None) for n in (1, 3))
    assert alone == shared
    assert 0 < alone[0].delivered < 25
    assert alone[0].relay_ratio.low < alone[0].relay_ratio.value < alone[0].relay_ratio.high
