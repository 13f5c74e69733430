"""Why items are late, as far as their node can tell. They all go on by themselves."""

from collections.abc import Iterator

from agent.base.report_types import ItemReport, PeerReport, StatusReport
from agent.base.units import format_duration
from agent.setup.doctor.findings import WARNING, Finding

_HELD_UP = "held up by a problem", "see the other findings, or `packmule status`"
_IN_PART = (
    "the collector still lacks pieces",
    "they follow unless the source has given up: check that it runs, and that relays pass it",
)
_NO_RELAYS = (
    "no relay may be used, under the policy `individual` or a redundancy of 0",
    "bring this device within reach of a gateway",
)
_NO_RECEIPT = (
    "pieces have left, but no receipt has come back",
    "sending goes on by itself: look in the inbox, and check that the gateway runs and that relays "
    "travel between it and this device",
)
_NO_PEER = (
    "no peer has been met since the deadline",
    "sending goes on by itself: bring a relay or a gateway within reach",
)
_NO_TAKER = (
    "the peers met since the deadline have taken nothing",
    "sending goes on by itself: check that they have room and a way to a gateway, and see "
    "`packmule explain`",
)


def findings(status: StatusReport, peers: list[PeerReport]) -> Iterator[Finding]:
    """Yield one finding for each cause of lateness, however many items it affects."""
    alone_s = min((peer["last_heard_s"] for peer in peers), default=float("inf"))
    groups: dict[tuple[str, str], list[ItemReport]] = {}
    for item in status["items"]:
        if item["state"] == "late":
            groups.setdefault(_why(status, item, alone_s), []).append(item)
    for (cause, cure), items in groups.items():
        worst = max(items, key=_late_s)
        name, by = worst["name"] or worst["id"][:8], format_duration(_late_s(worst))
        late = f"{len(items):,} items are late, {name}" if items[1:] else f"{name} is late"
        yield Finding(WARNING, f"{late} by {by}: {cause}", cure)


def _why(status: StatusReport, item: ItemReport, alone_s: float) -> tuple[str, str]:
    if item["problem"]:
        return _HELD_UP
    if status["role"] == "gateway":
        return _IN_PART
    if item["redundancy"] == 0 or status["policy"] == "individual":
        return _NO_RELAYS
    if item["handed_to"] or item["arrived_bytes"] or item.get("renewals"):
        return _NO_RECEIPT
    return _NO_PEER if alone_s > _late_s(item) else _NO_TAKER


def _late_s(item: ItemReport) -> float:
    return abs(item["remaining_s"] or 0.0)
