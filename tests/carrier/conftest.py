import random

import pytest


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
