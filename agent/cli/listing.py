"""What `status` prints. Imports little, so that it starts quickly."""

from collections.abc import Iterator
from pathlib import Path

from agent.api.client import ask_status
from agent.base import passing
from agent.base.problems import Problem
from agent.base.report_types import ItemReport, StatusReport
from agent.base.units import format_rate, format_size
from agent.cli import output
from agent.host.state_folder import StateFolder

_DELIVERED_SHOWN = 20
_SENDERS_SHOWN = _CONTACTS_SHOWN = 8


def show_status(state: Path | None, ids: list[str] | None, everything: bool, json: bool) -> None:
    report = ask_status(StateFolder.find(state), ids or None)
    if json:
        output.print_json(report)
    else:
        print_status(report, everything or bool(ids))


def print_status(report: StatusReport, everything: bool) -> None:
    on_gateway = report["role"] == "gateway"
    quota = f" of {format_size(report['quota_bytes'])}" if report["quota_bytes"] is not None else ""
    stored = f"stores {format_size(report['stored_bytes'])}{quota}"
    if report["edge"]:
        output.say(f"{report['node']} (edge gateway) {stored} for the collector")
    elif on_gateway:
        output.say(f"{report['node']} (gateway) {stored} in items that are not yet delivered")
    else:
        carried = format_size(report["carried_bytes"])
        output.say(f"{report['node']} ({report['policy']}) {stored}; {carried} is for others")

    delivered = [item["id"] for item in report["items"] if item["state"] == "delivered"]
    hidden = set() if everything else set(delivered[:-_DELIVERED_SHOWN])
    items = [item for item in report["items"] if item["id"] not in hidden]
    if items:
        rows = (_item_row(item, on_gateway, report["node"]) for item in items)
        chance = () if on_gateway else ("CHANCE",)
        headings = ("ID", "NAME", "SIZE", "STATE", "DUE", *chance, "WHERE")
        output.print_table(headings, rows)
    else:
        carries = report["carried_bytes"] and not on_gateway
        output.say("No items of its own." if carries else "No items.")
    if unlisted := report.get("unlisted_items"):
        output.say(f"{unlisted:,} more are waiting, and are not shown")
    if hidden:
        output.say(f"{len(hidden)} older deliveries are not shown: use --all")
    problems = [str(Problem(**problem)) for problem in report.get("problems", ())]
    for problem in problems:
        output.say(f"Problem: {problem}")
    for item in items:
        if item["problem"] and item["problem"] not in problems:
            output.say(f"Problem with {item['id'][:8]}: {item['problem']}")
    for name, problem in report.get("outbox", {}).get("problems", {}).items():
        output.say(f"In the outbox, {name}: {problem}")
    if broker := report.get("broker"):
        link = "connected" if broker["connected"] else "not connected"
        output.say(f"Broker {broker['url']}: {broker['problem'] or link}")
    for limit in report.get("broker_limits", ()):
        used, most = format_size(limit["used_bytes"]), format_size(limit["limit_bytes"])
        output.say(f"{limit['setting']}: {used} of {most} used")
    if rate := report.get("rate_limit"):
        holding = ", which is holding data back" if rate["holding"] else ""
        output.say(f"rate_limit: {format_rate(rate['bits_per_s'])}{holding}")
    if report.get("http"):
        output.say(f"{'Status page' if on_gateway else 'HTTP'}: {report['http']}")
    if report["revoked"]:
        output.say(f"Revoked: {', '.join(report['revoked'])}")
    if report["dropped"]:
        output.say("Dropped: " + ", ".join(f"{n} ({why})" for why, n in report["dropped"].items()))
    # Last, where they stay on the screen however many items there are.
    output.say_all(() if on_gateway else _aboard(report), _in_range(report))


def _aboard(report: StatusReport) -> Iterator[str]:
    if aboard := report.get("aboard"):
        yield f"Aboard: {passing.load(aboard)}"
        for each in aboard[:_SENDERS_SHOWN]:
            yield f"  from {each['sender']}: {passing.load([each])}"
        if rest := aboard[_SENDERS_SHOWN:]:
            yield f"  from {len(rest)} more: {passing.load(rest)}"


def _in_range(report: StatusReport) -> Iterator[str]:
    on_gateway = report["role"] == "gateway"
    if report.get("contacts") == [] and not on_gateway:
        yield "Nobody is in range."
    contacts = sorted(report.get("contacts", ()), key=lambda each: (each["done"], each["peer"]))
    for contact in contacts[:_CONTACTS_SHOWN]:
        yield f"With {contact['peer']}: {passing.verdict(contact, 'it' if on_gateway else 'you')}"
        yield from (f"  {line}" for line in passing.details(contact))
    if rest := contacts[_CONTACTS_SHOWN:]:
        yield f"With {len(rest)} more, of which {sum(each['done'] for each in rest)} are done"


def _item_row(item: ItemReport, on_gateway: bool, me: str) -> tuple[str, ...]:
    if item["carriers"]:
        where = f"brought by {output.shares(item['carriers'])}"
    else:
        where = f"given to {output.shares(item['handed_to'])}" if item["handed_to"] else ""
    where = output.recipients(item) or where
    incoming = "to" not in item if on_gateway else item["sender"] != me
    name = f"{item['sender']}/{item['name'] or '(sealed)'}" if incoming else item["name"]
    chance = () if on_gateway else (output.chance(item),)
    size = format_size(item["size"])
    return item["id"][:8], name, size, item["state"], output.due(item), *chance, where
