import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from agent.model import exact, paper
from agent.model.hop import INSTANT, Hop
from agent.model.table import stack


def log_uniform(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


hops = st.builds(
    Hop, log_uniform(1e-3, 10), log_uniform(0.8, 10), log_uniform(1, 3), st.just(INSTANT)
)
paths = st.lists(hops, min_size=1, max_size=3).map(tuple)
wild_hops = st.builds(
    Hop,
    log_uniform(1e-15, 1e3),
    log_uniform(0.1, 1e3),
    log_uniform(1, 1e9),
    log_uniform(1, INSTANT),
)


def simulated_waits(hop, size, chance, samples=6000):
    """The model itself, drawn contact by contact."""
    contacts, left, active = np.zeros(samples), np.full(samples, float(size)), np.arange(samples)
    while len(active):
        volumes = hop.beta_bytes * (1 + chance.pareto(hop.alpha, (len(active), 200))).cumsum(axis=1)
        too_few = (volumes < left[active, None]).sum(axis=1)
        contacts[active] += np.minimum(too_few + 1, 200)
        left[active] -= volumes[:, -1]
        active = active[too_few == 200]
    return chance.gamma(contacts) / hop.rate_per_s


def test_exact_is_within_a_hundredth_of_every_reference_row(vectors):
    errors = [abs(exact.delivery_probability(*case) - truth) for *case, truth in vectors]
    assert len(errors) == 200
    assert max(errors) <= 0.01


def test_paper_is_near_the_reference_rows(vectors):
    errors = [abs(paper.delivery_probability(*case) - truth) for *case, truth in vectors]
    assert np.mean(errors) < 0.035
    assert max(errors) < 0.24


def test_the_table_follows_the_reference_rows(vectors, table):
    found, sizes, deadlines, truths = zip(
        *(row for row in vectors if len(row[0]) <= 2), strict=True
    )
    estimates = table.probabilities(stack(found), np.array(sizes), np.array(deadlines))
    assert np.abs(estimates - truths).max() < 0.02


@pytest.mark.parametrize("alpha", [0.5, 1, 2, 3.5, 10])
@pytest.mark.parametrize("size", [1.7, 63, 66, 2000])
@pytest.mark.slow
def test_exact_agrees_with_simulation_on_both_sides_of_its_change_of_method(alpha, size):
    chance = np.random.default_rng(7)
    path = Hop(0.5, alpha, 1.0), Hop(2.0, 2.5, 1.5)
    waits = sum(simulated_waits(hop, size, chance) for hop in path)
    for share in (0.1, 0.5, 0.9):
        deadline = np.quantile(waits, share)
        assert exact.delivery_probability(path, size, deadline) == pytest.approx(share, abs=0.025)


@pytest.mark.parametrize("score", [-1.5, 0, 1])
def test_exact_meets_the_central_limit_at_a_million_times_beta(score):
    mean, second_moment = 6 / 5, 6 / 4  # of Pareto(6, 1)
    contacts = 1e6 / mean
    deadline = 2 * contacts + score * math.sqrt(2 * contacts * second_moment) / mean
    estimate = exact.delivery_probability((Hop(1, 6, 1),) * 2, 1e6, deadline)
    assert estimate == pytest.approx(special.ndtr(score), abs=0.005)


def test_the_gamma_approximation_uses_scales():
    path = Hop(0.1, 2, 1), Hop(0.005, 2, 1)
    assert paper.available_probability(path, 100) == pytest.approx(0.3606, abs=1e-4)
    assert exact.available_probability(path, 100) == pytest.approx(0.3615, abs=1e-4)


def test_the_one_hop_sum_weighs_each_count_by_the_chance_that_it_is_needed():
    hop = Hop(0.02, 3.5, 2.5)
    counts = np.arange(1.0, 9)
    enough = np.append(paper.transfer_probability(hop, 20, counts)[:-1], 1)
    by_hand = np.diff(enough, prepend=0) @ special.gammainc(counts, 0.02 * 400)
    assert paper.delivery_probability((hop,), 20, 400) == pytest.approx(by_hand)
    assert by_hand == pytest.approx(0.763, abs=0.03)
    assert exact.delivery_probability((hop,), 20, 400) == pytest.approx(0.763, abs=0.002)


@pytest.mark.parametrize("alpha", [0.8, 1, 3])
def test_the_ratio_of_sum_to_maximum_agrees_with_simulation(alpha):
    volumes = 1 + np.random.default_rng(1).pareto(alpha, (50_000, 6))
    simulated = (volumes.sum(axis=1) / volumes.max(axis=1)).mean()
    assert paper.sum_to_max_ratio(alpha, np.array([6.0]))[0] == pytest.approx(simulated, rel=0.01)


@pytest.mark.parametrize("rates", [(0.01, 0.01), (0.01, 0.0100001), (0.3, 0.002)])
def test_available_probability_is_the_convolution(rates):
    a, b = rates
    truth = integrate.quad(lambda t: a * math.exp(-a * t) * -math.expm1(-b * (150 - t)), 0, 150)[0]
    path = tuple(Hop(rate, 2, 5) for rate in rates)
    assert exact.available_probability(path, 150) == pytest.approx(truth)
    assert exact.delivery_probability(path, 5, 150) == pytest.approx(truth, abs=0.002)


def test_available_probability_of_three_equal_hops_is_erlang():
    path = (Hop(0.01, 2, 5),) * 3
    assert exact.available_probability(path, 250) == pytest.approx(
        special.gammainc(3, 2.5), abs=2e-3
    )


@pytest.mark.parametrize("model", [exact, paper])
def test_transmission_time_comes_off_the_deadline(model):
    slow = (Hop(0.01, 2, 1000, throughput_bytes_per_s=10),)
    assert model.delivery_probability(slow, 500, 150) == pytest.approx(1 - math.exp(-1), abs=1e-3)
    assert model.delivery_probability(slow, 500, 50) == 0


@given(paths, log_uniform(1, 1e6), log_uniform(0.1, 10), log_uniform(1.05, 3))
def test_more_time_helps_and_more_data_hurts(path, size, scale, factor):
    deadline = scale * sum(size / (2 * hop.beta_bytes * hop.rate_per_s) for hop in path)
    base = exact.delivery_probability(path, size, deadline)
    assert exact.delivery_probability(path, size, deadline * factor) >= base - 0.003
    assert exact.delivery_probability(path, size * factor, deadline) <= base + 0.003
    assert base <= exact.available_probability(path, deadline) + 0.003


@pytest.mark.filterwarnings("error")
@given(
    st.lists(wild_hops, min_size=1, max_size=2), log_uniform(1e-3, 1e15), log_uniform(1e-6, 1e12)
)
def test_any_valid_input_gives_a_probability(table, path, size, deadline):
    path = tuple(path)
    assert 0 <= exact.delivery_probability(path, size, deadline) <= 1
    assert 0 <= paper.delivery_probability(path, size, deadline) <= 1
    assert (
        0 < table.probabilities(stack([path]), np.array([size]), np.array([deadline])) <= 1.000001
    )


@given(st.lists(hops, min_size=1, max_size=2), log_uniform(1, 1e6), log_uniform(0.3, 2))
def test_the_table_follows_exact_at_any_size(table, path, size, scale):
    path = tuple(path)
    deadline = scale * sum(size / (2 * hop.beta_bytes * hop.rate_per_s) for hop in path)
    (estimate,) = table.probabilities(stack([path]), np.array([size]), np.array([deadline]))
    assert estimate == pytest.approx(exact.delivery_probability(path, size, deadline), abs=0.06)
