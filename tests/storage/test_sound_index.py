"""A sound index is left alone, whatever fails in a step and whatever its facts are."""

import sqlite3

import pytest

from agent.base.errors import PackmuleError
from agent.storage.recovery import salvage
from tests.world import adaptive

pytestmark = adaptive
FACTS = {"flag": True, "count": 3, "text": "a", "key": b"b", "share": 0.5, "pair": (1, 2)}


def with_facts(world):
    camera = world.relay("camera")
    for key, value in FACTS.items():
        camera.do(camera.node.index.facts.set, key, value)
    return camera


@pytest.mark.parametrize("error", [ValueError("a bug"), sqlite3.IntegrityError("a bug")])
def test_an_internal_error_is_not_blamed_on_the_index(world, error):
    def fail():
        raise error

    camera = with_facts(world)
    with pytest.raises(PackmuleError):
        camera.do(fail)
    world.wait(1)
    assert (camera.node.problems, camera.folder.damaged.exists()) == ({}, False)


def test_a_rebuilt_index_keeps_facts_of_every_type(world):
    camera = with_facts(world)
    before = {key: camera.node.index.facts.get_raw(key) for key in FACTS}
    camera.node.store.close()
    salvage.rebuild(camera.folder, "a page is zeroed")
    camera.start()
    assert {key: camera.node.index.facts.get_raw(key) for key in FACTS} == before
