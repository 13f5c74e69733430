import pytest

from tests.lab import image
from tests.lab.machine import Machine


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    """Each file of trials has a new one."""
    with Machine(image.build(), tmp_path_factory.mktemp("lab")) as made:
        yield made.boot()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    if "machine" not in item.funcargs:
        return (yield)
    with item.funcargs["machine"].journal_on_failure():
        return (yield)
