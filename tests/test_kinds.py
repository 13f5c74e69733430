"""Which tests `make quick` runs. Each of these says what it must itself be taken for."""

import pytest

from tests import release
from tests.daemons import succeed
from tests.rig import Rig


def kinds(request):
    return {mark.name for mark in request.node.iter_markers()} & {"quick", "slow", "processes"}


def test_engines_in_memory_are_quick(request, world):
    assert kinds(request) == {"quick"}


@pytest.mark.slow
def test_a_slow_one_is_not(request):
    assert kinds(request) == {"slow"}


def test_a_fixture_that_starts_processes_is_seen(request, daemons):
    assert kinds(request) == {"processes"}


def test_so_is_a_helper_of_a_helper_in_an_inner_function(request):
    assert kinds(request) == {"processes"}, lambda: succeed


def test_so_is_a_function_of_a_module(request):
    assert kinds(request) == {"processes"}, release.unpack


def test_so_is_a_method_of_a_class(request):
    assert kinds(request) == {"processes"}, Rig


def test_the_rest_of_that_module_does_not_count(request):
    assert kinds(request) == {"quick"}, release.COMMITS


@pytest.mark.parametrize(
    "_", [pytest.param(0, marks=getattr(pytest.mark, name)) for name in ("disk", "processes")]
)
def test_some_keep_pytests_own_folder(tmp_path, tmp_path_factory, _):
    assert tmp_path.parent == tmp_path_factory.getbasetemp()
