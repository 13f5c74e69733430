"""`status`, `peers`, `cancel` and `retry`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from agent.cli import options, output
from agent.daemon.client import Client
from agent.units import format_duration, format_rate, format_size

_DELIVERED_SHOWN = 20


def status(
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID", help="Only these items.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="List older deliveries too.")] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Show this node's items, and what it carries for others.

    Example: packmule status --json
    """
    report = _ask(state, "status", ids=ids or None)
    if json:
        output.print_json(report)
        return
    on_gateway = report["role"] == "gateway"
    quota = f" of {format_size(report['quota_bytes'])}" if report["quota_bytes"] is not None else ""
    stored = f"stores {format_size(report['stored_bytes'])}{quota}"
    if on_gateway:
        output.say(f"{report['node']} (gateway) {stored} in incomplete items")
    else:
        carried = format_size(report["carried_bytes"])
        output.say(f"{report['node']} ({report['policy']}) {stored}; {carried} is for others")

    delivered = [item["id"] for item in report["items"] if item["state"] == "delivered"]
    hidden = set() if everything or ids else set(delivered[:-_DELIVERED_SHOWN])
    items = [item for item in report["items"] if item["id"] not in hidden]
    if items:
        rows = (_item_row(item, on_gateway) for item in items)
        chance = () if on_gateway else ("CHANCE",)
        headings = ("ID", "NAME", "SIZE", "STATE", "DUE", *chance, "WHERE")
        output.console().print(output.table(headings, rows))
    else:
        output.say("No items.")
    if hidden:
        output.say(f"{len(hidden)} older deliveries are not shown: use --all")
    for item in items:
        if item["problem"]:
            output.say(f"Problem with {item['id'][:8]}: {item['problem']}")
    if report["dropped"]:
        output.say("Dropped: " + ", ".join(f"{n} ({why})" for why, n in report["dropped"].items()))


def peers(state: options.State = None, json: options.Json = False) -> None:
    """Show the peers that this node has met, and what it has learned about them.

    Example: packmule peers
    """
    report = _ask(state, "peers")
    if json:
        output.print_json(report)
    elif not report["peers"]:
        output.say("No peer met yet.")
    else:
        headings = ("NAME", "SEEN", "CONTACTS", "GAP", "β", "α", "THROUGHPUT", "GATEWAY GAP")
        output.console().print(output.table(headings, map(_peer_row, report["peers"])))


def cancel(id: options.ItemId, state: options.State = None, json: options.Json = False) -> None:
    """Stop sending an item, and tell relays to drop it.

    Example: packmule cancel 3f9a1c22
    """
    item = _ask(state, "cancel", id=id)
    if json:
        output.print_json(item)
        return
    output.say(f"Cancelled {item['id'][:8]}  {item['name']}")
    if item["handed_to"]:
        output.say("Pieces have already left, so it may yet arrive before the word spreads.")


def retry(
    id: options.ItemId,
    deadline: Annotated[
        str | None, typer.Option(metavar="TIME", help="From now. By default, as long as before.")
    ] = None,
    priority: options.Priority = None,
    redundancy: options.Redundancy = None,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Give an undelivered item a new deadline, and offer it to relays afresh.

    Example: packmule retry 3f9a1c22 --deadline 2d
    """
    wishes = options.wishes(priority, redundancy)
    item = _ask(state, "retry", id=id, deadline_s=options.deadline_s(deadline), **wishes)
    if json:
        output.print_json(item)
    else:
        output.say(f"Queued {item['id'][:8]}  {item['name']}  again, due {output.due(item)}")


def _ask(state: Path | None, command: str, **fields: object) -> dict[str, Any]:
    with Client(options.folder(state)) as client:
        return client.request(command, **fields)


def _item_row(item: dict[str, Any], on_gateway: bool) -> tuple[str, ...]:
    if item["carriers"]:
        where = f"brought by {output.shares(item['carriers'])}"
    else:
        where = f"given to {output.shares(item['handed_to'])}" if item["handed_to"] else ""
    name = f"{item['sender']}/{item['name']}" if on_gateway else item["name"]
    chance = () if on_gateway else (output.chance(item),)
    size = format_size(item["size"])
    return item["id"][:8], name, size, item["state"], output.due(item), *chance, where


def _peer_row(peer: dict[str, Any]) -> tuple[str, ...]:
    to_gateway = peer["gateway_rate_per_s"]
    return (
        peer["name"],
        "now" if peer["connected"] else f"{format_duration(peer['last_heard_s'])} ago",
        str(peer["contacts"]),
        format_duration(1 / peer["rate_per_s"]),
        format_size(peer["beta_bytes"]),
        f"{peer['alpha']:.1f}",
        format_rate(peer["throughput_bits_per_s"]) + ("" if peer["throughput_measured"] else "?"),
        "is one" if peer["gateway"] else format_duration(1 / to_gateway) if to_gateway else "none",
    )
