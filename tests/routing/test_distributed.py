import dataclasses
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.model import exact
from agent.model.hop import Hop
from agent.routing.base import ItemView, Load, NodeView, Share
from agent.routing.distributed import Distributed
from agent.routing.individual import Individual
from tests.routing.test_phases import linear, path

policy = Distributed(linear)
WEAK = NodeView("u", "distributed", {(): path(0.3)})
STRONG = NodeView("c", "distributed", {(): path(0.9)})


def item_views(mine=None, source="s", remaining_s=100, item_id=b"x", **more):
    return ItemView(item_id, source, remaining_s, mine or Load(10), **more)


def handed(me, peer, *items, policy=policy):
    return [(d.item_id, d.size_bytes) for d in policy.decide(me, peer, items) if d.size_bytes]


def test_data_moves_to_the_better_node_only():
    assert handed(WEAK, STRONG, item_views()) == [(b"x", 10)]
    assert handed(STRONG, WEAK, item_views()) == []


def test_nothing_goes_back_to_the_source_or_to_a_previous_holder():
    assert handed(WEAK, STRONG, item_views(source="c")) == []
    assert handed(WEAK, STRONG, item_views(Load(10, givers=("c",)))) == []


def test_a_cut_contact_leaves_both_plans_true_to_the_bytes_that_moved():
    u = NodeView(
        "u", "distributed", {(): path(0.95), ("a",): path(0.5, 0.4), ("c",): path(0.5, 0.9)}
    )
    (first,) = policy.decide(u, STRONG, [item_views(Load(30), source="u")])
    assert dict(first.plan) == {(): 10, ("a",): 10, ("c",): 10}
    assert (first.size_bytes, dict(first.peer_plan)) == (20, {(): 20})

    # Only 14 of the 20 moved: u loses a's 10 (0.2) and 4 of c's (0.45); c loses the other 6.
    nobody = NodeView("z", "distributed", {})
    (at_u,) = policy.decide(u, nobody, [item_views(Load(16, first.plan), source="u")])
    (at_c,) = policy.decide(
        STRONG, nobody, [item_views(Load(14, first.peer_plan, ("u",)), source="u")]
    )
    assert (dict(at_u.plan), dict(at_c.plan)) == ({(): 10, ("c",): 6}, {(): 14})


@pytest.mark.parametrize(("u_direct", "c_direct", "sender"), [(0.9, 0.6, "c"), (0.6, 0.9, "u")])
def test_where_both_hold_data_only_the_greater_gain_sends(u_direct, c_direct, sender):
    # Each has a share planned through the other, and 10 bytes on its own direct path. With
    # u at 0.9 and c at 0.6, all 40 at u give 0.9⁴ = 0.66; u's 10 at c give 0.9 · 0.6² · 0.45.
    u = NodeView("u", "distributed", {(): path(u_direct), ("c",): path(0.5, c_direct)})
    c = NodeView("c", "distributed", {(): path(c_direct), ("u",): path(0.5, u_direct)})
    at_u, at_c = (Load(20, (Share((), 10), Share((other,), 10))) for other in "cu")
    offers = {
        "u": handed(u, c, item_views(at_u, theirs=at_c)),
        "c": handed(c, u, item_views(at_c, theirs=at_u)),
    }
    assert offers == {"u": [], "c": []} | {sender: [(b"x", 20)]}


def test_a_tie_has_one_sender_even_if_the_clocks_differ(distributed):
    hop = Hop(0.01, 2, 10)
    u, c = (NodeView(me, "distributed", {(): (hop,), (it,): (hop, hop)}) for me, it in ("uc", "cu"))
    at_u, at_c = (Load(10, (Share((other,), 10),)) for other in "cu")
    assert not handed(u, c, item_views(at_u, theirs=at_c, remaining_s=100), policy=distributed)
    assert handed(c, u, item_views(at_c, theirs=at_u, remaining_s=101), policy=distributed)


def test_items_share_a_contact_by_deadline():
    items = [item_views(remaining_s=t, item_id=bytes([t])) for t in (90, 20, 50)]
    assert [item[0] for item, _ in handed(WEAK, STRONG, *items)] == [20, 50, 90]


def test_a_peer_at_a_gateway_gets_everything():
    docked = NodeView("c", "distributed", {}, at_gateway=True)
    assert handed(STRONG, dataclasses.replace(docked, name="d"), item_views(spare_bytes=5)) == [
        (b"x", 15)
    ]
    assert handed(dataclasses.replace(WEAK, at_gateway=True), docked, item_views()) == []
    assert handed(WEAK, docked, item_views(), policy=Individual()) == []


def test_a_peer_that_does_not_forward_is_judged_by_its_direct_path():
    peer = NodeView("c", "distributed", {("d",): path(1, 0.9)})
    assert handed(WEAK, peer, item_views()) == [(b"x", 10)]
    assert handed(WEAK, dataclasses.replace(peer, policy="individual"), item_views()) == []


hops = st.builds(Hop, st.floats(1e-3, 0.05), st.floats(1, 8), st.floats(2, 30), st.floats(1, 100))
views = st.tuples(
    st.none() | hops, st.dictionaries(st.sampled_from("abcsu"), st.tuples(hops, hops))
)


def node_view(name, view):
    direct, others = view
    paths = {(other,): path for other, path in others.items() if other != name}
    return NodeView(name, "distributed", paths | ({(): (direct,)} if direct else {}))


@given(views, views, st.lists(st.tuples(st.integers(1, 200), st.integers(0, 50)), max_size=4))
def test_plans_add_up_and_items_do_not_affect_each_other(distributed, mine, theirs, sizes):
    u, c = node_view("u", mine), node_view("c", theirs)
    items = [
        item_views(Load(a), theirs=Load(b), remaining_s=300 + n, item_id=bytes([n]))
        for n, (a, b) in enumerate(sizes)
    ]
    for item, decision in zip(items, distributed.decide(u, c, items), strict=True):
        assert 0 <= decision.size_bytes <= item.mine.size_bytes
        assert sum(dict(decision.plan).values()) in (0, item.mine.size_bytes)
        planned = sum(dict(decision.peer_plan).values())
        assert planned in (0, item.theirs.size_bytes + decision.size_bytes)
        assert ("s",) not in dict(decision.plan) | dict(decision.peer_plan)
        assert distributed.decide(u, c, [item]) == [decision]
        back = item._replace(mine=item.theirs, theirs=item.mine)
        assert not (decision.size_bytes and handed(c, u, back, policy=distributed))


def test_with_the_real_estimator_a_split_beats_going_alone(distributed):
    hop = Hop(0.01, 3.5, 2.5e6)
    u = NodeView("u", "distributed", {(): (hop,), ("c",): (hop, hop)})
    c = NodeView("c", "distributed", {(): (hop,)})
    (decision,) = distributed.decide(u, c, [item_views(Load(20_000_000), "u", remaining_s=400)])
    assert decision.size_bytes == 10_000_000
    alone, half = (exact.delivery_probability((hop,), size, 400) for size in (20e6, 10e6))
    assert math.prod([half, half]) > 2 * alone
