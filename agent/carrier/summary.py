"""What came of one exchange with a carrier, as it stands in JSON."""

from typing import TypedDict


class VisitSummary(TypedDict):
    carrier: str
    taken_items: int
    taken_bytes: int
    delivered_items: int  # how many are in this node's inbox, whether they came now or before
    delivered: list[str]  # the first few, by where in the inbox they were put
    new_items: int  # how many files this exchange put in the inbox; a growing file counts once
    new: list[str]  # the first thousand of those
    packs: int  # how many of this fleet's were read
    incomplete_packs: int
    from_gateway: bool | None  # whether the last of them was made at a gateway, if it says
    receipts: int  # how many receipts and other notices were news to this node
    declined: dict[str, int]  # items that were not taken or not delivered, by the reason
    left_items: int
    left_bytes: int
    unsent_bytes: int  # the bytes that were due, but found no room
    cleared_bytes: int
    skipped: dict[str, int]  # how many parts and files were skipped, by the reason
    problem: str | None  # why nothing more could be left on the carrier


def begin(carrier: str) -> VisitSummary:
    return {
        "carrier": carrier,
        "taken_items": 0,
        "taken_bytes": 0,
        "delivered_items": 0,
        "delivered": [],
        "new_items": 0,
        "new": [],
        "packs": 0,
        "incomplete_packs": 0,
        "from_gateway": None,
        "receipts": 0,
        "declined": {},
        "left_items": 0,
        "left_bytes": 0,
        "unsent_bytes": 0,
        "cleared_bytes": 0,
        "skipped": {},
        "problem": None,
    }
