"""Each rule stands once, so changing it changes what the daemon and the simulator both do."""

import pytest

from agent.protocol import acceptance
from agent.protocol.holder import Holder
from agent.protocol.ledger import RoutedItem
from agent.routing.base import Policy
from agent.simulation.replay import replay
from tests.simulation.studies import study
from tests.world import HOUR, content

SMALL, LARGE = 40_000, 400_000


@pytest.fixture
def usual_policy():
    return "adaptive"


@pytest.fixture(params=[False, True], ids=["as it is", "changed"])
def changed(request):
    return request.param


def simulated(policy, contacts, demands, **rules):
    return [fate.delivered for fate in replay(study(contacts, demands, **rules), policy)]


def real(world, *names):
    return [f"source/{name}" in world.delivered() for name in names]


def test_the_order_of_offers(world, policies, monkeypatch, changed):
    if changed:
        monkeypatch.setattr(Policy, "rank", lambda _, lacking_bytes, _terms: 1 / lacking_bytes)
    source = world.device("source")
    source.send(content(SMALL), "small")
    source.send(content(LARGE), "large")
    world.meet(source, world.gateway, most_bytes=LARGE // 2)
    demands = [("s", 0, SMALL, HOUR), ("s", 0, LARGE, HOUR)]
    in_simulation = simulated(policies["adaptive"], [("s", "G", 1, 1, LARGE // 2)], demands)
    assert real(world, "small", "large") == in_simulation == [not changed, False]


def test_what_gives_way_in_a_full_relay(world, policies, monkeypatch, changed):
    if changed:
        monkeypatch.setattr(acceptance, "_MARGIN", 1e9)
    source, relay = world.device("source"), world.relay("relay", relay_quota_bytes=LARGE // 2)
    for name, size_bytes in (("large", LARGE), ("small", SMALL)):
        source.send(content(size_bytes), name)
        world.meet(source, relay)
    world.meet(relay, world.gateway)
    contacts = [("r", "G", at, at, LARGE) for at in (0, 50)]
    contacts += [("s", "r", at, at, LARGE) for at in (20, 40)]
    demands = [("s", 30, SMALL, HOUR), ("s", 10, LARGE, HOUR)]
    in_simulation = simulated(policies["adaptive"], contacts, demands, storage_bytes=LARGE // 2)
    assert real(world, "small", "large") == in_simulation == [not changed, False]


def test_what_an_answer_does_to_the_books(world, policies, monkeypatch, changed):
    if changed:  # a node lets go of whatever a peer has taken
        hand_over = Holder.hand_over

        def letting_go(holder, item, peer, decision, taken):
            hand_over(holder, item, peer, decision, taken)
            holder.release(item, taken)

        monkeypatch.setattr(Holder, "hand_over", letting_go)
    source, lost = (world.device(name, policy="epidemic") for name in ("source", "lost"))
    source.send(content(SMALL), "file")
    world.meet(source, lost)
    world.meet(source, world.gateway)
    contacts = [("s", "l", 1, 1, LARGE), ("s", "G", 2, 2, LARGE)]
    in_simulation = simulated(policies["epidemic"], contacts, [("s", 0, SMALL, HOUR)])
    assert real(world, "file") == in_simulation == [not changed]


def test_what_a_deadline_does(world, policies, monkeypatch, changed):
    if changed:  # nothing is ever dropped
        monkeypatch.setattr(RoutedItem, "travels", lambda *_: True)
    source, relay = world.device("source"), world.relay("relay")
    source.send(content(SMALL), "file", drop_late=True)
    world.wait(2 * HOUR)
    world.meet(source, relay)
    world.meet(relay, world.gateway)
    contacts = [("r", "G", at, at, LARGE) for at in (0, 3 * HOUR)]
    contacts += [("s", "r", 2 * HOUR, 2 * HOUR, LARGE)]
    case = study(contacts, [("s", 1, SMALL, HOUR)], drop_late=True)
    (fate,) = replay(case, policies["adaptive"])
    assert real(world, "file") == [fate.delivered_ever] == [changed]
