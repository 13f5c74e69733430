import traceback

import pytest

from tests.carrier.conftest import seeded, stick, usual_policy
from tests.gateway.conftest import broker
from tests.outbox.conftest import logger
from tests.system.conftest import rig

__all__ = ["broker", "logger", "rig", "seeded", "stick", "usual_policy"]  # borrowed fixtures

_SHARED_HELPERS = ("tests.broker", "tests.daemons", "tests.world")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A shared helper's own assertion is about the set-up, so it is never the expected failure."""
    try:
        return (yield)
    except AssertionError as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals["__name__"] in _SHARED_HELPERS:
            pytest.fail(f"the set-up failed: {error}")
        raise
