"""An edge's limits on its use of the broker's link, by the day and by the month.

Only transfers are ever held back. What the session needs until the period ends is set aside first,
so heartbeats, health and receipts go on within the limit. Of the remainder, items of lower priority
leave a share to the others (agent/engine/ration.py).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.report_types import BrokerLimitReport
from agent.base.units import format_size
from agent.config.settings import Config
from agent.network.caps import with_headers
from agent.protocol.pieces import MAX_PIECE_BYTES

_DAY_S = 86400.0
_FRAMING_BYTES = 110  # MQTT's header, a TLS record's, and the packet that acknowledges it
_BEAT_BYTES = 700  # one heartbeat each way, as `wire_bytes` counts them, with a long topic
_CHATTER_BYTES_PER_S = 30  # a status each minute, health and receipts
_ATTEMPT_BYTES = 10_000
_LEAST_DATA_BYTES = 2 * MAX_PIECE_BYTES


def wire_bytes(size_bytes: int) -> int:
    """What a message with this much topic and payload costs. It errs on the high side."""
    return with_headers(size_bytes + size_bytes // 40 + _FRAMING_BYTES)


def _end_of_day(date: datetime) -> datetime:
    return datetime(date.year, date.month, date.day, tzinfo=UTC) + timedelta(days=1)


def _end_of_month(date: datetime) -> datetime:
    return datetime(date.year + date.month // 12, date.month % 12 + 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Usage:
    """The bytes used in one day or month, and when that period ends.

    It ends by the date, or by the node's clock if the date has gone back.
    """

    used_bytes: int = 0
    ends_date_s: float = 0.0
    ends_at: float = 0.0


@dataclass
class _Limit:
    setting: str
    limit_bytes: int
    longest_s: float
    end_after: Callable[[datetime], datetime]
    usage: Usage
    holding_until: float = -math.inf  # a link that is held back asks again at each heartbeat


class Allowance:
    """Counts an edge's bytes to and from the broker against its daily and monthly limits.

    `spend` counts all traffic, and `allows` says whether more of a transfer fits. A period starts
    afresh when it is first looked at after its end. An allowance with no limits is false. Only the
    event loop may touch it, but for `spare_bytes`.
    """

    def __init__(
        self,
        config: Config,
        heartbeat_s: float,
        stored: dict[str, Usage],
        now: Callable[[], float],
        date_s: Callable[[], float],
    ) -> None:
        self._now, self._date_s = now, date_s
        self._upkeep_bytes_per_s = _BEAT_BYTES / heartbeat_s + _CHATTER_BYTES_PER_S
        self.held_share: float | None = None  # items that must leave this share are held back
        self._holding_s = 2 * heartbeat_s + 10
        self._limits = [
            _Limit(setting, limit_bytes, days * _DAY_S, end_after, stored.get(setting, Usage()))
            for setting, limit_bytes, days, end_after in (
                ("mqtt_daily_limit", config.mqtt_daily_limit_bytes, 1, _end_of_day),
                ("mqtt_monthly_limit", config.mqtt_monthly_limit_bytes, 31, _end_of_month),
            )
            if limit_bytes is not None
        ]
        for limit in self._limits:
            least_bytes = self._upkeep_bytes_per_s * limit.longest_s + _LEAST_DATA_BYTES
            if limit.limit_bytes < least_bytes:
                raise PackmuleError(
                    f"heartbeats would leave nothing of {limit.setting} for files: give at least "
                    f"{math.ceil(least_bytes / 1e6)}MB, or raise mqtt_heartbeat on all gateways"
                )

    def __bool__(self) -> bool:
        return bool(self._limits)

    @property
    def retry_s(self) -> float:
        """The pause between attempts to connect at which they cost no more than a session."""
        return _ATTEMPT_BYTES / self._upkeep_bytes_per_s if self else 0.0

    def spend(self, size_bytes: int) -> None:
        for limit in self._current():
            old = limit.usage
            limit.usage = Usage(old.used_bytes + size_bytes, old.ends_date_s, old.ends_at)

    def allows(self, size_bytes: int) -> bool:
        """Whether so much more of transfers fits, beside the rest of the period's upkeep."""
        for limit in self._current():
            fits = wire_bytes(size_bytes) <= self._left_bytes(limit, 0.0)
            limit.holding_until = -math.inf if fits else self._now() + self._holding_s
        return all(limit.holding_until == -math.inf for limit in self._limits)

    def spare_bytes(self, share: float) -> float:
        """How much more of transfers fits, if this share of what is for transfers is left over.

        It changes nothing, so any thread may ask.
        """
        left_bytes = min(self._left_bytes(limit, share) for limit in self._limits)
        return left_bytes * MAX_PIECE_BYTES / wire_bytes(MAX_PIECE_BYTES)

    def usage(self) -> dict[str, Usage]:
        return {limit.setting: limit.usage for limit in self._current()}

    def report(self) -> list[BrokerLimitReport]:
        return [
            {
                "setting": limit.setting,
                "limit_bytes": limit.limit_bytes,
                "used_bytes": limit.usage.used_bytes,
                "holding": self._is_holding(limit),
            }
            for limit in self._current()
        ]

    def problem(self) -> Problem | None:
        for limit in reversed(self._current()):
            if self._is_holding(limit):
                cause = f"{limit.setting} of {format_size(limit.limit_bytes)} is holding data back"
                end = datetime.fromtimestamp(limit.usage.ends_date_s, UTC)
                cure = f"it is kept: wait for {end:%Y-%m-%d} UTC, or raise it"
                return Problem("limit", cause, cure)
        return None

    def _left_bytes(self, limit: _Limit, share: float) -> float:
        usage, upkeep_bytes_per_s = limit.usage, self._upkeep_bytes_per_s
        left_s = max(min(usage.ends_date_s - self._date_s(), usage.ends_at - self._now()), 0.0)
        kept_bytes = share * (limit.limit_bytes - upkeep_bytes_per_s * limit.longest_s)
        return limit.limit_bytes - usage.used_bytes - upkeep_bytes_per_s * left_s - kept_bytes

    def _is_holding(self, limit: _Limit) -> bool:
        share = self.held_share
        tightest = min(self._limits, key=lambda each: self._left_bytes(each, share or 0.0))
        return (share is not None and limit is tightest) or self._now() < limit.holding_until

    def _current(self) -> list[_Limit]:
        for limit in self._limits:
            now, date_s = self._now(), self._date_s()
            if date_s >= limit.usage.ends_date_s or now >= limit.usage.ends_at:
                ends_date_s = limit.end_after(datetime.fromtimestamp(date_s, UTC)).timestamp()
                limit.usage = Usage(0, ends_date_s, now + limit.longest_s)
                limit.holding_until = -math.inf
        return self._limits
