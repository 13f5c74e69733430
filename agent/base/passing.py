"""What a person who carries a node is told, in the same words by `status` and by its page."""

import math
from collections.abc import Iterator

from agent.base.report_types import Aboard, ContactReport
from agent.base.units import format_duration, format_size


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def verdict(contact: ContactReport, leaver: str = "you") -> str:
    if contact["done"]:
        return f"done, {leaver} can leave"
    amounts = _amounts(giving=contact["giving_bytes"], taking=contact["taking_bytes"])
    if not amounts:
        return "stay: checking what is left to move"
    left_s = contact["left_s"]
    time = (
        f", about {format_duration(math.ceil(left_s)).replace('.0s', 's')} left" if left_s else ""
    )
    return f"stay: {amounts}{time}"


def details(contact: ContactReport) -> Iterator[str]:
    for each in () if contact["done"] else contact["moving"]:
        what = each["name"] or f"a sealed item from {each['sender']}"
        yield f"{'giving' if each['giving'] else 'taking'} {what}"
    if moved := _amounts(gave=contact["given_bytes"], took=contact["taken_bytes"]):
        yield moved
    if contact["full"]:
        yield f"this node was full, so some stays on {contact['peer']}"
    if contact["peer_full"]:
        yield f"{contact['peer']} was full, so some stays here"


def load(aboard: list[Aboard]) -> str:
    size_bytes, items = (sum(each["bytes"] for each in aboard), sum(a["items"] for a in aboard))
    return f"{format_size(size_bytes)} of {count(items, 'item')}"


def _amounts(**sizes_bytes: int) -> str:
    return " and ".join(f"{verb} {format_size(n)}" for verb, n in sizes_bytes.items() if n)
