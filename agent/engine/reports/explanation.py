"""What `explain` shows: who was given what of an item, and why."""

from agent.base.report_types import Account, HandoverReport
from agent.engine.local_items import LocalItems
from agent.routing.base import Handover
from agent.storage.item import Item


def account(local: LocalItems, item: Item) -> Account:
    layout = item.layout

    def shown(sealed_bytes: int) -> int:
        """Convert to the content's bytes at the source. A relay knows only the sealed size."""
        plain_bytes = (
            min(sealed_bytes, layout.size_bytes) * item.file.size_bytes // layout.size_bytes
        )
        return plain_bytes if item.at_source else sealed_bytes

    def row(handover: Handover) -> HandoverReport:
        return {
            "peer": handover.peer,
            "bytes": shown(handover.size_bytes),
            "remaining_s": round(handover.remaining_s, 1),
            "reason": handover.why.reason,
            "chance": handover.why.chance,
            "gain": handover.why.gain,
            "price": handover.why.price,
        }

    return {
        "policy": None if local.is_gateway else local.policy.name,
        "held_bytes": item.held_bytes // (item.files if item.own.packed_in else 1),
        "taken_from": dict(item.routing.givers),
        "budget_bytes": round(item.terms.most_copies * item.file.size_bytes),
        "spent_bytes": item.routing.paid * item.file.size_bytes // layout.pieces,
        "handovers": [row(handover) for handover in item.routing.handovers],
        "passed_over": [row(handover) for handover in item.routing.passed_over.values()],
    }
