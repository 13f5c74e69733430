"""What `status` tells a person in the middle of a contact."""

import re

from agent.base import passing
from agent.engine.status import report as node_status
from tests.world import adaptive, content


@adaptive
def test_it_says_what_is_moving_and_for_how_long(world):
    ranger, camera = world.relay("ranger"), world.device("camera")
    camera.send(content(6_000_000), "photo.jpg")
    with world.connect(camera, ranger):
        for _ in range(2):
            world.settle(1_000_000)
            world.wait(1)
        (giver,), (taker,) = (node_status(s.node, None)["contacts"] for s in (camera, ranger))
    assert re.fullmatch(r"stay: giving \d\.\d MB, about \d+s left", passing.verdict(giver))
    assert passing.verdict(taker).startswith("stay: taking")
    assert "giving photo.jpg" in passing.details(giver)
    assert "taking a sealed item from camera" in passing.details(taker)
