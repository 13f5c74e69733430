"""The `explain` command, which shows who was given what of an item, and why."""

from agent.api.client import ask_about
from agent.base.report_types import Explanation, HandoverReport
from agent.base.units import format_duration, format_size
from agent.cli import options, output
from agent.host.state_folder import StateFolder

_REASONS = {
    "gain": "{chance} likely to get there in time: gain {gain:.2g} against a price of {price:.2g}",
    "price": "{chance} likely to get more there in time: gain {gain:.2g}, under the price of "
    "{price:.2g}",
    "lead": "{chance} likely to get there in time, and it may lead to a gateway",
    "late": "the item was late, and it may lead to a gateway",
    "gateway": "it is a gateway",
    "through": "it was at a gateway",
    "sure": "direct delivery was {chance} likely",
    "full": "it had no room",
    "budget": "the redundancy budget had nothing left for it",
    "recipient": "it is one that the item is for",
    "down": "it may lead to a device that the item is for",
    "carrier": "it is a stick or a pack",
    "rule": "by the rule of its policy",
}


def explain(id: options.ItemId, state: options.State = None, json: options.Json = False) -> None:
    """Show an item's chance of delivery, and who was given what of it and why.

    Example: packmule explain 3f9a1c22
    """
    item: Explanation = ask_about(StateFolder.find(state), "explain", id)
    if json:
        output.print_json(item)
        return
    for line in _summary(item):
        output.say(line)
    entries = sorted(item["handovers"] + item["passed_over"], key=lambda e: -e["remaining_s"])
    if entries:
        output.say()
        headings = ("TIME LEFT", "PEER", "GIVEN", "WHY")
        output.print_table(headings, map(_row, entries))
    elif item["policy"]:
        output.say("No relay has been given any of it since it was last sent or retried.")


def _summary(item: Explanation) -> list[str]:
    due = output.due(item)
    due = f", due {due}" if due and item["state"] != "delivered" else due and f", {due}"
    if not item["name"]:
        return [
            f"{item['id'][:8]}  carried for {item['sender']}{due}",
            f"Holds {format_size(item['held_bytes'])}, from {output.shares(item['taken_from'])}",
        ]
    size = format_size(item["size"])
    lines = [f"{item['id'][:8]}  {item['name']}  ({size}, {item['state']}{due})"]
    if item["state"] in output.UNDER_WAY and item["policy"]:
        lines.append(f"Chance of delivery by the deadline: {_chance(item)}")
        lines.append(f"Known to be at the gateway: {format_size(item['arrived_bytes'])}")
    if item["carriers"]:
        lines.append(f"Brought to the gateway by {output.shares(item['carriers'])}")
    if item["policy"]:
        spent, budget = format_size(item["spent_bytes"]), format_size(item["budget_bytes"])
        spending = f"redundancy {item['redundancy']:g}: {spent} of a budget of {budget} spent"
        if not item.get("budgeted", True):
            spending = "no budget"
        lines.append(f"Policy {item['policy']}, priority {item['priority']:g}, {spending}")
    if renewals := item.get("renewals"):
        lines.append(f"Times handed out afresh, since its receipt was overdue: {renewals}")
    if item["problem"]:
        lines.append(f"Problem: {item['problem']}")
    return lines


def _chance(item: Explanation) -> str:
    if item["chance"] is not None:
        return output.percent(item["chance"])
    if item["late"]:
        return "none, since it has passed; the item goes on by every means"
    if item["policy"] == "adaptive":
        return "unknown, since this node has not yet learned a way to a gateway"
    return f"unknown, since the policy {item['policy']} makes no forecast"


def _row(entry: HandoverReport) -> tuple[str, ...]:
    why = _REASONS.get(entry["reason"], "{reason}")
    if entry["reason"] == "gain" and not entry["price"]:
        why = "{chance} likely to get there in time, and on the best path known"
    if entry["remaining_s"] <= 0:
        why = why.replace(" in time", "")
    return (
        format_duration(entry["remaining_s"]) if entry["remaining_s"] > 0 else "late",
        entry["peer"],
        format_size(entry["bytes"]) if entry["bytes"] else "nothing",
        why.format_map({**entry, "chance": output.percent(entry["chance"])}),
    )
