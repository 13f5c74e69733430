import pytest


@pytest.fixture
def usual_policy():
    return "adaptive"


@pytest.fixture
def stick(tmp_path):
    (path := tmp_path / "stick").mkdir()
    return path
