"""A made-up fleet of any size, as the API would tell of it, for the page to show."""

import random

from agent.base.device_report import DeviceReport
from infra_gateway import recorders

DAY = 86400.0
SILENT = {"kind": "overdue", "cause": "no word for 16d, where 7d is usual"}
SILENT["cure"] = "if its carriers have come, someone must go there"
FULL = {"kind": "disk", "cause": "only 62.0 MB is free on its disk"}
FULL["cure"] = "run `packmule configure cam-6 outbox_delete=true`; or someone must go there"
OVERDUE = {"state": "overdue", "overdue": True, "heard_s": 16 * DAY, "problems": [SILENT]}


def device(name, *route, **changes):
    chance = random.Random(name)
    age_s, items = chance.uniform(0.1, 6) * DAY, chance.randrange(40)
    report = DeviceReport(
        name=name,
        edge=False,
        state="ok",
        connected=False,
        heard_s=age_s,
        via=route[-1] if route else "gateway",
        route=list(route),
        usual_gap_s=7 * DAY,
        gap_basis="usual",
        replaced=False,
        earlier_card=None,
        arrived_items=0,
        overdue=False,
        twin=False,
        delivered_s=changes.get("heard_s", age_s),
        report_s=changes.get("heard_s", age_s),
        queued_items=items,
        queued_bytes=items * 2_400_000,
        late_items=0,
        oldest_name="IMG_0412.jpg",
        oldest_s=3 * DAY,
        carried_bytes=0,
        free_bytes=chance.randrange(10**9, 28 * 10**9),
        version="0.2.0",
        uptime_s=40 * DAY,
        problems=[],
        settings={"deadline": "14d", "relay_quota": "10GB"},
        changes=[{"key": "deadline", "value": "10d", "state": "pending", "why": None}],
        awaited_items=1,
        **recorders.UNKNOWN,
    )
    return report | {"states": [changes.get("state", "ok")]} | changes


def forest(size):
    """`ranger-2` has not come, `cam-1` is silent by itself, and some have lesser troubles."""
    rangers = [f"ranger-{n + 1}" for n in range(max(size // 25, 3 if size > 9 else 1))]
    devices = [device(name, **OVERDUE if name == "ranger-2" else {}) for name in rangers]
    for n in range(size - len(rangers)):
        ranger = "stick-blue" if n % 29 == 17 else rangers[n % len(rangers)]
        deep = n >= 8 * len(rangers) and n % 5 == 0 and ranger in rangers
        route = (f"cam-{n % len(rangers) + len(rangers) + 1}", ranger) if deep else (ranger,)
        trouble = {}
        if ranger == "ranger-2" or (n == 0 and size > 9):
            trouble = OVERDUE
        elif n % 40 == 5:
            trouble = {"state": "problem", "problems": [FULL], "free_bytes": 62_000_000}
        elif n % 45 == 8:
            trouble = {"state": "late", "late_items": 3, "queued_items": 31}
        devices.append(device(f"cam-{n + 1}", *route, **trouble))
    order = ("overdue", "problem", "late", "ok")
    return sorted(devices, key=lambda each: (order.index(each["state"]), each["name"]))
