"""What the collector knows of a device, as it stands in JSON. docs/commands.md lists the keys."""

from typing import Literal, TypedDict

from agent.base.problems import ProblemReport

Condition = Literal["overdue", "problem", "never", "late", "ok", "revoked"]  # the worst first
GapBasis = Literal["usual", "expected", "assumed"]


class ChangeReport(TypedDict):
    key: str
    value: str  # an empty value gives the device its own setting back
    state: Literal["pending", "applied", "refused"]
    why: str | None


class VitalReport(TypedDict):
    last: float
    min: float  # these two are since the visit before the last
    max: float


class DiscardReport(TypedDict):
    first: str | None  # the days on which the files were made, if they can be told
    last: str | None
    files: int
    bytes: int


class RecorderReport(TypedDict):
    discarded_files: int | None
    discarded_bytes: int | None
    discarded_days: list[DiscardReport]
    full_in_s: float | None
    vitals: dict[str, VitalReport]
    date_error_s: float | None
    last_file_s: dict[str, float | None]  # by expected pattern, its last file's age at the report


class EarlierCard(TypedDict):
    """What a replaced card last said. It is shown until the new card has been heard."""

    heard_s: float
    problems: list[ProblemReport]


class DeviceReport(RecorderReport):
    """One device, as the collector sees it.

    The fields that come from the device's health report are None until one has arrived.
    """

    name: str
    edge: bool
    state: Condition  # the first of `states`
    states: list[Condition]
    replaced: bool  # its present card is not its first
    earlier_card: EarlierCard | None
    connected: bool
    heard_s: float | None
    via: str | None
    route: list[str]
    usual_gap_s: float | None
    gap_basis: GapBasis | None
    overdue: bool
    twin: bool
    delivered_s: float | None
    report_s: float | None
    queued_items: int | None
    queued_bytes: int | None
    late_items: int | None  # this leaves out `arrived_items`
    arrived_items: int  # those that its report had as late, and that are now in the inbox
    oldest_name: str | None
    oldest_s: float | None
    carried_bytes: int | None
    free_bytes: int | None
    version: str | None
    uptime_s: float | None
    problems: list[ProblemReport]
    settings: dict[str, str]
    changes: list[ChangeReport]
    awaited_items: int  # items sent to the device that it has not yet confirmed
