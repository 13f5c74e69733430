"""How a run ends on a host that lacks tools."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests import tools
from tests.rig import need

PROJECT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
SKIPS = "from tests.rig import need\ndef test_it(): need('{}')\n"
SLOW = "import pytest\npytestmark = pytest.mark.slow\n"


def make_test(tmp_path, first, second, **environment):
    """The real target on two small files, with a PATH that has neither strace nor gcc."""
    (tmp_path / "bin").mkdir()
    for tool in ("mktemp", "rm"):
        (tmp_path / "bin" / tool).symlink_to(tools.find(tool))
    (tmp_path / "test_first.py").write_text(first)
    (tmp_path / "test_second.py").write_text(second)
    files = f"TESTS={tmp_path}/test_first.py {tmp_path}/test_second.py"
    environment |= {
        "PATH": str(tmp_path / "bin"),
        "PYTHONPATH": str(PROJECT),
        "PYTEST_ADDOPTS": "-p tests.conftest -p no:cacheprovider",
        "PYTEST_XDIST_AUTO_NUM_WORKERS": "2",
    }
    command = [need("make"), "--old-file=.venv/tools", f"BIN={BIN}", "test", files]
    return subprocess.run(command, cwd=PROJECT, env=environment, capture_output=True, text=True)


def test_make_test_says_once_and_last_what_to_install_for_both_runs(tmp_path):
    done = make_test(tmp_path, SKIPS.format("strace"), SKIPS.format("gcc") + SLOW)
    *_, first, second, last = done.stdout.splitlines()
    assert (done.returncode, done.stdout.count("apt-get")) == (0, 1)
    assert first == "   1 skipped: needs strace, from the package strace"
    assert second == "   1 skipped: needs gcc, from the package gcc"
    assert {"gcc", "strace"} <= set(last.partition("apt-get install")[2].split())


@pytest.mark.parametrize("mark", ["", "import pytest\n@pytest.mark.slow\n"], ids=["quick", "slow"])
def test_a_failure_stays_a_failure_and_still_has_the_advice(tmp_path, mark):
    first = SKIPS.format("strace") + mark + "def test_bad(): assert 0"
    done = make_test(tmp_path, first, "def test_good(): pass")
    assert done.returncode != 0 and "1 failed" in done.stdout
    assert "apt-get install" in done.stdout.splitlines()[-1]


def test_in_ci_a_missing_tool_is_a_failure(monkeypatch):
    monkeypatch.setenv("PACKMULE_REQUIRE_TOOLS", "1")
    monkeypatch.setattr(tools, "find", lambda _: None)
    with pytest.raises(BaseException, match="from the package dosfstools") as raised:
        need("mkfs.vfat")
    assert raised.type is pytest.fail.Exception
