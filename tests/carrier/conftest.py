import random

import pytest

from tests.system.conftest import rig

__all__ = ["rig"]  # a borrowed fixture


@pytest.fixture(autouse=True)
def seeded():
    random.seed(1)


@pytest.fixture
def usual_policy():
    return "adaptive"


@pytest.fixture
def stick(tmp_path):
    (path := tmp_path / "stick").mkdir()
    return path
