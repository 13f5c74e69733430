import pytest

from tests.broker import MOSQUITTO, Broker
from tests.rig import require


@pytest.fixture
def broker(tmp_path):
    require(MOSQUITTO, "this test needs mosquitto and mosquitto-clients")
    with Broker(tmp_path / "broker") as made:
        yield made
