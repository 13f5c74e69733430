"""What came of one exchange with a carrier, as it stands in JSON."""

from typing import TypedDict


class VisitSummary(TypedDict):
    carrier: str
    taken_items: int
    taken_bytes: int
    delivered_items: int  # into this node's inbox, now or before
    delivered: list[str]  # the first few, by where in the inbox they were put
    receipts: int  # and other notices that were news here
    declined: dict[str, int]  # items that were not taken or not delivered, by the reason
    left_items: int
    left_bytes: int
    unsent_bytes: int  # for which there was no room
    cleared_bytes: int
    skipped: dict[str, int]  # parts and files, by the reason
    problem: str | None  # why nothing more could be left on it


def begin(carrier: str) -> VisitSummary:
    return {
        "carrier": carrier,
        "taken_items": 0,
        "taken_bytes": 0,
        "delivered_items": 0,
        "delivered": [],
        "receipts": 0,
        "declined": {},
        "left_items": 0,
        "left_bytes": 0,
        "unsent_bytes": 0,
        "cleared_bytes": 0,
        "skipped": {},
        "problem": None,
    }
