"""Which nodes a node believes: the fleet's members, but for those that are revoked."""

import hashlib
import logging
from collections.abc import Mapping

from agent.base.problems import Problem
from agent.engine import lifecycle
from agent.engine.local_items import LocalItems
from agent.protocol.framing import ProtocolError
from agent.security import revocations
from agent.security.certificates import Member
from agent.security.signatures import Verifier, revocation_is_authentic
from agent.storage.item import Item

_ATTEMPTS_PER_ENTRY = 64  # this leaves room for the retries between two revocations
_SHUT_OUT = Problem(
    "identity",
    "this node's key is revoked",
    "save its queue with a stick (after a plain `revoke`, first run it again with --keep-files), "
    "then stop the daemon, move its folder aside, and join with a new invite",
)

log = logging.getLogger(__name__)


class Trust:
    """A node's list of revocations, beside the verifier that checks members' signatures.

    A revocation is added only if the fleet's authority has signed it. Only the engine's thread may
    change the list. `revoked` is replaced and never changed in place, so the event loop may read it
    too.
    """

    def __init__(self, local: LocalItems, verifier: Verifier) -> None:
        self._local = local
        self.verifier = verifier
        self.load()

    def load(self) -> None:
        self.revoked = self._local.index.facts.get("revoked", dict[str, bytes]) or {}
        self._note_if_shut_out()

    def save(self) -> None:
        self._local.index.facts.set("revoked", self.revoked)

    @property
    def digest(self) -> bytes:
        names = " ".join(sorted(self.revoked))
        return hashlib.sha256(names.encode()).digest()[:16] if names else b""

    def shuts_out(self, member: Member) -> bool:
        return bool(self.revoked) and revocations.shuts_out(self.revoked, member)

    def has_left(self, member: Member) -> bool:
        """Whether the member is shut out and has no successor, not even an unheard one."""
        is_replaced = revocations.is_replaced(self.revoked, member)
        return member.name in self.revoked or (self.shuts_out(member) and not is_replaced)

    @property
    def least_attempt(self) -> int:
        """The lowest attempt under which the collector may address an item anew.

        It rises with the revocations, and each replacement adds one. So once a restored collector
        has learned them again, its attempts outrank the forgotten ones for earlier cards.
        """
        return _ATTEMPTS_PER_ENTRY * len(self.revoked)

    def discards(self, source: Member) -> bool:
        return bool(self.revoked) and revocations.discards(self.revoked, source)

    def is_orphan(self, item: Item) -> bool:
        """Say whether an item lacks pieces that its source, being shut out, will not send."""
        if item.at_source or item.is_whole:
            return False
        return self.shuts_out(self.verifier.member(item.signed.certificate))

    def awaited(self, item: Item) -> bool:
        """Say whether a recipient that is still a member lacks the item."""
        return any(item.awaits(name) and name not in self.revoked for name in item.recipients)

    @property
    def names(self) -> list[str]:
        return sorted(filter(revocations.is_name, self.revoked))

    def revoke(self, signatures: Mapping[str, bytes]) -> None:
        """Check and apply revocations, given as a signature for each entry.

        The engine then ends any contact with the revoked members, and tells all other peers. Raises
        ProtocolError if a signature is forged.
        """
        local = self._local
        new = {name: each for name, each in signatures.items() if name not in self.revoked}
        for name, signature in new.items():
            if not revocation_is_authentic(local.identity.authority, name, signature):
                local.tallies.count_dropped("forged revocation")
                raise ProtocolError(f"the revocation of {name} is not the fleet's")
        if not new:
            return
        self.revoked = self.revoked | new  # make a new object, since the event loop reads it
        self.save()
        self._note_if_shut_out()
        local.news.revoked |= new
        log.warning("revoked from the fleet: %s", ", ".join(new))
        for name in new:
            local.index.notices.forget_signer(name)
        replaced = local.index.notices.forget_confirmations(
            lambda certificate: self.shuts_out(self.verifier.member(certificate))
        )
        for item in list(local.items.values()):
            if not replaced.isdisjoint(item.confirmed):
                item.confirmed = {n: item.confirmed[n] for n in item.confirmed if n not in replaced}
                local.store.save(item)
            # What is said to have arrived may be on a stolen edge, which this node never met.
            at_risk = item.pieces.arrived or not new.keys().isdisjoint(item.routing.takers)
            if not item.at_source and self.discards(self.verifier.member(item.signed.certificate)):
                local.discard(item, "revoked")
            elif item.at_source and not (item.ended or item.recipients) and at_risk:
                lifecycle.renew(local, item, item.terms, item.deadline)

    def _note_if_shut_out(self) -> None:
        is_out = self.shuts_out(self._local.identity.member)
        self._local.problems.note("revocation", _SHUT_OUT if is_out else None)
