import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base import schema
from agent.model.hop import Hop
from agent.model.neighbourhood import Neighbourhood
from agent.model.reach import AT_GATEWAY, Reach, combine
from agent.model.summary import Summary

HOUR = 3600.0
reaches = st.builds(Reach, *[st.floats(0, 1e21)] * 4)
hops = st.builds(
    Hop, st.floats(1e-15, 1), st.floats(0.1, 1e3), st.floats(1e-3, 1e21), st.floats(1e-3, 1e18)
)


def meet(a, b, now):
    """Each is a name and a neighbourhood; a gateway has none."""
    ends = (a, b), (b, a)
    told = {name: around and around.summary(now) for name, around in (a, b)}
    for (_, around), (name, other) in ends:
        if around:
            around.begin(name, other is None, now)
            if other:
                around.learn(name, schema.unpack(Summary, schema.pack(told[name])), now)
            around.end(name, now + 10)


def line(count):
    return [("gateway", None), *((f"n{n}", Neighbourhood(1e6)) for n in range(count))]


def test_two_equal_ways_halve_the_wait_and_a_further_peer_adds_nothing():
    hop = Hop(1 / HOUR, 2, 1)
    near, far = Reach(HOUR, 1e6, 0, 1), Reach(3 * HOUR, 1e6, 0, 1)
    delays_s = [
        combine([(each, 0, str(n)) for n, each in enumerate(peers)], lambda _: hop).delay_s
        for peers in ([AT_GATEWAY], [near], [near, near], [near, far])
    ]
    assert delays_s == pytest.approx([HOUR, 2 * HOUR, 1.5 * HOUR, 2 * HOUR], rel=1e-3)


def test_the_delay_adds_up_over_forty_hops_in_a_message_of_one_size():
    nodes, now = line(40), 0.0
    for _ in range(20):
        now += HOUR
        for pair in itertools.pairwise(nodes):
            meet(*pair, now)
    summaries = [around.summary(now + 10) for _, around in nodes[1:]]
    delays_s = [summary.reach.delay_s for summary in summaries]
    assert delays_s == pytest.approx([hops * HOUR for hops in range(1, 41)], rel=0.05)
    assert len(schema.pack(summaries[-2])) <= len(schema.pack(summaries[3])) + 8


@pytest.mark.parametrize("ring", [2, 3, 5])
@pytest.mark.slow
def test_nodes_that_meet_only_each_other_cannot_keep_a_route_alive(ring):
    gateway, *nodes = line(ring)
    meet(gateway, nodes[0], HOUR)
    for turn in range(1000):
        for pair in itertools.pairwise([*nodes, nodes[0]]):
            meet(*pair, now := 2 * HOUR + turn * 600)
    assert all(around.reach(now).distance_s > (now - 3 * HOUR) / 4 for _, around in nodes)


def test_an_older_peer_is_judged_by_its_paths_or_else_by_its_news():
    nodes = line(4)
    for turn, pair in itertools.product(range(1, 9), itertools.pairwise(nodes)):
        meet(*pair, turn * HOUR)
    summaries = [around.summary(8.1 * HOUR) for _, around in nodes[1:]]
    older = [Summary(**vars(summary) | {"reach": None}).known_reach() for summary in summaries]
    for place in (0, 1):
        assert older[place].delay_s == pytest.approx(summaries[place].reach.delay_s, rel=0.05)
    assert older[2] is not None


@given(st.lists(st.tuples(reaches, st.floats(-1e9, 1e12), hops), min_size=1, max_size=5))
def test_whatever_peers_say_the_result_can_be_sent_and_is_no_nearer_than_they(peers):
    told = [(reach, since_s, str(n)) for n, (reach, since_s, _) in enumerate(peers)]
    reach = combine(told, lambda name: peers[int(name)][2])
    assert schema.unpack(Reach, schema.pack(reach)) == reach
    assert reach.delay_s >= min(theirs.delay_s for theirs, _, _ in peers) * (1 - 1e-9)
