"""When a node signs a new report of its health, and under which serial.

Serials are stored a block ahead, so a report costs no write. A report in this node's name with a
higher serial than it has ever used must be another's. The exception is a node whose card is
read-only, and so stores no serial: it uses round ones, and never takes a round one for another's.
"""

import dataclasses
import math
import secrets
from dataclasses import dataclass

from agent.base.problems import Problem
from agent.engine.gossip.bulletins import BulletinStore, StoredBulletin
from agent.engine.gossip.calendar import Calendar
from agent.engine.local_items import LocalItems
from agent.engine.problem_memory import ProblemMemory
from agent.engine.recording import LENIENCE
from agent.engine.reports.health import compose
from agent.protocol.bulletins import HEALTH, Bulletin, Health
from agent.security import boxes

# With more items than this, the report waits until the first pieces are on their way.
MOST_BEFORE_GREETING = 1000
_FACT = "health"
_BLOCK = 1 << 20
_LEAP = 1 << 36  # a leap in serials that passes all that an earlier life of this node can have used
_PER_CARD = 1 << 48  # a new card counts from above the cards before it, so its reports win
_MOST = 2**62 - 2 * _BLOCK
_ROUND = 1 << 12
_LONGEST_VISIT_S = 86400.0  # a link that stays up counts as a new visit this often
_TWIN_S = 28 * 86400.0
_LOOK_S, _LOOK_SHARE = 1.0, 50  # a look walks every item, so it gets a fiftieth of the time
# Over links that stay up each report goes to every node, so a large fleet makes them less often.
_PULSE_S, _PULSE_S_PER_DEVICE = 900.0, 4.0
_CHANGE_S, _CHANGE_S_PER_DEVICE, _CHANGES_AT_ONCE = 20.0, 1.0, 10
_TWIN = Problem(
    "twin",
    "two devices use this identity, or it was restored from a copy",
    "give each device an invite of its own: they push each other out of every contact",
)


@dataclass(frozen=True)
class _Stored:
    ceiling: int
    twin_at: float | None = None


class HealthReporter:
    """Signs this node's reports of its health. Their serials only ever rise, also over restarts.

    Only the engine's thread may touch it.
    """

    def __init__(
        self, local: LocalItems, board: BulletinStore, memory: ProblemMemory, calendar: Calendar
    ) -> None:
        self._local, self._board, self._problems = local, board, local.problems
        self._memory, self._calendar = memory, calendar
        self._visit_s = local.clock.awake_s()
        stored = local.index.facts.get(_FACT, _Stored)
        self._remembers = stored is not None and not local.index.rebuilt
        self._stored = stored or _Stored(0)
        first = _PER_CARD * len(local.identity.member.follows)
        # The random start makes clones of one device differ.
        self._serial = max(self._stored.ceiling, first) + secrets.randbelow(_BLOCK)
        self._essence: object = None
        self._put_off = self._is_stale = False
        self._stored_settings_serial = board.serial(board.own_settings)
        self._look_at_s = self._allowed_at_s = -math.inf

    def recover(self) -> None:
        """Forget the ceiling after a failed step, since it may not have been committed."""
        self._stored = dataclasses.replace(self._stored, ceiling=0)
        self._is_stale = True  # the fault may be worth telling

    def for_greeting(self) -> None:
        is_due = self._is_stale or self._age_s() >= _LOOK_S
        if is_due and len(self._local.items) <= MOST_BEFORE_GREETING:
            self.refresh()
        else:
            self._note_visit()
            self._put_off |= is_due

    def refresh(self) -> None:
        """Sign a new report, for a peer or a carrier that has come."""
        self._note_visit()
        if not self._local.is_collector:
            self._look(anyway=True)

    def tell_now(self) -> None:
        """Give the peers in contact a new report, since this node is about to stop."""
        self._put_off = True
        self.review()

    def tend(self, in_contact: bool) -> None:
        """Update the twin problem, and review the health if due. Call this about once a second."""
        twin_at = self._stored.twin_at
        is_twin = twin_at is not None and self._local.now() - twin_at < _TWIN_S
        self._problems.note("identity", _TWIN if is_twin else None)
        if not (self._local.index.card.refusal or self._local.store.dirty):
            self._stored_settings_serial = self._board.serial(self._board.own_settings)
        now_s = self._local.clock.running_s()
        if self._put_off or (in_contact and now_s >= max(self._look_at_s, self._allowed_at_s)):
            self.review()

    def review(self) -> None:
        """Tell the peers in contact now, if anything has changed."""
        pulse_s = max(_PULSE_S, _PULSE_S_PER_DEVICE * len(self._board.entries))
        anyway, self._put_off = self._put_off or self._age_s() >= pulse_s, False
        if not self._local.is_collector and self._look(anyway):
            self._local.news.posted.add(self._board.own_health)

    def _note_visit(self) -> None:
        self._calendar.refresh()
        self._visit_s = self._local.clock.awake_s()
        self._local.vitals.save()

    def _age_s(self) -> float:
        entry, clock = self._board.entries.get(self._board.own_health), self._local.clock
        return (clock.now() - entry.made_at) / clock.speed if entry else math.inf

    def _look(self, anyway: bool) -> bool:
        now_s = self._local.clock.running_s
        began_s = now_s()
        settings_serial = self._board.serial(self._board.own_settings)
        if self._local.index.card.refusal:  # a newer change would not outlast a power cut
            settings_serial = self._stored_settings_serial
        self._is_stale = False
        if self._local.clock.awake_s() - self._visit_s > _LONGEST_VISIT_S:
            self._visit_s = self._local.clock.awake_s()
        times = self._visit_s, self._calendar.earliest_date_s
        health = compose(self._local, settings_serial, self._memory.recalled(), *times)
        self._look_at_s = now_s() + _LOOK_SHARE * (now_s() - began_s)
        essence = _essence(self._local, health)
        changed, self._essence = self._essence not in (None, essence), essence
        if changed:
            step_s = max(_CHANGE_S, _CHANGE_S_PER_DEVICE * len(self._board.entries))
            earliest_s = began_s - _CHANGES_AT_ONCE * step_s
            self._allowed_at_s = max(self._allowed_at_s, earliest_s) + step_s
            self._local.news.posted.add(self._board.own_health)
        if changed or anyway:
            self._sign(health)
        return changed or anyway

    def _sign(self, health: Health) -> None:
        if self._local.index.card.refusal:
            self._serial += _ROUND - self._serial % _ROUND
        else:
            self._serial += 1 + secrets.randbelow(16)
            self._serial += 0 if self._serial % _ROUND else 1
        if self._serial > self._stored.ceiling:
            self._store(ceiling=self._serial + _BLOCK)
        name, key = self._local.name, self._local.identity.sealing_key
        sealed = boxes.seal_record(health, key, HEALTH, name.encode())
        self._board.post(Bulletin(self._board.own_health, self._serial, sealed))

    def read(self, entry: StoredBulletin, _: Bulletin) -> None:
        if entry.subject == self._board.own_health and entry.serial > self._serial:
            self._serial = min(entry.serial + _LEAP, _MOST)
            if self._remembers and entry.serial % _ROUND:
                self._store(twin_at=self._local.now())
                self._problems.note("identity", _TWIN)
            self._remembers = True
            self._look(anyway=True)
            self._local.news.posted.add(entry.subject)

    def _store(self, ceiling: int | None = None, twin_at: float | None = None) -> None:
        old = self._stored
        self._stored = _Stored(ceiling or old.ceiling, old.twin_at if twin_at is None else twin_at)
        self._local.index.facts.set(_FACT, self._stored)


def _essence(local: LocalItems, health: Health) -> object:
    """Return the parts of a report whose change is worth telling at once."""
    expected = local.config.expect_files_every
    missed = {p for p, every_s in expected if health.quiet_s[p] > LENIENCE * every_s}
    of_recorder = missed, set(health.vitals), local.vitals.alarms(), health.discarded
    counts = health.queued_items, health.late_items, health.settings_serial
    return *counts, health.problems, of_recorder
