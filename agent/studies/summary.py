"""A comparison in words, rows and JSON, for the terminal and the reports alike."""

from collections.abc import Callable
from typing import Any

from agent.base.units import format_size
from agent.routing.terms import MAX_REDUNDANCY
from agent.simulation.study import Study
from agent.studies import calibration
from agent.studies.comparison import ORACLE, Estimate, Result

HEADINGS = ("POLICY", "DELIVERED", "SHARE", "OF ORACLE", "MEAN DELAY", "RELAY BYTES ÷ SIZE", "EVER")
INTERVALS = (
    "In brackets: 95% confidence intervals over items. Delay is of delivered items only. "
    "EVER adds the late ones that arrive by the end of the trace."
)


def notes(study: Study) -> list[str]:
    rules = study.rules
    rivalry = "each item is alone" if rules.isolated else "items compete for contacts and storage"
    copy = "keeps its copy" if rules.source_copy else "gives up what it hands over"
    storage = format_size(rules.storage_bytes)
    said = [f"Rules: {rivalry}; the source {copy}; a relay holds up to {storage}."]
    if not rules.isolated:
        said.append("Each baseline serves items by deadline or by size, whichever delivers more.")
    return [*study.notes, *said]


def time_unit(results: list[Result]) -> tuple[float, str]:
    longest_s = max((result.delay_s.high for result in results if result.delay_s), default=0)
    return (3600.0, "h") if longest_s > 7200 else (60.0, "min") if longest_s > 180 else (1.0, "s")


def rows(results: list[Result]) -> list[tuple[str, ...]]:
    unit_s, unit = time_unit(results)

    def shown(estimate: Estimate | None, plain: Callable[[float], str], suffix: str = "") -> str:
        if estimate is None:
            return "-"
        value, low, high = map(plain, estimate)
        return f"{value}{suffix} ({low}–{high})"

    def percent(share: float) -> str:
        return f"{100 * share:.0f}"

    return [
        (
            result.policy,
            f"{result.delivered} of {len(result.fates)}",
            shown(result.share, percent, "%"),
            shown(None if result.policy == ORACLE else result.of_oracle, percent, "%"),
            shown(result.delay_s, lambda seconds: f"{seconds / unit_s:.1f}", f" {unit}"),
            shown(
                None if result.policy == ORACLE else result.relay_ratio,
                lambda ratio: f"{ratio:.2f}",
            ),
            str(result.delivered_ever),
        )
        for result in results
    ]


def as_json(study: Study, results: list[Result]) -> dict[str, Any]:
    budget = study.rules.redundancy
    return {
        "gateway": study.gateway,
        "nodes": len(study.trace.degrees),
        "contacts": len(study.trace.contacts),
        "repairs": dict(study.trace.repairs),
        "rate_bits_per_s": study.rules.bytes_per_s * 8,
        "isolated": study.rules.isolated,
        "source_copy": study.rules.source_copy,
        "redundancy": MAX_REDUNDANCY if budget is None else budget,
        "budgeted": budget is not None,
        "seed": study.seed,
        "workload": [
            {"source": source, "time": time_s, "size": size_bytes, "deadline": deadline_s}
            for source, time_s, size_bytes, deadline_s in study.demands
        ],
        "results": [_result_json(result) for result in results],
    }


def _result_json(result: Result) -> dict[str, Any]:
    figures = {
        "delivered_share": result.share,
        "oracle_share": result.of_oracle,
        "delay_s": result.delay_s,
        "relay_ratio": result.relay_ratio,
    }
    return {
        "policy": result.policy,
        "delivered": result.delivered,
        "delivered_ever": result.delivered_ever,
        "order": result.order,
        **{key: estimate and estimate.value for key, estimate in figures.items()},
        "calibration_error": calibration.error(result.fates),
        "intervals": {key: estimate and estimate[1:] for key, estimate in figures.items()},
        "items": [fate._asdict() for fate in result.fates],
    }
