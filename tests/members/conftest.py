import pytest

from tests.carrier.conftest import seeded, stick, usual_policy
from tests.members.operating import Operator

__all__ = ["seeded", "stick", "usual_policy"]  # borrowed fixtures


@pytest.fixture
def operator(world):
    return Operator(world)
