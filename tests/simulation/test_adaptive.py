import dataclasses
import statistics

import pytest

from agent.simulation.oracle import oracle
from agent.simulation.replay import replay
from agent.simulation.study import ItemOutcome
from agent.studies import calibration
from tests import reference, shapes
from tests.simulation.studies import random_contacts, random_demands, study

needs_reference = pytest.mark.skipif(not reference.SHARED.exists(), reason=reference.ABSENT)


def outcome(case, policy):
    fates = replay(case, policy)
    ratios = (f.relay_bytes / d.size_bytes for f, d in zip(fates, case.demands, strict=True))
    return sum(fate.delivered for fate in fates), statistics.mean(ratios), fates


@pytest.mark.slow
@needs_reference
@pytest.mark.parametrize(
    ("name", "redundancy", "items", "ratio"),
    [
        ("workplace", None, 240, 12.1),
        ("workplace", 3, 155, 3),
    ],
)
@pytest.mark.soak
def test_targets_on_the_reference_traces(policies, name, redundancy, items, ratio):
    """`make results` checks them all."""
    case = reference.study(name, isolated=True, drop_late=True, redundancy=redundancy)
    delivered, cost, fates = outcome(case, policies["adaptive"])
    assert delivered >= items
    assert cost <= ratio
    rows = zip(fates, case.demands, reference.answers(name, "direct_bytes"), strict=True)
    assert all(fate.delivered for fate, item, direct in rows if direct >= item.size_bytes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "size"),
    [(shapes.chain, 10), (shapes.mesh, 5), (shapes.cluster, 8), (shapes.rounds, 12)],
)
def test_it_delivers_what_flooding_does_for_far_fewer_bytes(policies, shape, size):
    case = shape(size, seed=7, count=20)
    ours, flood = (outcome(case, policies[name]) for name in ("adaptive", "epidemic"))
    assert ours[0] == flood[0] >= 19
    assert ours[1] <= 0.6 * flood[1]


@pytest.mark.slow
def test_a_budget_holds_in_a_cluster_and_lets_one_copy_down_a_chain(policies):
    cluster = reference.with_rules(shapes.cluster(8, seed=7, count=30), redundancy=3)
    delivered, cost, _ = outcome(cluster, policies["adaptive"])
    assert (delivered, cost <= 3) == (30, True)
    chain = reference.with_rules(shapes.chain(10, seed=7, count=20), redundancy=1)
    delivered, cost, _ = outcome(chain, policies["adaptive"])
    hops = statistics.mean(9 - int(demand.source[1:]) for demand in chain.demands)
    assert (delivered, cost) == (20, pytest.approx(hops, rel=0.15))


@pytest.mark.parametrize("drop_late", [False, True])
def test_items_that_miss_a_daily_deadline_arrive_with_the_weekly_round(policies, drop_late):
    case = shapes.rounds(6, count=20)
    demands = [demand._replace(deadline_s=shapes.DAY) for demand in case.demands]
    case = reference.with_rules(dataclasses.replace(case, demands=demands), drop_late=drop_late)
    delivered, _, fates = outcome(case, policies["adaptive"])
    possible = sum(fate.delivered_ever for fate in oracle(case, ever=True))
    assert sum(fate.delivered_ever for fate in fates) == possible
    assert delivered < 8
    assert possible == delivered if drop_late else possible >= 18


def test_the_forecast_falls_with_the_queue_ahead(policies):
    contacts = [("s", "G", at, at + 10) for at in range(0, 9000, 500)]
    fates = replay(study(contacts, [("s", 5100, 900, 1000)] * 30), policies["adaptive"])
    assert fates[0].forecast > 0.7 > 0.3 > fates[-1].forecast
    assert (fates[0].delivered, fates[-1].delivered) == (True, False)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("redundancy", [3, 8])
@pytest.mark.slow
def test_it_delivers_what_direct_contact_only_just_does(policies, seed, redundancy):
    contacts = random_contacts(seed)
    probes = [(source, at_s, 10**7, due_s) for source, at_s, _, due_s in random_demands(seed)]
    limits = replay(study(contacts, probes, isolated=True), policies["individual"])
    demands = [
        (source, at_s, fate.delivered_bytes, due_s)
        for (source, at_s, _, due_s), fate in zip(probes, limits, strict=True)
        if fate.delivered_bytes
    ]
    case = study(contacts, demands, isolated=True, redundancy=redundancy)
    fates = replay(case, policies["adaptive"])
    assert any(fate.relay_bytes for fate in fates)
    assert all(fate.delivered for fate in fates)


def test_parts_that_relays_carry_add_up_whichever_is_lost(policies):
    contacts = [("s", relay, 100 * n, 100 * n + 55) for n, relay in enumerate("abc", 1)]
    contacts += [(relay, "G", 0, 60) for relay in "abc"]
    for lost in "abc":
        back = [(relay, "G", 500, 600) for relay in "abc" if relay != lost]
        case = study(contacts + back, [("s", 90, 10_240, 900)])
        assert replay(case, policies["adaptive"])[0].delivered


def test_no_redundancy_is_direct_delivery(policies):
    case = study(random_contacts(1), random_demands(1), isolated=True, redundancy=0)
    ours, direct = (replay(case, policies[name]) for name in ("adaptive", "individual"))
    assert [fate[:3] for fate in ours] == [fate[:3] for fate in direct]


def test_the_calibration_error_weighs_each_tenth_by_its_items():
    outcomes = [(0.92, True), (0.98, False), (None, False), (0.3, True)]
    fates = [ItemOutcome(delivered, 0, 0, None, forecast) for forecast, delivered in outcomes]
    assert calibration.error(fates) == pytest.approx((0.9 + 0 + 0.7) / 4)
    assert calibration.error(fates[2:3]) is None


@pytest.mark.slow
@needs_reference
@pytest.mark.soak
def test_a_budget_holds_where_the_gateway_is_hard_to_reach(policies):
    case = reference.elsewhere("workplace", 25, drop_late=True, redundancy=3)
    assert outcome(case, policies["adaptive"])[1] <= 3
