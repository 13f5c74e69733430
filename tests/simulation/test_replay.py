import pytest

from agent.routing.registry import POLICIES
from agent.simulation.oracle import oracle
from agent.simulation.replay import replay
from agent.simulation.state import Station
from agent.simulation.study import ItemOutcome
from tests import reference
from tests.simulation.studies import random_contacts, random_demands, study

needs_reference = pytest.mark.skipif(not reference.SHARED.exists(), reason=reference.ABSENT)


def arrived(fates):
    return [fate.delivered_bytes for fate in fates]


@pytest.mark.slow
@needs_reference
@pytest.mark.parametrize("name", sorted(reference.WORKLOADS.keys() - {reference.DENSE}))
@pytest.mark.parametrize("column", ["direct_bytes", "oracle_bytes"])
def test_individual_and_oracle_match_the_reference_item_by_item(policies, name, column):
    case = reference.study(name, isolated=True, drop_late=True)
    fates = oracle(case) if column == "oracle_bytes" else replay(case, policies["individual"])
    for fate, demand, truth in zip(
        fates, case.demands, reference.answers(name, column), strict=True
    ):
        assert abs(fate.delivered_bytes - truth) <= demand.size_bytes / 1000
        assert fate.delivered == (truth >= demand.size_bytes)


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize(
    ("seeds", "rules"),
    [
        (range(3), {}),
        (range(3, 6), {"isolated": True}),
        (range(6, 9), {"isolated": True, "source_copy": False}),
        (range(9, 12), {"storage_bytes": 9000}),
    ],
    ids=str,
)
def test_no_policy_beats_the_oracle(policies, name, seeds, rules):
    for seed in seeds:
        case = study(random_contacts(seed), random_demands(seed), **rules)
        fates, bound = replay(case, policies[name]), oracle(case, ever=True)
        assert any(fate.delivered_bytes for fate in fates)
        for fate, best in zip(fates, bound, strict=True):
            assert fate.delivered_bytes <= best.delivered_bytes + 1
            assert fate.delivered <= best.delivered
            assert fate.delivered <= fate.delivered_ever <= best.delivered_ever


class Recorded:
    def __init__(self, policy, monkeypatch):
        self.policy, self.log, self.now_s, view = policy, [], None, Station.view

        def timed(station):
            self.now_s = station.now()
            return view(station)

        monkeypatch.setattr(Station, "view", timed)

    def __getattr__(self, name):
        return getattr(self.policy, name)

    def decide(self, me, peer, item_views):
        decisions = self.policy.decide(me, peer, item_views)
        self.log.append((self.now_s, repr((me, peer, item_views, decisions))))
        return decisions


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.slow
def test_changing_the_trace_after_a_time_changes_no_decision_before_it(policies, name, monkeypatch):
    cut_s, logs = 12_005, []
    past = [c for c in random_contacts(1) if c[2] < cut_s] + [("a", "b", 11_000, 13_000)]
    for seed, stretch_s in ((2, 1), (3, 900)):
        # Even the ends of the contacts that are open at that time differ.
        altered = [(*c[:3], cut_s + stretch_s, *c[4:]) if c[3] > cut_s else c for c in past]
        future = random_contacts(seed, cut_s + 5, count=100)
        case = study(altered + future, random_demands(1, count=30))
        replay(case, recorded := Recorded(policies[name], monkeypatch))
        logs.append(recorded.log)
    before = [[entry for entry in log if entry[0] < cut_s] for log in logs]
    assert len(before[0]) > 20
    assert before[0] == before[1]
    assert logs[0] != logs[1]


def test_an_item_uses_the_part_of_a_contact_between_its_time_and_its_deadline(policies):
    case = study([("a", "G", 0, 100)], [("a", 30, 9000, 50), ("a", 90, 500, 50)], isolated=True)
    fates = replay(case, policies["individual"])
    assert arrived(fates) == arrived(oracle(case)) == [5000, 500]
    assert [fate.delay_s for fate in fates] == [None, pytest.approx(5)]


def test_a_volume_moves_at_once_even_at_the_first_or_last_moment(policies):
    contacts = [("a", "G", at, at + 0.9, 300) for at in (9, 10, 20, 21)]
    case = study(contacts, [("a", 10, 1000, 10)])
    assert arrived(replay(case, policies["individual"])) == arrived(oracle(case)) == [600]


def test_items_compete_by_deadline_unless_isolated(policies):
    arguments = [("a", "G", 10, 20)], [("a", 0, 800, 99), ("a", 0, 800, 50)]
    assert arrived(replay(study(*arguments), policies["individual"])) == [200, 800]
    assert arrived(replay(study(*arguments, isolated=True), policies["individual"])) == [800, 800]


def test_the_two_directions_share_a_contact(policies):
    contacts = [("a", "b", 10, 20), ("c", "G", 0, 1)]
    fates = replay(study(contacts, [("a", 0, 2048, 99), ("b", 0, 2048, 99)]), policies["epidemic"])
    assert sum(fate.relay_bytes for fate in fates) == 1000
    assert min(fate.relay_bytes for fate in fates) > 400


def test_data_crosses_several_open_contacts_at_once(policies):
    case = study([("a", "b", 0, 100), ("b", "G", 0, 100)], [("a", 0, 9000, 200)])
    assert oracle(case)[0].delivered
    (fate,) = replay(case, policies["distributed"])
    assert (fate.delay_s, fate.relay_bytes) == (pytest.approx(90, abs=2), 9000)


def test_the_oracle_follows_time_and_adds_up_paths():
    contacts = [("a", "b", 10, 13), ("a", "c", 10, 19), ("b", "G", 20, 29), ("c", "G", 20, 24)]
    contacts += [("d", "G", 0, 5), ("a", "d", 6, 9)]  # in the wrong order
    assert oracle(study(contacts, [("a", 0, 9000, 99)])) == [ItemOutcome(False, 700, 700)]


def test_the_oracle_takes_items_of_any_size():
    (fate,) = oracle(study([("a", "G", 0, 0, 3e11), ("a", "G", 5, 5, 3e11)], [("a", 0, 10**12, 9)]))
    assert fate.delivered_bytes == pytest.approx(6e11, rel=1e-6)


def test_only_the_sources_copy_saves_what_a_relay_strands(policies):
    arguments = [("a", "b", 10, 99), ("a", "G", 100, 199)], [("a", 0, 2048, 500)]
    assert arrived(replay(study(*arguments), policies["spread"])) == [2048]
    assert arrived(replay(study(*arguments, source_copy=False), policies["spread"])) == [1024]


def test_a_relay_takes_no_more_than_its_storage_and_a_receipt_frees_it(policies):
    contacts = [("a", "r", 10, 99), ("b", "r", 400, 499), ("r", "G", 500, 599)]
    demands = [("a", 0, 2048, 900), ("b", 0, 2048, 900)]
    full = replay(study(contacts, demands, storage_bytes=3000), policies["epidemic"])
    assert arrived(full) == [2048, 952]
    contacts += [("a", "G", 100, 199), ("a", "r", 200, 201)]
    freed = replay(study(contacts, demands, storage_bytes=3000), policies["epidemic"])
    assert arrived(freed) == [2048, 2048]


def test_relay_bytes_count_after_delivery_until_the_receipt_comes(policies):
    contacts = [("a", "r", 10, 99), ("r", "G", 100, 199), ("a", "x", 200, 299)]
    contacts += [("a", "r", 300, 301), ("a", "y", 400, 499)]
    (fate,) = replay(study(contacts, [("a", 0, 2048, 900)]), policies["epidemic"])
    assert fate.relay_bytes == 2 * 2048


def test_spray_and_wait_makes_eight_copies_of_each_piece(policies):
    names = [f"n{n}" for n in range(14)]
    contacts = [
        (a, b, start := 100 * (14 * i + j), start + 15)  # each too short for the item
        for i, a in enumerate(names * 3)
        for j, b in enumerate(names)
    ]
    case = study([*contacts, ("z", "G", 0, 1)], [("n0", 0, 2048, 10**6)])
    assert replay(case, policies["spray-and-wait"])[0].relay_bytes == 7 * 2048
    assert replay(case, policies["epidemic"])[0].relay_bytes == 13 * 2048


def test_copies_are_of_the_rarest_pieces_first(policies):
    contacts = [("a", "b", 10, 21), ("a", "c", 30, 41), ("b", "G", 50, 99), ("c", "G", 100, 150)]
    assert replay(study(contacts, [("a", 0, 2048, 900)]), policies["epidemic"])[0].delivered


def test_a_full_relay_does_not_keep_pieces_from_other_peers(policies):
    contacts = [("s", "a", 0, 500), ("b", "G", 90, 400), ("s", "b", 100, 400)]
    case = study(contacts, [("s", 0, 10_000, 450)], storage_bytes=1000)
    assert replay(case, policies["spread"])[0].delivered


@pytest.mark.parametrize(("source", "relay"), ["AB", "za"])
def test_volumes_of_one_moment_chain_whatever_the_names(policies, source, relay):
    case = study(
        [(source, relay, 10, 10, 1000), (relay, "G", 10, 10, 1000)], [(source, 0, 900, 50)]
    )
    assert replay(case, policies["epidemic"])[0].delivered
