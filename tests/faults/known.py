"""The one list of the faults that are known and not yet mended.

Each is a strict expected failure: mending one fails its test, until it is taken off this list.
"""

from typing import NamedTuple

import pytest


class Fault(NamedTuple):
    what: str  # what happens today
    case: int | None = None  # its number among the field cases, if it has one


FAULTS = {}


def expected(name):
    """Marks the test that asks for the right behaviour."""
    return pytest.mark.xfail(reason=FAULTS[name].what, strict=True, raises=AssertionError)
