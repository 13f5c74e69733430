"""The collector's signed word of the time, from which a device learns how long it was off.

Word is old by an unknown time when it comes, so the device goes by the difference between one and
the next. That is an estimate, good when its visits are regular. The host's date is never set.
"""

from dataclasses import dataclass

from agent.base import schema
from agent.engine import time_off
from agent.engine.gossip.bulletins import BulletinStore, StoredBulletin
from agent.engine.local_items import LocalItems
from agent.protocol.bulletins import CALENDAR, Bulletin, Subject, Today
from agent.protocol.documents import LONGEST_WAIT_S
from agent.security.certificates import NotAuthenticError

_FACT = "calendar"
_FRESH_S = 3600.0  # the collector signs no more often than this


@dataclass(frozen=True)
class _Heard:
    today: Today  # the latest word
    lead_s: float  # the most that the collector's clock was seen to be ahead of this node's
    at: float  # when that was seen


class Calendar:
    """Signs the time at the collector, and acts on it elsewhere, on the engine's thread."""

    def __init__(self, local: LocalItems, board: BulletinStore) -> None:
        self._local, self._board = local, board
        self._own = Subject(CALENDAR, local.name)

    @property
    def earliest_date_s(self) -> float | None:
        """A date that the gateway's calendar is known to have reached."""
        heard = self._local.index.facts.get(_FACT, _Heard)
        return heard.today.date_s if heard else None

    def refresh(self) -> None:
        """Call this when a peer or a carrier has come."""
        entry, local = self._board.entries.get(self._own), self._local
        if local.is_collector and not (entry and local.now() - entry.made_at < _FRESH_S):
            self._sign(self._board.serial(self._own) + 1)

    def read(self, entry: StoredBulletin, bulletin: Bulletin) -> None:
        try:
            today = schema.unpack(Today, bulletin.content)
        except schema.FormatError as error:
            raise NotAuthenticError(f"the time is malformed: {error}") from None
        if self._local.is_collector:  # it has been restored, and has forgotten this one
            self._sign(entry.serial + 1)
        elif self._local.room.has_room_for_history():
            self._learn(today)

    def _sign(self, serial: int) -> None:
        clock = self._local.clock
        content = schema.pack(Today(clock.now(), clock.date_s()))
        self._board.post(Bulletin(self._own, serial, content))
        self._local.news.posted.add(self._own)

    def _learn(self, today: Today) -> None:
        local, now = self._local, self._local.now()
        heard, before = _Heard(today, today.clock_s - now, now), self._before(today)
        missed_s = heard.lead_s - before.lead_s if before else 0.0
        if before and missed_s < 0:  # this word was longer on its way
            heard = _Heard(today, before.lead_s, before.at)
        elif before and _FRESH_S < missed_s < LONGEST_WAIT_S:
            time_off.count_estimate(local, before.at, missed_s)
        local.index.facts.set(_FACT, heard)

    def _before(self, today: Today) -> _Heard | None:
        """Return the earlier word, unless the collector's clock has been set back since."""
        before = self._local.index.facts.get(_FACT, _Heard)
        return before if before and before.today.clock_s <= today.clock_s else None
