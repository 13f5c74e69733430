import re
import statistics
from pathlib import Path

import pytest

from agent.base.errors import PackmuleError
from agent.emulation.scenario import load

NODES = """
[[node]]
name = "depot"
gateway = true
[[node]]
name = "bus"
"""
LINK = '[[link]]\nbetween = ["bus", "depot"]\n'
SEND = '[[send]]\nfrom = "bus"\ndeadline = "100s"\n'


def scenario(tmp_path, rest, top="duration = 100\n"):
    (tmp_path / "s.toml").write_text(top + NODES + rest)
    return load(tmp_path / "s.toml")


def test_the_example_loads():
    loaded = load(Path(__file__).parents[2] / "examples/valley.toml")
    assert (loaded.gateway, len(loaded.links), len(loaded.sends)) == ("depot", 5, 2)


def test_a_timetable_is_sorted_joined_and_cut(tmp_path):
    loaded = scenario(tmp_path, LINK + 'contacts = [[90, "3m"], [10, 20], [15, 30]]')
    assert [window[:2] for window in loaded.links[0].windows] == [(10, 30), (90, 100)]


def test_a_timetable_repeats_into_the_warm_up(tmp_path):
    loaded = scenario(tmp_path, LINK + "contacts = [[5, 10]]\nevery = 40", "duration=90\nwarmup=50")
    assert [window[:2] for window in loaded.links[0].windows] == [
        (-35, -30),
        (5, 10),
        (45, 50),
        (85, 90),
    ]


def test_statistics_give_seeded_contacts_of_that_kind(tmp_path):
    link = LINK + "mean_gap = 100\nmin_duration = 10\nalpha = 3"
    first, again, other = (
        scenario(tmp_path, link, f"duration = 200000\nseed = {seed}").links[0].windows
        for seed in (1, 1, 2)
    )
    assert first == again != other
    durations = [end - start for start, end, _ in first]
    assert statistics.mean(durations) == pytest.approx(15, rel=0.05)
    assert len(first) == pytest.approx(200_000 / 115, rel=0.06)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('[[node]]\nname = "Bus"', "node 3: there is already a node named Bus"),
        ('[[node]]\nname = "g2"\ngateway = true', "exactly one"),
        ('[[node]]\nname = "van"\nquota = "lots"', "node 3: quota: 'lots' is not a size"),
        ('[[link]]\nbetween = ["bus", "depto"]', "no node 'depto'; did you mean 'depot'?"),
        ('[[link]]\nbetween = ["bus", "bus"]', "two different nodes"),
        (LINK, "give either contacts"),
        (LINK + "contacts = [[20, 10]]", "a start and a later end"),
        (LINK + "contact = [[1, 2]]", "link 1: unknown key 'contact'; did you mean 'contacts'?"),
        ((LINK + "contacts = [[1, 2]]\n") * 2, "already have a link"),
        (LINK + 'contacts = [[0, "1ms"]]\nevery = "2ms"', "over 20000 contacts"),
        (SEND, "give either file or size"),
        (SEND + 'file = "absent"', "there is no file"),
        (SEND + "size = 1\nat = 100", "comes after the end"),
    ],
)
def test_a_mistake_is_named(tmp_path, rest, message):
    with pytest.raises(PackmuleError, match=re.escape(message)):
        scenario(tmp_path, rest)
