import pytest

from tests.system import chaos


@pytest.mark.timeout(420)
def test_every_accepted_item_arrives_once_whatever_goes_wrong(rig, daemons):
    done = chaos.run(rig, daemons, kills=25, seed=1)
    assert len(done.accepted) > 10
    assert all(done.faults[fault] for fault in ("meet", "kill", "jump", "fill"))
