import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base import schema
from agent.model.history import MEMORY_S, PRIOR_APART_S, PairHistory
from agent.model.hop import Hop
from agent.model.neighbourhood import GATEWAYS, MAX_PEERS, Neighbourhood
from agent.model.summary import MAX_NEIGHBOURS, Neighbour, Summary, Uplink

HOP = Hop(0.001, 2.0, 1e6, 1e5)


def lived(contacts, history=None):
    """A history of (gap, duration) pairs."""
    history = history or PairHistory(heard_at=0.0)
    for gap_s, duration_s in contacts:
        history.begin(history.heard_at + gap_s)
        history.extend(history.heard_at + duration_s)
    return history


def fitted(history):
    return history.hop(history.heard_at, False, assumed_bytes_per_s=1000)


def drawn(seed, count=300, alpha=3):
    chance = random.Random(seed)
    return [(chance.expovariate(1 / 2000), 40 * chance.paretovariate(alpha)) for _ in range(count)]


@pytest.mark.parametrize("alpha", [1.2, 3, 7])
def test_the_parameters_are_recovered(alpha):
    fits = [fitted(lived(drawn(seed, alpha=alpha))) for seed in range(40)]
    rate, shape, beta, _ = (sum(column) / len(fits) for column in zip(*fits, strict=True))
    assert rate == pytest.approx(1 / 2000, rel=0.05)
    assert shape == pytest.approx(alpha, rel=0.12)
    assert beta == pytest.approx(40_000, rel=0.05)


@pytest.mark.parametrize("outlier_s", [0.2, 1e6])
@pytest.mark.parametrize("count", [4, 10, 50])
def test_one_outlier_does_not_wreck_the_fit(outlier_s, count):
    for seed in range(10):
        clean = fitted(lived(drawn(seed, count)))
        spoiled = fitted(lived([(2000, outlier_s), *drawn(seed, count)]))
        assert 0.6 < spoiled.beta_bytes / clean.beta_bytes < 1.6
        assert 0.5 < spoiled.alpha / clean.alpha < 2


def test_of_two_contacts_the_glitch_is_ignored():
    assert fitted(lived([(100, 60), (100, 0.2)])).beta_bytes == pytest.approx(60_000 / 2**0.5)


def test_one_contact_leans_on_the_priors():
    hop = fitted(lived([(400, 100)]))
    assert hop.rate_per_s == pytest.approx(1 / (400 + PRIOR_APART_S), rel=1e-3)
    assert (hop.alpha, hop.beta_bytes) == (2, pytest.approx(100_000 / 2**0.5))


def test_a_flapping_link_is_one_contact():
    history = lived([(500, 10), (1, 10), (3, 10)])
    assert (history.contacts, history.samples[0].duration_s) == (1, 30)


def test_a_changed_pattern_takes_over():
    history = lived([(600, 10)] * 2000)
    hop = fitted(lived([(86400, 300)] * 150, history))
    assert hop.rate_per_s == pytest.approx(1 / 86400, rel=0.1)
    assert hop.beta_bytes > 250_000


def test_a_peer_that_stays_away_fades():
    history = lived(drawn(1))
    later = history.heard_at + 5 * MEMORY_S
    assert history.rate_per_s(later, False) < fitted(history).rate_per_s / 100


def test_a_contact_that_never_ends_is_not_forgotten():
    history = lived([(10, 10 * MEMORY_S)])
    hop = history.hop(history.heard_at, True, 1000)
    assert hop.rate_per_s > 1 / 700
    assert hop.beta_bytes > 1000 * MEMORY_S


def test_a_contact_that_has_just_begun_does_not_look_like_a_glitch():
    history = lived([(1000, 100), (1000, 0)])
    assert history.hop(history.heard_at, True, 1000).beta_bytes > 70_000


def test_volume_is_duration_times_measured_throughput():
    history = lived([(1000, 100)])
    history.measure(50_000, 10)
    assert fitted(history)[2:] == (pytest.approx(500_000 / 2**0.5), 5000)
    history.measure(6000 * 600, 600)
    assert fitted(history).throughput_bytes_per_s == pytest.approx(6000, rel=1e-3)


@given(
    st.lists(st.tuples(st.floats(0, 1e9), st.floats(0, 1e8)), min_size=1, max_size=80),
    st.booleans(),
)
def test_whatever_is_learned_can_be_sent(contacts, in_contact):
    history = lived(contacts)
    hop = history.hop(history.heard_at + 5, in_contact, 1000)
    assert schema.unpack(Hop, schema.pack(hop)) == hop


def met(neighbourhood, name, now, summary=None, is_gateway=False):
    neighbourhood.begin(name, is_gateway, now)
    if summary:
        neighbourhood.learn(name, summary, now)
    neighbourhood.end(name, now + 20)


def hearsay(name, version, hop):
    return Summary(Uplink(1, None), (Neighbour(name, HOP, Uplink(version, hop)),))


def test_the_newest_version_wins_and_a_nodes_own_word_beats_all():
    me, newer = Neighbourhood(1000), HOP._replace(alpha=3.0)

    def known():
        return me.summary(9000).paths()["bus",][1]

    met(me, "bus", 100, Summary(Uplink(5, HOP)))
    met(me, "gossip", 200, hearsay("bus", 4, newer))
    assert known() == HOP
    met(me, "gossip", 300, hearsay("bus", 2**60, newer))
    assert known() == newer
    met(me, "bus", 400, Summary(Uplink(6, HOP)))
    assert known() == HOP


def test_strangers_are_not_remembered():
    me = Neighbourhood(1000)
    met(me, "gossip", 100, hearsay("stranger", 1, HOP))
    assert (list(me.peers), me.summary(200).paths()) == (["gossip"], {})


def test_versions_rise_across_a_restart():
    me = Neighbourhood(1000)
    versions = [me.summary(50).uplink.version, me.summary(50).uplink.version]
    versions.append(Neighbourhood(1000, me.peers).summary(51).uplink.version)
    assert versions == sorted(set(versions))


def test_all_gateways_are_one_node():
    me = Neighbourhood(1000)
    me.begin("east", True, 100)
    me.begin("west", True, 110)
    me.end("east", 120)
    assert me.at_gateway
    me.end("west", 150)
    assert not me.at_gateway
    assert me.peers[GATEWAYS].history.samples == [(150, 50)]
    assert list(me.summary(200).paths()) == [()]


def test_a_pair_that_has_moved_nothing_borrows_the_usual_throughput():
    me = Neighbourhood(1000)
    met(me, "a", 100)
    met(me, "b", 200)
    assert me.hop("b", 300).throughput_bytes_per_s == 1000
    me.measure("a", 70_000, 10)
    assert me.hop("b", 300).throughput_bytes_per_s == 7000


def test_a_summary_keeps_the_best_neighbours_and_stays_small():
    me = Neighbourhood(1000)
    for n in range(MAX_PEERS + 50):
        met(me, f"{n:063}", 100.0, Summary(Uplink(1, HOP._replace(rate_per_s=1e-6 * (n + 1)))))
    summary = me.summary(1000)
    assert len(me.peers) == MAX_PEERS
    assert [int(each.name) for each in summary.neighbours] == [
        MAX_PEERS + 49 - n for n in range(MAX_NEIGHBOURS)
    ]
    assert len(schema.pack(summary)) < 10_000
