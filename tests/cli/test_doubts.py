"""Values that are valid, but seldom what was meant."""

import pytest

from agent.cli import options
from agent.config import config_file
from agent.config.doubts import doubt
from agent.host.state_folder import StateFolder
from agent.setup.doctor import checks
from agent.setup.doctor.findings import WARNING, CheckContext
from tests.daemons import packmule


@pytest.mark.parametrize(
    ("key", "written", "means", "cure"),
    [
        ("deadline", "30", "30 seconds", "30h or 30d"),
        ("deadline", " 1.5 ", "1.5 seconds", "1.5h"),
        ("deadline", "1M", "1 minute", "30d"),
        ("Deadline", "6 M", "6 minutes", "180d"),
        ("relay-quota", "500", "500 bytes", "500MB"),
        ("link_rate", "10", "10 bits a second", "10Mbit"),
    ],
)
def test_an_implausible_value_is_told_with_its_meaning(key, written, means, cure):
    problem = doubt(key, written)
    assert problem.cause.endswith(f"means {means}") and cure in problem.cure


@pytest.mark.parametrize("written", ["30s", "1m", "45M", "1H5M", "1MIN", "3600", "0", "", "x", "M"])
def test_a_plain_or_invalid_deadline_is_not_doubted(written):
    assert doubt("deadline", written) is None


def test_other_plain_settings_are_not_doubted():
    plain = {"timeout": "30", "quota": "1M", "relay_quota": "0", "min_free": "50000000"}
    assert [key for key, written in plain.items() if doubt(key, written)] == []


def test_the_option_keeps_its_meaning_and_warns_aside(capsys):
    assert [options.deadline_s(text) for text in ("30", "1M", "6h", None)] == [30, 60, 21600, None]
    said = capsys.readouterr()
    assert said.out == ""
    assert [line.split(";")[0] for line in said.err.splitlines()] == [
        "Warning: deadline 30 means 30 seconds",
        "Warning: deadline 1M means 1 minute",
    ]


def test_the_file_keeps_its_meaning_and_has_problems(tmp_path):
    file = tmp_path / "config.toml"
    assert config_file.doubts(file) == []
    file.write_text('Deadline = 30\ntimeout = 30\npeers = ["x"]\n')
    assert config_file.load(file, required=True).deadline_s == 30
    (problem,) = config_file.doubts(file)
    assert problem[:2] == ("setting", "config.toml: deadline 30 means 30 seconds")


def test_doctor_warns_of_the_file(tmp_path):
    (folder := StateFolder(tmp_path)).config.write_text("deadline = 30")
    ((level, finding, cure),) = checks._configuration(CheckContext(folder))
    assert (level, finding) == (WARNING, "config.toml: deadline 30 means 30 seconds")
    assert "30d" in cure


def test_the_daemon_logs_it_and_send_warns(daemons):
    device = daemons.device("sensor")
    device.folder.config.write_text('deadline = "1M"\n')
    sent = packmule("send", "-", "--deadline", "30", *device.start().state, input="x")
    assert sent.returncode == 0 and "means 30 seconds" in sent.stderr
    assert "WARNING config.toml: deadline 1M means 1 minute" in device.log


def test_configure_warns(daemons):
    daemons.device("sensor")
    done = packmule("configure", "sensor", "deadline=1M", *daemons.gateway.start().state)
    assert done.returncode == 0 and "deadline 1M means 1 minute" in done.stderr
