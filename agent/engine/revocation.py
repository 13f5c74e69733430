"""Shutting revoked nodes out: learning of them, and letting go of what they left behind."""

import logging
from collections.abc import Mapping

from agent.engine import lifecycle
from agent.engine.node import Node
from agent.protocol.framing import ProtocolError
from agent.security.signatures import revocation_is_authentic

log = logging.getLogger(__name__)


def learn(node: Node, revocations: Mapping[str, bytes]) -> None:
    """Signatures by name. The engine then ends any contact with these, and tells all others."""
    new = {name: signature for name, signature in revocations.items() if name not in node.revoked}
    for name, signature in new.items():
        if not revocation_is_authentic(node.identity.authority, name, signature):
            node.count_dropped("forged revocation", 1)
            raise ProtocolError(f"the revocation of {name} is not the fleet's")
    if not new:
        return
    node.revoked = node.revoked | new  # a new object, since the event loop reads it
    node.store.set_fact("revoked", node.revoked)
    node.news.revoked |= new
    log.warning("revoked from the fleet: %s", ", ".join(new))
    for name in new:
        node.store.notices.forget_signer(name)
    for item in list(node.store.items.values()):
        # What is said to have arrived may be on a stolen edge, which this node never met.
        at_risk = item.arrived or not new.keys().isdisjoint(item.takers)
        if item.source in new and not node.owns(item):
            node.discard(item, "revoked")
        elif node.owns(item) and not item.ended and item.deadline > node.clock.now() and at_risk:
            lifecycle.renew(node, item, item.terms, item.deadline)
