"""The devices to which the collector sends files and settings."""

import contextlib
import os
from collections.abc import Collection

from agent.base.errors import PackmuleError
from agent.base.values import suggest
from agent.engine import lifecycle
from agent.engine.gossip.bulletins import BulletinStore
from agent.engine.gossip.notices import Settlement
from agent.host.state_folder import StateFolder
from agent.members.enrolment import load_revocations
from agent.members.roster import Roster
from agent.protocol.bulletins import HEALTH
from agent.protocol.documents import MAX_RECIPIENTS
from agent.security import addressing
from agent.security.certificates import Member

_UNADDRESSED = "unaddressed"  # the fact that names the recipients whose keys could not be read


class Recipients:
    """The members that the collector knows of. Only the engine's thread may touch it."""

    def __init__(self, settlement: Settlement, board: BulletinStore, roster: Roster) -> None:
        self._settlement, self._board, self._roster = settlement, board, roster
        self._local, self._trust = settlement.local, settlement.trust

    def members(self) -> dict[str, Member]:
        """Return every member that the collector has invited, or has had a report from."""
        reports = (e.document for s, e in self._board.entries.items() if s.topic == HEALTH)
        signers = (self._trust.verifier.member(document.certificate) for document in reports)
        return {member.name: member for member in (*self._roster.members(), *signers)}

    def named(self, names: Collection[str]) -> list[Member]:
        """Return the members with these names, in any letter case, each once.

        They may be revoked, or be gateways.
        """
        members = {name.lower(): member for name, member in self.members().items()}
        for name in names:
            if name.lower() not in members:
                hint = suggest(name.lower(), members) if members else "nobody has been invited"
                raise PackmuleError(f"this fleet has no device named {name[:80]}; {hint[:300]}")
        return [members[name] for name in dict.fromkeys(map(str.lower, names))]

    def find(self, names: Collection[str] | None) -> list[Member]:
        """Return the named devices, or all devices for None. Raises unless each can be sent to."""
        if not self._local.is_collector:
            raise PackmuleError("only the collector can address devices: pick it with --state")
        if names is None:
            members = sorted(self.members().values(), key=lambda member: member.name)
            devices = [m for m in members if not (m.is_gateway or self._trust.shuts_out(m))]
        else:
            devices = self.named(names)
        for device in devices:
            if device.is_gateway or self._trust.shuts_out(device):
                what = "an edge gateway" if device.is_gateway else "revoked"
                raise PackmuleError(f"{device.name} is {what}, so nothing can be sent to it")
        if not devices:
            raise PackmuleError("there is no device to send to: see `packmule invite`")
        if len(devices) > MAX_RECIPIENTS:
            raise PackmuleError(f"name {MAX_RECIPIENTS} devices at most at one time")
        return devices

    def catch_up(self, folder: StateFolder) -> None:
        """Do what a failed read has left undone. Call this before anything is handed out.

        The daemon may have missed a revocation, or the key of the card that was to follow.
        """
        local = self._local
        if not local.is_collector:
            return
        with contextlib.suppress(OSError, PackmuleError):
            entries = {name for name in os.listdir(folder.revoked) if not name.startswith(".")}
            if entries - self._trust.revoked.keys():
                self._trust.revoke(load_revocations(folder, local.identity))
        names = set(local.index.facts.get(_UNADDRESSED, tuple[str, ...]) or ())
        if names and names & self._reachable(self.members()):
            self.readdress()

    def readdress(self) -> None:
        """Address the items for devices anew after a revocation.

        A device's new card then gets what was on its way to the card before it.
        """
        local, members = self._local, self.members()
        shut = {name for name, member in members.items() if self._trust.has_left(member)}
        for item in [item for item in local.items.values() if item.recipients]:
            if item.at_source and not item.ended:
                staying = [name for name in item.recipients if name not in shut]
                known = (members[name] for name in staying if name in members)
                to = {name: item.manifest.to[name] for name in staying}
                if to := to | addressing.address(local.identity, item.id, known):
                    lifecycle.renew(
                        local, item, item.terms, item.deadline, to, self._trust.least_attempt
                    )
                else:
                    local.give_up(item, "cancelled")
            self._settlement.conclude(item)
        if local.is_collector:
            sent = (item for item in local.items.values() if item.at_source and not item.ended)
            lacking = {name for item in sent for name in item.recipients} - self._reachable(members)
            local.index.facts.set(_UNADDRESSED, sorted(lacking)[:MAX_RECIPIENTS] or None)

    def _reachable(self, members: dict[str, Member]) -> set[str]:
        return {name for name, member in members.items() if not self._trust.shuts_out(member)}
