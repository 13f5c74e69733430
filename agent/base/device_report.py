"""What the collector knows of a device, as it stands in JSON. docs/commands.md lists the keys."""

from typing import Literal, TypedDict

from agent.base.problems import ProblemReport

Condition = Literal["overdue", "problem", "never", "late", "ok", "revoked"]  # the worst first


class ChangeReport(TypedDict):
    key: str
    value: str  # an empty value gives the device its own setting back
    state: Literal["pending", "applied", "refused"]
    why: str | None


class DeviceReport(TypedDict):
    """One device, as the collector sees it.

    The fields that come from the device's health report are None until one has arrived.
    """

    name: str
    edge: bool
    state: Condition
    connected: bool
    heard_s: float | None
    via: str | None
    route: list[str]
    usual_gap_s: float | None
    overdue: bool
    twin: bool
    delivered_s: float | None
    report_s: float | None
    queued_items: int | None
    queued_bytes: int | None
    late_items: int | None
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
