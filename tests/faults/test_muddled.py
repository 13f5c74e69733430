"""Work that is done twice or undone, and files that cannot be told apart."""

import pytest

from tests.carrier.rounds import carry
from tests.faults.scenes import DAY, make_sure
from tests.world import content


@pytest.mark.parametrize("visitor", ["relay", "stick"])
def test_crates_stay_when_a_visitor_knows_nothing_of_the_gateway(world, stick, visitor):
    camera = world.device("camera")
    camera.send_several({f"{n}.csv": content(100, n) for n in range(200)}, deadline_s=DAY)
    world.wait(1)
    make_sure(crates := set(camera.node.store.catalog.crates), "some files are in crates")
    if visitor == "relay":
        world.meet(camera, world.device("relay"))
    else:
        carry(camera, stick)
    assert set(camera.node.store.catalog.crates) >= crates
