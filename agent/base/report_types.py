"""What a node reports, as it stands in JSON. docs/commands.md says what the keys mean."""

from typing import Literal, NotRequired, TypedDict

from agent.base.problems import ProblemReport

State = Literal["queued", "carried", "delivered", "late", "expired", "cancelled"]
Timing = Literal["on_time", "late", "unknown"]
TIMINGS = {"on_time": "on time", "late": "late", "unknown": "timing unknown"}
HookState = Literal["pending", "failed", "ok", "skipped"]


class HandoverReport(TypedDict):
    peer: str
    bytes: int
    remaining_s: float
    reason: str
    chance: float
    gain: float
    price: float


class Account(TypedDict):
    """What `explain` adds to an item's report."""

    policy: str | None
    held_bytes: int
    taken_from: dict[str, int]
    budget_bytes: int
    spent_bytes: int
    handovers: list[HandoverReport]
    passed_over: list[HandoverReport]


class ItemReport(TypedDict):
    id: str
    name: str
    size: int
    state: State
    sender: str
    sha256: str
    remaining_s: float | None
    handed_bytes: int
    arrived_bytes: int
    handed_to: dict[str, int]
    carriers: dict[str, int]
    late: bool
    problem: str | None
    chance: float | None
    priority: float
    redundancy: float
    budgeted: NotRequired[bool]  # missing from history that an older version wrote
    renewals: NotRequired[int]
    timing: NotRequired[Timing]  # once it is delivered
    ended: NotRequired[str]  # at its source: when it expired or was cancelled, or its receipt came
    modified: NotRequired[str | None]
    account: NotRequired[Account]  # only in the history, for `explain`
    # These are present only for an item that the collector sends to devices.
    to: NotRequired[list[str]]
    delivered_to: NotRequired[list[str]]
    # These are present once this node has put the item in its inbox.
    path: NotRequired[str]
    landed: NotRequired[str]  # the same path, below the inbox
    # Where the item begins in that file, if it is a part of a growing file.
    offset: NotRequired[int]
    log: NotRequired[str]  # which run of that log it is a part of
    log_offset: NotRequired[int]  # where it begins in that run, whatever files that is spread over
    log_sha256: NotRequired[str | None]  # the checksum of the file, up to the end of this part
    delay_s: NotRequired[float]
    time: NotRequired[str]
    gateways: NotRequired[list[str]]


class Explanation(ItemReport, Account):
    pass


class DeliveryReport(ItemReport):
    """A row of the record of deliveries."""

    serial: int
    hook: HookState | None
    key: str
    revoked: bool  # its sender's key was
    replaced: bool  # a later delivery has got its path
    check: NotRequired[str]  # what `deliveries --verify` found


class RefusedRetry(TypedDict):
    item: str  # the id or name, as the user gave it
    error: str


class Retried(TypedDict):
    items: list[ItemReport]
    refused: list[RefusedRetry]


class BrokerReport(TypedDict):
    url: str
    connected: bool
    problem: str | None


class RateLimitReport(TypedDict):
    bits_per_s: float
    holding: bool  # whether the limit is holding data back


class BrokerLimitReport(TypedDict):
    setting: str
    limit_bytes: int
    used_bytes: int
    holding: bool


class OutboxReport(TypedDict):
    path: str
    problems: dict[str, str]


class DaemonNotes(TypedDict, total=False):
    """What the process around the engine adds to a status."""

    port: int
    at_collector: bool
    snubbed_by: list[str]
    http: str
    inbox: str
    broker: BrokerReport
    broker_limits: list[BrokerLimitReport]
    rate_limit: RateLimitReport
    outbox: OutboxReport


class Moving(TypedDict):
    name: str  # empty if the name is sealed, so that this node cannot read it
    sender: str
    giving: bool


class ContactReport(TypedDict):
    peer: str
    gateway: bool
    done: bool
    left_s: float | None
    giving_bytes: int  # an upper bound on what is still to be given
    taking_bytes: int
    given_bytes: int
    taken_bytes: int
    moving: list[Moving]
    full: bool  # this node had no room for something
    peer_full: bool


class Aboard(TypedDict):
    sender: str
    items: int
    bytes: int


class StatusReport(DaemonNotes):
    node: str
    role: Literal["gateway", "device"]
    edge: bool
    fleet: str
    policy: str | None
    items: list[ItemReport]
    carried_bytes: int
    stored_bytes: int
    quota_bytes: int | None
    dropped: dict[str, int]
    revoked: list[str]
    problems: list[ProblemReport]
    unlisted_items: NotRequired[int]
    contacts: NotRequired[list[ContactReport]]
    aboard: NotRequired[list[Aboard]]
    all_problems: NotRequired[list[ProblemReport]]


class SyncReport(TypedDict):
    met: list[str]
    given_bytes: int  # these two count what crossed links, not what went on sticks
    taken_bytes: int
    left_files: int  # the files that have not wholly left
    left_bytes: int
    carried_files: int  # those that have, and have no receipt yet
    discarded_files: int
    timed_out: bool


class PeerReport(TypedDict):
    name: str
    connected: bool
    contacts: int
    gateway: bool
    last_heard_s: float
    rate_per_s: float
    alpha: float
    beta_bytes: int
    throughput_bits_per_s: int
    throughput_measured: bool
    gateway_rate_per_s: float | None
    reaches_gateway: bool  # whether the peer has a way to a gateway, of any length
