import pytest

from tests.rig import Rig


@pytest.fixture
def rig():
    with Rig() as made:
        yield made
