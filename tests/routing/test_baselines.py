import pytest

from agent.model.hop import Hop
from agent.model.neighbourhood import Neighbourhood
from agent.routing.base import ItemView, Load, NodeView
from agent.routing.registry import POLICIES


def handed(name, me, peer, theirs=0):
    item = ItemView(b"x", "s", 100, Load(1000), Load(theirs), size_bytes=1000, lacking_bytes=1000)
    return sum(d.size_bytes for d in POLICIES[name]().decide(me, peer, [item]))


def node_view(name, paths=None, **more):
    return NodeView(name, "any", paths or {}, **more)


def test_spread_evens_out_the_two_parts_and_leaves_crumbs_alone():
    assert [handed("spread", node_view("u"), node_view("c"), n) for n in (0, 400, 990, 2000)] == [
        500,
        300,
        0,
        0,
    ]


def test_maxrate_waits_for_the_best_neighbour_unless_it_is_the_best_itself():
    paths = {(name,): (Hop(1, 2, 1), Hop(rate, 2, 1)) for name, rate in (("a", 0.2), ("b", 0.3))}
    assert [handed("maxrate", node_view("u", paths), node_view(name)) for name in "ab"] == [0, 1000]
    assert handed("maxrate", node_view("u", paths | {(): (Hop(0.4, 2, 1),)}), node_view("b")) == 0


def test_prophet_copies_only_uphill():
    me = node_view("u", predictability=0.4)
    assert [handed("prophet", me, node_view("c", predictability=p)) for p in (0.3, 0.4, 0.5)] == [
        0,
        0,
        1000,
    ]


def test_predictability_rises_with_contacts_passes_on_and_ages():
    near, far, day = Neighbourhood(1), Neighbourhood(1), 86400
    for now in (0, 3600):
        near.begin("gateway", True, now)
        near.end("gateway", now)
    own = near.summary(3600).predictability
    assert own == pytest.approx(0.5 + 0.49 * 0.7, abs=0.002)
    far.begin("near", False, 3600)
    far.learn("near", near.summary(3600), 3600)
    assert far.summary(3600).predictability == pytest.approx(0.5 * own * 0.9)
    assert near.summary(3600 + 7 * day).predictability == pytest.approx(own / 2)


@pytest.mark.parametrize("name", sorted(set(POLICIES) - {"individual"}))
def test_every_cooperative_policy_passes_data_through_and_never_to_the_source(name):
    assert handed(name, node_view("u", predictability=0.9), node_view("c", at_gateway=True)) == 1000
    assert handed(name, node_view("u"), node_view("s", at_gateway=True, predictability=0.9)) == 0
