"""Verdicts follow from the findings, which are made up here."""

import random

import numpy as np
import pytest

from agent.model.hop import Hop
from agent.studies import claims, experiments, reproduction
from agent.studies.comparison import compare
from agent.studies.experiments import BASE, CONTOUR_SETTINGS, DEADLINE, SIZE, Findings
from tests.simulation.studies import random_contacts, random_demands, study

NODES = 40


def findings(share):
    """`share` of items is offloaded, give or take, by a setting and a node's uplink."""
    chance = random.Random(1)
    uplinks = [Hop(chance.uniform(0.001, 0.01), 3.5, chance.uniform(2, 3)) for _ in range(NODES)]
    grid, noise = np.linspace(0, 1, 25).reshape(5, 5), np.random.default_rng(1)
    offloaded = {
        setting: np.array([grid < share(setting, u) + noise.normal(0, 0.02) for u in uplinks]) * 1.0
        for setting in CONTOUR_SETTINGS
    }
    point = SIZE, DEADLINE
    curves = {point: np.array([0.05, 0.05, 0.05, 0.7, 0.7, 0.7])}
    return Findings(experiments.QUICK, curves, {point: np.array([0.5, 0.8])}, offloaded, uplinks)


def verdict(words, found, comparisons=()):
    (claim,) = [each for each in claims.judge(found, comparisons) if words in each.claim]
    return claim.verdict


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("meet the gateway less often", lambda _, uplink: 1 - 100 * uplink.rate_per_s),
        ("gateway contacts are shorter", lambda _, uplink: 3 - uplink.beta_bytes),
        ("α", lambda setting, _: setting.alphas == BASE.alphas),
        ("degree", lambda setting, _: setting.degree == BASE.degree),
        ("λ′", lambda setting, _: setting.gateway_rates == BASE.gateway_rates),
    ],
)
def test_a_trend_may_hold_be_reversed_or_be_absent(words, cause):
    verdicts = [
        verdict(words, findings(lambda *case, slope=slope: 0.5 + slope * cause(*case)))
        for slope in (0.3, -0.3, 0)
    ]
    assert verdicts == [claims.YES, claims.REVERSED, claims.NO_EFFECT]


def test_levels_are_judged_too():
    assert verdict("Most", findings(lambda *_: 2)) == claims.YES
    assert verdict("Most", few := findings(lambda *_: 0.3)) == claims.NO
    assert verdict("20% to 70%", few) == claims.PARTLY
    assert verdict("optimum", few) == claims.NO


@pytest.mark.slow
def test_the_page_has_every_verdict_and_says_how_the_replay_departs(tmp_path):
    case = study(random_contacts(4), random_demands(4, count=10), isolated=True)
    results = compare(case, reproduction.POLICIES, 1, lambda _: None)
    found, comparisons = findings(lambda *_: 0.5), [("drawn", case, results)]
    offloaded = sum(fate.relay_bytes > 0 for fate in results[1].fates)
    (claim,) = [c for c in claims.judge(found, comparisons) if "Heuristic offloads" in c.claim]
    assert f"{offloaded} of 10" in claim.measured
    reproduction.build(found, comparisons, 1).write(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "HOLDS?" in text
    assert "departs from the paper" in text
