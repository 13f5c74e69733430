"""What a peer's answers do to the giver's own pieces and books."""

from agent.engine.node import Node
from agent.protocol.messages import Answer, Refusal
from agent.protocol.pieces import PieceSet
from agent.routing.base import Decision
from agent.security.certificates import Member
from agent.storage.item import Item


def hand_over(
    node: Node,
    item: Item,
    peer: Member,
    decision: Decision,
    taken: PieceSet,
    arrived: PieceSet,
    current: bool,
) -> None:
    """`current` says that the item has not been renewed since the offer."""
    node.hear_of_arrival(item, arrived | taken if peer.is_gateway else arrived)
    if not taken:
        return
    item.note_handover(peer.name, taken, decision, item.deadline - node.clock.now())
    item.passed_over.pop(peer.name, None)
    if node.owns(item):
        item.active_at = node.clock.now()
    if not node.owns(item) and not decision.max_splits:
        node.store.release(item, taken)
    if current and not peer.is_gateway:
        item.handed |= taken & item.supply
    node.store.note(item)


def heed_gateway(node: Node, item: Item, peer: Member, answer: Answer) -> None:
    # The collector's word replaces all hearsay. An edge may be cut off, and know less.
    if peer.is_collector and item.arrived - answer.arrived:
        item.arrived &= answer.arrived
        node.store.note(item)
    if node.identity.is_edge:
        lasting = "" if answer.refusal in Refusal.PASSING else answer.refusal
        if lasting != item.declined:
            item.declined = lasting
            node.store.note(item)
    if node.identity.is_edge or node.owns(item):
        declined = answer.refusal not in ("", Refusal.SETTLED)
        item.problem = f"the gateway declined it: {answer.refusal}" if declined else ""
