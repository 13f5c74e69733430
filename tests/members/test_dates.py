"""What the gateway knows of its members owes nothing to a date."""

import pytest

TODAY, DAY = 1.8e9, 86400.0


@pytest.mark.parametrize("step_s", [-TODAY, -10 * DAY, 400 * DAY])
def test_deliveries_from_before_an_upgrade_are_not_aged_by_their_dates(world, operator, step_s):
    world.machine.date = TODAY
    camera, ferry, gateway = operator.invite(), world.relay("ferry"), world.gateway
    camera.send(b"reading")
    world.meet(camera, ferry)
    world.meet(ferry, gateway)
    gateway.do(gateway.node.index.facts.set, "device/cam", None)  # the first release kept none
    gateway.do(gateway.node.index.facts.set, "device/ferry", None)
    world.wait(DAY)
    world.machine.date += DAY + step_s
    gateway.crash()
    assert operator.sees()["delivered_s"] == pytest.approx(DAY, abs=100)
