"""What the collector learns of its own members from the fleet, as it must after a restore."""

import logging
import math

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine.gossip.devices import DeviceLog
from agent.engine.local_items import LocalItems
from agent.engine.trust import Trust
from agent.host.state_folder import StateFolder
from agent.members import enrolment, orders
from agent.members.roster import Roster, in_use
from agent.security.certificates import Member

_FACT = "keys in use"
_RETRY_S = 10.0
_MOST_NAMED = 10

log = logging.getLogger(__name__)


class MemberLearner:
    """Keeps the collector's records of members in step with what its fleet says.

    Every key and revocation that the collector hears of gets a record in the state folder, so the
    commands act on it, even while the daemon is stopped. A key that a successor or an order has
    ended is shut out in the step that first meets it. Only the engine's thread may touch it.
    """

    def __init__(
        self,
        local: LocalItems,
        trust: Trust,
        folder: StateFolder,
        roster: Roster,
        devices: DeviceLog,
    ) -> None:
        self._local, self._trust, self._folder = local, trust, folder
        self._roster, self._devices = roster, devices
        self._keys = enrolment.load_fleet_keys(folder, local.identity)
        self._recorded: set[str] = set()  # the fingerprints in the roster, when it was last read
        self._unrecorded: dict[str, tuple[Member, bytes]] = {}  # with certificates, by fingerprint
        self._reviewed: object = None  # the list of revocations as of the last review
        self._retry_at_s = math.inf
        for certificate in devices.certificates().values():  # an older release recorded none
            trust.verifier.member(certificate)

    def catch_up(self) -> bool:
        """Act on what this step has brought, and say whether a name has passed to another key."""
        verifier, is_due = self._trust.verifier, self._reviewed is not self._trust.revoked
        while verifier.newly_read:
            member = verifier.member(certificate := verifier.newly_read.popleft())
            if not (member.is_collector or member.fingerprint in self._recorded):
                self._unrecorded[member.fingerprint], is_due = (member, certificate), True
        if not (is_due or self._local.clock.running_s() >= self._retry_at_s):
            return False
        problem, self._retry_at_s = None, math.inf
        met = [member for member, _ in self._unrecorded.values()]
        # Shutting out is tried by itself, since it must not wait for room on the disk.
        for action in (self._record_keys, lambda: self._shut_out(met), self._record_revocations):
            try:
                action()
            except PackmuleError as error:
                problem = error.problem("disk", "until that is mended, commands see older records")
                self._retry_at_s = self._local.clock.running_s() + _RETRY_S
        self._local.problems.note("records of members", problem)
        self._reviewed = self._trust.revoked
        shared = [keys for keys in self._roster.keys().values() if len(keys) > 1]
        self._note_clashes(shared)
        return self._note_successors(shared)

    def _record_keys(self) -> None:
        self._recorded = {key.fingerprint for keys in self._roster.keys().values() for key in keys}
        for fingerprint, (member, certificate) in list(self._unrecorded.items()):
            if fingerprint not in self._recorded:
                enrolment.record_learned(self._folder, member, certificate)
                log.info("learned of a key of %s from the fleet", member.name)
                self._recorded.add(fingerprint)
            del self._unrecorded[fingerprint]

    def _shut_out(self, met: list[Member]) -> None:
        known, revoked, due = self._roster.keys(), self._trust.revoked, []
        for member in met:
            known.setdefault(member.name.lower(), []).append(member)
        for name, keys in known.items():
            due += orders.due(keys, orders.load(self._folder, name), revoked)
        self._trust.revoke(enrolment.sign_revocations(self._keys, due, revoked))

    def _record_revocations(self) -> None:
        if self._trust.revoked:
            enrolment.record_revocations(self._folder, self._trust.revoked)

    def _note_successors(self, shared: list[list[Member]]) -> bool:
        """Note which key is in use under each of these names, and say whether that has changed."""
        local, trust, reported = self._local, self._trust, self._devices.certificates()
        before = local.index.facts.get(_FACT, dict[str, str]) or {}
        in_force = (in_use(keys, trust.revoked) for keys in shared)
        new = [key for key in in_force if before.get(key.name) != key.fingerprint]
        for key in new:
            # A new card has not been heard just because the card before it was.
            if key.name not in reported or trust.verifier.member(reported[key.name]) != key:
                self._devices.forget(key.name)
                local.statistics.forget(key.name)
        if new:
            local.index.facts.set(_FACT, before | {key.name: key.fingerprint for key in new})
        return bool(new)

    def _note_clashes(self, shared: list[list[Member]]) -> None:
        live = ([key for key in keys if not self._trust.shuts_out(key)] for keys in shared)
        problem = None
        if names := sorted(keys[0].name for keys in live if len(keys) > 1):
            problem = Problem(
                "twin",
                f"more than one key has been given the name {', '.join(names[:_MOST_NAMED])}",
                "run `packmule invite NAME --replace` for the device that is to keep it, and "
                "invite any other under a new name",
            )
        self._local.problems.note("names", problem)
