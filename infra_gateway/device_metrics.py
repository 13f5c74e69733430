"""Each device's figures, for Prometheus. docs/monitoring.md lists them."""

from collections import Counter
from collections.abc import Callable

from agent.base.device_report import DeviceReport
from agent.daemon.metrics import Metrics


def _pending(device: DeviceReport) -> int:
    return sum(change["state"] == "pending" for change in device["changes"])


_GAUGES: dict[str, tuple[str, Callable[[DeviceReport], float | None]]] = {
    "heard_seconds": ("Age of the last word of it, by any way", lambda d: d["heard_s"]),
    "usual_gap_seconds": ("The usual time between words of it", lambda d: d["usual_gap_s"]),
    "overdue": ("1 if it has been silent for too long", lambda d: d["overdue"]),
    "delivered_seconds": ("Since its last file was delivered", lambda d: d["delivered_s"]),
    "queued_items": ("Its items that have no receipt", lambda d: d["queued_items"]),
    "queued_bytes": ("Their size", lambda d: d["queued_bytes"]),
    "late_items": ("Those that are past their deadline", lambda d: d["late_items"]),
    "free_bytes": ("Free on its disk", lambda d: d["free_bytes"]),
    "awaited_items": ("Files sent to it, and not confirmed", lambda d: d["awaited_items"]),
    "discarded_files": ("Files that it deleted undelivered", lambda d: d["discarded_files"]),
    "discarded_bytes": ("Their size", lambda d: d["discarded_bytes"]),
    "full_in_seconds": ("Until its card is full, if nobody comes", lambda d: d["full_in_s"]),
    "date_error_seconds": ("How far its date is ahead", lambda d: d["date_error_s"]),
    "pending_changes": ("Changes of settings that it has not answered", _pending),
}


def add_devices(metrics: Metrics, devices: list[DeviceReport]) -> None:
    """Add each device's gauges.

    An unknown figure has no series, and nor has a revoked device, so neither raises an alert.
    """
    members = {device["name"]: device for device in devices if device["state"] != "revoked"}
    for name, (meaning, read) in _GAUGES.items():
        values = {n: value for n, device in members.items() if (value := read(device)) is not None}
        metrics.gauge(f"device_{name}", meaning, values, "device")
    facts = {(n, d["state"], d["via"] or "", d["version"] or ""): 1 for n, d in members.items()}
    metrics.gauge("device_info", "Always 1", facts, "device", "state", "via", "version")
    vitals = {
        (n, name, which): value
        for n, device in members.items()
        for name, vital in device["vitals"].items()
        for which, value in (("last", vital["last"]), ("min", vital["min"]), ("max", vital["max"]))
    }
    metrics.gauge("device_vital", "A number that it reports", vitals, "device", "name", "value")
    ages = {
        (n, pattern): age_s
        for n, device in members.items()
        for pattern, age_s in device["last_file_s"].items()
        if age_s is not None
    }
    meaning = "Age of its last such file, at its report"
    metrics.gauge("device_last_file_seconds", meaning, ages, "device", "pattern")
    kinds = Counter((n, problem["kind"]) for n, d in members.items() for problem in d["problems"])
    metrics.gauge("device_problems", "Its problems", kinds, "device", "kind")
