"""A node's settings. docs/configuration.md describes each."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from agent.base import patterns
from agent.base.address import Address, Broker
from agent.base.errors import PackmuleError
from agent.config.tables import Bound, ByPattern
from agent.protocol.documents import MAX_LIFETIME_S
from agent.routing.registry import DEFAULT_POLICY
from agent.routing.terms import Terms

_DEVICE_QUOTA_BYTES = 20 * 10**9
_LEAST_PEER_QUOTA_BYTES = 6 * 10**9
_NO_QUOTA = 2**62


@dataclass(frozen=True)
class Config:
    policy: str = DEFAULT_POLICY
    order: str | None = None
    deadline_s: float = 86400.0
    redundancy: float | None = None
    listen: Address | None = None
    peers: tuple[Address, ...] = ()
    discovery: bool = True
    discovery_interval_s: float = 0.25
    interfaces: tuple[str, ...] = ()
    quota_bytes: int | None = None
    relay_quota_bytes: int | None = None
    peer_quota_bytes: int | None = None
    min_free_bytes: int = 50 * 10**6
    link_bits_per_s: float = 10e6
    rate_limit_bits_per_s: float | None = None
    heartbeat_s: float = 1.0
    timeout_s: float = 4.0
    log_level: str = "info"
    outbox: Path | None = None
    outbox_settle_s: float = 5.0
    outbox_delete: bool = False
    outbox_include: tuple[str, ...] = ()
    outbox_exclude: tuple[str, ...] = ()
    outbox_follow: tuple[str, ...] = ()
    outbox_follow_interval_s: float = 300.0
    outbox_priority: ByPattern = ()
    outbox_expendable: tuple[str, ...] = ()
    vitals: Path | None = None
    vitals_warn: tuple[Bound, ...] = ()
    expect_files_every: ByPattern = ()
    expect_visit_every_s: float | None = None
    inbox: Path | None = None
    carry: tuple[Path, ...] = ()
    carry_done: tuple[str, ...] = ()
    carrier_page: Address | None = None
    http: Address | Literal[False] | None = None  # None: on for a gateway, off for a device
    http_require_token: bool = False
    mqtt: Broker | None = None
    mqtt_ca_file: Path | None = None
    mqtt_password_file: Path | None = None
    mqtt_cert_file: Path | None = None
    mqtt_key_file: Path | None = None
    mqtt_max_packet_bytes: int | None = None
    mqtt_heartbeat_s: float | None = None
    mqtt_daily_limit_bytes: int | None = None
    mqtt_monthly_limit_bytes: int | None = None
    hook: tuple[str, ...] = ()
    hook_timeout_s: float = 600.0
    hook_attempts: int | None = None
    clock_speed: float = 1.0
    stop_on_eof: bool = False
    for_sync: bool = False  # no key sets this: the daemon was started by `packmule sync`

    @property
    def terms(self) -> Terms:
        """Of an item that asks for none."""
        return Terms(self.deadline_s, redundancy=self.redundancy)

    def priority_of(self, name: bytes) -> float:
        """Return the priority of a file in the outbox. The first pattern that matches decides."""
        fitting = (p for pattern, p in self.outbox_priority if patterns.matches([pattern], name))
        return next(fitting, self.terms.priority)

    def terms_for(self, name: bytes) -> Terms:
        return self.terms._replace(priority=self.priority_of(name))

    @property
    def top_priority(self) -> float:
        """The highest priority that a file in the outbox can have."""
        return max(self.terms.priority, *(row.value for row in self.outbox_priority), 0)

    def quotas(self, is_gateway: bool) -> tuple[int, int]:
        """The most that a node stores in all, and the most of that for other nodes."""
        total, for_others = self.quota_bytes, self.relay_quota_bytes
        if total is None:
            total = _NO_QUOTA if is_gateway else _DEVICE_QUOTA_BYTES
        if is_gateway:
            return total, total
        return total, total // 2 if for_others is None else for_others

    def peer_share(self, is_gateway: bool) -> int:
        """The most that a node stores of one other node's items."""
        total, for_others = self.quotas(is_gateway)
        if self.peer_quota_bytes is not None:
            return self.peer_quota_bytes
        # A small store is of more use to one peer than in slices too thin for any.
        return total if is_gateway else max(for_others // 2, _LEAST_PEER_QUOTA_BYTES)


def check_deadline(deadline_s: float) -> float:
    if not 0 < deadline_s <= MAX_LIFETIME_S:
        raise PackmuleError("a deadline must be more than 0 and at most 3650d")
    return deadline_s


@dataclass
class Settings:
    """The settings in force on a running node: its own, overlaid with the gateway's changes.

    Only the engine's thread replaces `current`. Any thread may read it.
    """

    current: Config
    refused: dict[str, str] = field(default_factory=dict)  # why each key's change was refused
