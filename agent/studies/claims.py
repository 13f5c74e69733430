"""The paper's claims (section VII), each with what we measure and a verdict by a stated rule."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agent.model.waiting import Floats
from agent.simulation.study import Study
from agent.studies.comparison import Result
from agent.studies.experiments import BASE, DEADLINE, SIZE, Findings

YES, PARTLY, NO = "Yes", "Partly", "No"
REVERSED, NO_EFFECT = "No, the reverse", "No effect is seen"

_NEAR = 0.1  # the tolerance for a share that is read off one of the paper's plots
_CLOSE = 0.05  # two probabilities that differ by no more than this are close
_ALMOST_TWICE = 1.75
_MOST_NODES = 0.8
_Z = 1.96

RULES = (
    f"A share holds within {100 * _NEAR:g} points, two probabilities are close within {_CLOSE}, "
    f"and almost 2× is {_ALMOST_TWICE}× or more. A trend holds if its 95% interval, over nodes, "
    "lies on the paper's side of zero."
)

Comparisons = Sequence[tuple[str, Study, list[Result]]]


class Claim(NamedTuple):
    claim: str
    measured: str
    verdict: str


class _Rise(NamedTuple):
    """A rise in the share of items offloaded, with its 95% margin."""

    share: float
    margin: float

    def __str__(self) -> str:
        return f"{100 * self.share:+.1f} ± {100 * self.margin:.1f} points"

    @property
    def verdict(self) -> str:
        if abs(self.share) <= self.margin:
            return NO_EFFECT
        return YES if self.share > 0 else REVERSED


def judge(findings: Findings, comparisons: Comparisons) -> list[Claim]:
    """Judge every claim. Scripts may go by position, so those on offloading stay last."""
    return [
        *_on_probability(findings),
        *(_on_delivery(name, results) for name, _, results in comparisons),
        *(_on_share_offloaded(name, results) for name, _, results in comparisons),
        _on_most(findings),
        *_on_contact_pattern(findings),
        *_on_settings(findings),
    ]


def _verdict(*parts: bool) -> str:
    return YES if all(parts) else PARTLY if any(parts) else NO


def _on_probability(findings: Findings) -> Iterator[Claim]:
    alone, _, _, together, _, _ = findings.curves[SIZE, DEADLINE]
    yield Claim(
        f"Cooperation raises delivery from 20% to 70% at S = {SIZE:g}, T = {DEADLINE:g}",
        f"From {alone:.0%} to {together:.0%}",
        _verdict(abs(alone - 0.2) <= _NEAR, abs(together - 0.7) <= _NEAR),
    )
    curves = np.array(list(findings.curves.values()))
    errors = np.abs(curves[:, [1, 4, 2, 5]] - curves[:, [0, 3, 0, 3]]).max(axis=0)
    exact, approximated = errors[:2].max(), errors[2:].max()
    yield Claim(
        "The estimate is close to simulation",
        f"Off by at most {exact:.3f}; with the paper's approximations, {approximated:.3f}",
        _verdict(exact <= _CLOSE, approximated <= _CLOSE),
    )
    gaps = np.array([best - heuristic for heuristic, best in findings.against_optimal.values()])
    yield Claim(
        "The heuristic is close to the optimum",
        f"Below it by {gaps.mean():.3f} on average, and at most {gaps.max():.3f}",
        _verdict(gaps.mean() <= _CLOSE, gaps.max() <= _CLOSE),
    )


def _on_delivery(name: str, results: list[Result]) -> Claim:
    counts = {result.policy: result.delivered for result in results}
    direct = counts.pop("individual")
    ratios = {policy: f" ({n / direct:.2f}×)" if direct else "" for policy, n in counts.items()}
    measured = (f"{policy} {count}{ratios[policy]}" for policy, count in counts.items())
    ours = counts["heuristic"], counts["distributed"]
    simple = counts["spread"], counts["maxrate"]
    return Claim(
        "On real traces, Heuristic delivers about 2× Individual and Distributed almost 2×, "
        "both above Spread and MaxRate",
        f"On {name}: individual {direct}, {', '.join(measured)}",
        _verdict(*(n >= max(_ALMOST_TWICE * direct, 1) for n in ours), min(ours) > max(simple)),
    )


def _on_share_offloaded(name: str, results: list[Result]) -> Claim:
    fates = next(result.fates for result in results if result.policy == "heuristic")
    count = sum(fate.relay_bytes > 0 for fate in fates)
    return Claim(
        "On real traces, Heuristic offloads about 40% of items, or more",
        f"On {name}: a relay got part of {count} of {len(fates)} ({count / len(fates):.0%})",
        _verdict(count / len(fates) >= 0.4 - _NEAR),
    )


def _on_most(findings: Findings) -> Claim:
    offloaded = findings.offloaded[BASE]
    area = (offloaded.mean(axis=0) >= _MOST_NODES).mean()
    return Claim(
        f"Most sizes and deadlines are offloaded by {_MOST_NODES:.0%} of nodes or more",
        f"{area:.0%} of the grid's points are; {offloaded.mean():.0%} of all items are offloaded",
        _verdict(area > 0.5),
    )


def _on_contact_pattern(findings: Findings) -> Iterator[Claim]:
    """Judge the claims on the gap between gateway contacts, and on their length.

    Both are fitted at once, since the gap's large effect would hide or mimic the length's.
    """
    shares = findings.offloaded[BASE].mean(axis=(1, 2))
    rarity, brevity = np.log(findings.gaps), -findings.volumes
    terms = np.column_stack([rarity / np.ptp(rarity), brevity / np.ptp(brevity), shares**0])
    slopes = np.linalg.lstsq(terms, shares, rcond=None)[0]
    variance = ((shares - terms @ slopes) ** 2).sum() / (len(shares) - len(slopes))
    margins = _Z * np.sqrt(variance * np.diag(np.linalg.inv(terms.T @ terms)))
    by_gap, by_length, _ = map(_Rise, slopes, margins)
    yield Claim(
        "Nodes that meet the gateway less often offload more",
        f"{by_gap} from the shortest gap to the longest, at one contact length",
        by_gap.verdict,
    )
    yield Claim(
        "Nodes whose gateway contacts are shorter offload more",
        f"{by_length} from the longest contacts to the shortest, at one gap",
        by_length.verdict,
    )


def _on_settings(findings: Findings) -> Iterator[Claim]:
    """Judge each claim on a parameter by pairs of settings that differ in it alone."""
    for claim, fields in (
        ("With more gateway contacts, λ′ = [0.01, 0.1], less is offloaded", ("gateway_rates",)),
        ("With α = [3, 4] in place of [6, 10], less is offloaded", ("alphas",)),
        ("With a mean degree of 5 in place of 10, less is offloaded", ("degree", "max_degree")),
    ):
        usual = {field: getattr(BASE, field) for field in fields}
        changed = [each for each in findings.offloaded if each._replace(**usual) != each]
        nodes = min(map(len, findings.offloaded.values()))
        before, after = (
            _by_node([findings.offloaded[setting][:nodes] for setting in settings])
            for settings in ([each._replace(**usual) for each in changed], changed)
        )
        falls = before - after
        margin = _Z * falls.std(ddof=1) / math.sqrt(nodes)
        yield Claim(
            claim,
            f"From {before.mean():.1%} to {after.mean():.1%}: {_Rise(-falls.mean(), margin)}",
            _Rise(falls.mean(), margin).verdict,
        )


def _by_node(offloaded: list[Floats]) -> Floats:
    shares: Floats = np.mean(offloaded, axis=(0, 2, 3))
    return shares
