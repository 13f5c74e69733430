import pytest

from agent.simulation.replay import replay
from agent.simulation.study import Fate
from agent.studies import calibration
from tests import reference
from tests.simulation.studies import random_contacts, random_demands, study


@pytest.mark.slow
@pytest.mark.skipif(not reference.SHARED.exists(), reason=reference.ABSENT)
@pytest.mark.parametrize(
    ("name", "target"), [("mit-reality", 236), ("dieselnet", 141), ("workplace", 150)]
)
def test_the_targets_on_the_reference_traces(policies, name, target):
    case = reference.study(name, isolated=True)
    fates = replay(case, policies["adaptive"])
    rows = list(zip(fates, case.demands, reference.answers(name, "direct_bytes"), strict=True))
    assert sum(fate.delivered for fate in fates) >= target
    assert sum(fate.relay_bytes / item.size_bytes for fate, item, _ in rows) / len(rows) <= 3
    assert all(fate.delivered for fate, item, direct in rows if direct >= item.size_bytes)
    assert calibration.error(fates) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("redundancy", [3, 8])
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
    fates = [Fate(delivered, 0, 0, None, forecast) for forecast, delivered in outcomes]
    assert calibration.error(fates) == pytest.approx((0.9 + 0 + 0.7) / 4)
    assert calibration.error(fates[2:3]) is None
