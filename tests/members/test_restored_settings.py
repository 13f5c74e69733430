"""A gateway that is restored from a backup has forgotten the settings that it ordered."""

import pytest

from agent.base import schema
from agent.protocol.bulletins import MAX_EARLIER, SETTINGS, Bulletin, Change, Subject

SUBJECT = Subject(SETTINGS, "cam")
DAY = 86400.0


@pytest.fixture
def steps(monkeypatch):
    """Sets by how much the next serials rise, which decides whose bulletin spreads."""

    def rise_by(step):
        monkeypatch.setattr("agent.engine.gossip.settings._MOST_STEP", step)

    return rise_by


either_lineage_ahead = pytest.mark.parametrize(
    ("forgotten_step", "new_step"), [(1 << 50, 1 << 20), (1 << 20, 1 << 50)], ids=["old", "new"]
)


@either_lineage_ahead
@pytest.mark.parametrize("way", ["link", "stick"])
def test_an_order_takes_effect_and_the_forgotten_ones_are_learned(
    world, operator, stick, steps, way, forgotten_step, new_step
):
    def visit():
        operator.round(stick, camera) if way == "stick" else world.meet(camera, world.gateway)

    camera = operator.invite()
    operator.configure(deadline="2d", outbox_delete="true", order="size")
    with operator.forgetting():
        steps(forgotten_step)
        operator.configure(deadline="3d", outbox_delete="false")
        operator.configure(hook_attempts="7")
        visit()
    steps(new_step)
    operator.configure(deadline="5d")
    assert operator.changes()["deadline"] == ("5d", "pending")
    visit()
    assert operator.changes() == {
        "deadline": ("5d", "applied"),
        "outbox_delete": ("false", "applied"),
        "order": ("size", "applied"),
        "hook_attempts": ("7", "applied"),
    }
    camera.crash()
    config = camera.node.config
    assert (config.deadline_s, config.outbox_delete, config.hook_attempts) == (5 * DAY, False, 7)


def test_an_order_outlasts_any_number_of_forgotten_ones(world, operator):
    camera = operator.invite()
    with operator.forgetting():
        for attempts in range(1, MAX_EARLIER + 10):
            operator.configure(hook_attempts=str(attempts))
        world.meet(camera, world.gateway)
    operator.configure(hook_attempts="1000")
    world.meet(camera, world.gateway)
    assert operator.changes() == {"hook_attempts": ("1000", "applied")}
    assert camera.node.config.hook_attempts == 1000


def test_an_order_outlasts_those_that_an_older_release_numbered_by_the_date(world, operator):
    def order_as_released(serial, **changes):
        bulletin = Bulletin(SUBJECT, serial, schema.pack(changes))
        world.gateway.do(world.gateway.node.board.post, bulletin)

    camera, first = operator.invite(), 1_800_000_000_000
    order_as_released(first, order=Change("size", first))
    with operator.forgetting():
        later = first + 10**10
        order_as_released(later, order=Change("deadline", later), deadline=Change("3d", later))
        world.meet(camera, world.gateway)
    operator.configure(deadline="5d")
    world.meet(camera, world.gateway)
    assert operator.changes() == {"order": ("deadline", "applied"), "deadline": ("5d", "applied")}


def test_an_answer_to_a_forgotten_order_does_not_pass_for_one_to_a_new_order(
    world, operator, steps
):
    camera = operator.invite()
    with operator.forgetting():
        steps(1 << 50)
        operator.configure(deadline="3d")
        world.meet(camera, world.gateway)
    steps(1 << 20)
    operator.configure(deadline="")
    health = camera.node.board.posting(camera.node.board.own_health)
    world.gateway.do(world.gateway.node.bulletins.take, health, "cam")
    assert operator.changes() == {"deadline": ("", "pending")}


def test_a_forgotten_change_that_only_the_device_still_knows_is_shown(
    world, operator, stick, steps
):
    camera = operator.invite()
    steps(1 << 20)
    operator.configure(deadline="2d")
    with operator.forgetting():
        steps(1 << 40)
        operator.configure(deadline="3d", hook_attempts="7")
        world.meet(camera, world.gateway)
    steps(1 << 10)
    operator.configure(hook_attempts="9")
    steps(1 << 60)
    operator.configure(order="size")
    operator.round(stick, camera)  # on the way back, this bulletin has pushed the forgotten one out
    assert operator.changes() == {
        "deadline": ("2d", "refused"),
        "hook_attempts": ("9", "applied"),
        "order": ("size", "applied"),
    }
    assert "it keeps 3d" in operator.sees()["changes"][0]["why"]
    operator.configure(deadline="2d")
    operator.round(stick, camera)
    assert operator.changes()["deadline"] == ("2d", "applied")


def test_a_new_card_gets_the_settings_that_the_gateway_has_learned_again(world, operator):
    camera = operator.invite()
    with operator.forgetting():
        operator.configure(deadline="3d")
        world.meet(camera, world.gateway)
    world.meet(camera, world.gateway)
    world.meet(successor := operator.replace(), world.gateway)
    assert successor.node.config.deadline_s == 3 * DAY
