"""What `packmule status` shows of a whole node."""

from agent.base.report_types import StatusReport
from agent.engine import reports
from agent.engine.node import Node
from agent.engine.reports import problems
from agent.engine.reports.finding import Finder


def report(node: Node, ids: list[str] | None) -> StatusReport:
    """Report on the node. Given `ids`, which may also be names, it lists only those items."""
    local = node.local
    is_gateway, find = node.identity.is_gateway, Finder(local).by_id_or_name
    quota_bytes = node.config.quotas(is_gateway)[0]
    shown: StatusReport = {
        "node": node.name,
        "role": "gateway" if is_gateway else "device",
        "edge": node.identity.is_edge,
        "fleet": node.identity.fleet_id,
        "policy": None if is_gateway else node.policy.name,
        "items": reports.items(local)
        if ids is None
        else [reports.shown(local, find(each)) for each in ids],
        "carried_bytes": node.room.carried_bytes,
        "stored_bytes": node.store.held_bytes.total(),
        "quota_bytes": None if is_gateway and node.config.quota_bytes is None else quota_bytes,
        "dropped": dict(local.tallies.dropped),
        "revoked": node.trust.names,
        "problems": [problem.report() for problem in local.problems.values()],
    }
    if ids is None:  # `send --wait` asks often, and must not pay for a look at every item
        shown["all_problems"] = [problem.report() for problem in problems.current(local)]
        waiting = reports.under_way(local)
        unlisted = waiting[len(reports.listed(waiting)) :]
        shown["unlisted_items"] = sum(max(item.own.files_left, 1) for item in unlisted)
        shown["contacts"], shown["aboard"] = node.contact_reports(), reports.aboard(local)
    return shown
