"""Each phase with numbers that can be followed by hand.

The estimator here is P = Q^(size/C), with C the path's capacity and Q the product of its hops'
rates read as probabilities; `squared` makes it Q^((size/C)²), which punishes large shares.
"""

import math

import numpy as np
import pytest

from agent.model.hop import Hop
from agent.routing.assignment import Assignment, adjust, criterion_assignment


def path(*chances, capacity=10):
    return tuple(Hop(chance, 2, capacity) for chance in chances)


def power_law(exponent):
    def estimate(paths, sizes, deadlines):
        rate, _, beta, _ = paths
        return np.minimum(rate, 1).prod(axis=0) ** ((sizes / beta.min(axis=0)) ** exponent)

    return estimate


linear, squared = power_law(1), power_law(2)


def assignment(paths, shares, estimate=linear, held=None, barred=()):
    made = Assignment(estimate, paths, [100], [tuple(shares.items())], [set(barred)])
    made.update([sum(shares.values()) if held is None else held])
    return made


def shares(made):
    return dict(made.plan(0))


def run(sender, receiver):
    sizes, gains = adjust(sender, receiver, ("u", "c"), np.ones(1, bool))
    return sizes[0], gains[0]


# Q at T = 100: direct 0.095, via a 0.594, via b 0.264. Capacities 20, 10 (the lesser β) and 30.
CHOICE = {
    (): (Hop(0.001, 2, 20),),
    ("a",): (Hop(0.02, 2, 10), Hop(0.02, 2, 50)),
    ("b",): (Hop(0.01, 2, 40), Hop(0.01, 2, 30)),
}


def test_criterion_fills_the_most_available_paths_first():
    assert criterion_assignment(CHOICE, 8, 100) == {("a",): 8}
    assert criterion_assignment(CHOICE, 25, 100) == {("a",): 10, ("b",): 15}
    assert criterion_assignment(CHOICE, 45, 100) == {("a",): 10, ("b",): 30, (): 5}


def test_criterion_shares_by_capacity_when_all_paths_are_too_small():
    assert criterion_assignment(CHOICE, 120, 100) == {(): 40, ("a",): 20, ("b",): 60}
    assert criterion_assignment(CHOICE, 125, 100) == {(): 41, ("a",): 20, ("b",): 64}


def test_adjustment_hands_over_the_planned_share_and_then_the_worst_while_that_helps():
    paths = {(): path(0.9), ("a",): path(0.5, 0.4), ("b",): path(0.9, 0.5), ("c",): path(0.5, 0.9)}
    u = assignment(paths, dict.fromkeys(paths, 10), squared)
    c = assignment({(): path(0.9), ("d",): path(0.8, 0.75)}, {}, squared)
    size, gain = run(u, c)
    # The 10 planned through c go on its direct path, at 0.9.
    # a's share (0.20): direct would go 0.9 → 0.9⁴, a factor of 0.729; d gives 0.6. Direct.
    # b's share (0.45): direct would go 0.9⁴ → 0.9⁹, a factor of 0.590; d gives 0.6. So d.
    # The direct share (0.9): the best factor left is 0.590. It stays.
    assert size == 30
    assert (shares(u), shares(c)) == ({(): 10}, {(): 20, ("d",): 10})
    assert gain == pytest.approx(math.log(0.9 * 0.9**4 * 0.6 / (0.9 * 0.2 * 0.45 * 0.45)))


def test_adjustment_stops_at_the_first_share_that_does_not_help():
    # The worst share, 30 bytes at 0.95⁹ = 0.63, would get 0.9⁹ = 0.39. So the 10 bytes at 0.7
    # stay too, although c would give them 0.9.
    u = assignment({(): path(0.95), ("a",): path(0.7, 1)}, {(): 30, ("a",): 10}, squared)
    assert run(u, assignment({(): path(0.9)}, {}, squared)) == (0, 0)


def test_adjustment_counts_what_the_peer_already_carries():
    def moved(carried):
        u = assignment({(): path(0.8)}, {(): 10}, squared)
        return run(u, assignment({(): path(0.9)}, {(): carried}, squared))[0]

    assert moved(0) == 10  # 0.9 beats 0.8
    assert moved(10) == 0  # 0.9⁴ / 0.9 = 0.729 does not


def test_adjustment_uses_no_path_that_leads_back():
    u = assignment({(): path(0.5)}, {(): 10})
    c = assignment({("u",): path(1, 0.9), ("s",): path(1, 0.9)}, {}, barred={"s"})
    assert run(u, c)[0] == 0


def test_data_with_no_path_takes_any():
    u, c = assignment({}, {}, held=10), assignment({("d",): path(0.1, 0.1)}, {})
    assert run(u, c)[0] == 10
    assert shares(c) == {("d",): 10}


THREE = {(): path(0.9), ("a",): path(0.5, 0.4), ("b",): path(0.9, 0.5)}  # 0.9, 0.2 and 0.45


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        (30, {(): 10, ("a",): 10, ("b",): 10}),
        (26, {(): 10, ("a",): 6, ("b",): 10}),
        (15, {(): 10, ("b",): 5}),
        (0, {}),
    ],
)
def test_update_takes_the_difference_from_the_least_likely_paths(held, expected):
    assert shares(assignment(THREE, dict.fromkeys(THREE, 10), held=held)) == expected


def test_update_reassigns_the_share_of_a_path_that_is_gone():
    assert shares(assignment(CHOICE, {(): 20, ("gone",): 8})) == {(): 20, ("a",): 8}
