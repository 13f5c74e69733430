"""Looking after a node: `status`, `peers`, `cancel`, `retry` and `doctor`."""

from typing import Annotated

from agent.api.client import ask, ask_about, require_all
from agent.base.errors import PackmuleError, UsageError
from agent.base.report_types import ItemReport, PeerReport, Retried
from agent.base.units import format_duration, format_rate, format_size
from agent.cli import options, output
from agent.cli.listing import show_status
from agent.cli.options import argument, flag, option
from agent.cli.watch import watch_status
from agent.host.state_folder import StateFolder


def status(
    ids: Annotated[list[str] | None, argument("ID", "Only these items, by id or by name.")] = None,
    everything: Annotated[bool, flag("--all", "List older deliveries too.")] = False,
    watch: Annotated[bool, flag("--watch", "Keep it up to date, until Ctrl-C.")] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Show this node's items, and what it carries for others.

    Example: packmule status --json
    """
    (watch_status if watch else show_status)(state, ids, everything, json)


def peers(state: options.State = None, json: options.Json = False) -> None:
    """Show the peers that this node has met, and what it has learned about them.

    Example: packmule peers
    """
    report = ask(StateFolder.find(state), "peers")
    if json or not report["peers"]:
        output.answer(json, report, "No peer met yet.")
    else:
        headings = ("NAME", "SEEN", "CONTACTS", "GAP", "β", "α", "THROUGHPUT", "GATEWAY GAP")
        output.print_table(headings, map(_peer_row, report["peers"]))


def cancel(id: options.ItemId, state: options.State = None, json: options.Json = False) -> None:
    """Stop sending an item, and tell relays to drop it.

    Example: packmule cancel 3f9a1c22
    """
    item: ItemReport = ask_about(StateFolder.find(state), "cancel", id)
    lines = [f"Cancelled {item['id'][:8]}  {item['name']}"]
    if item["handed_to"]:
        lines.append("Pieces have already left, so it may yet arrive before the word spreads.")
    output.answer(json, item, *lines)


def retry(
    ids: options.ItemIds = None,
    late: Annotated[bool, flag("--late", "All of this node's late items.")] = False,
    deadline: Annotated[
        str | None, option("TIME", "From now. By default, as long as before.")
    ] = None,
    priority: options.Priority = None,
    redundancy: options.Redundancy = None,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Give undelivered items a new deadline, and offer them to relays afresh.

    Example: packmule retry 3f9a1c22 survey.zip --deadline 2d
    """
    if bool(ids) == late:
        raise UsageError("Give either ids or --late. See `packmule retry --help`.")
    folder = StateFolder.find(state)
    terms = {"deadline_s": options.deadline_s(deadline), **options.wishes(priority, redundancy)}
    if ids and len(ids) == 1:
        item: ItemReport = ask_about(folder, "retry", ids[0], **terms)
        output.answer(json, item, _queued_again(item))
        return
    retried: Retried = ask(folder, "retry_several" if ids else "retry_late", None, ids=ids, **terms)
    if json or retried["items"]:
        output.answer(json, retried, *map(_queued_again, retried["items"]))
    elif late and not retried["refused"]:
        output.say("No item is late.")
    require_all(retried)


def _queued_again(item: ItemReport) -> str:
    return f"Queued {item['id'][:8]}  {item['name']}  again, due {output.due(item)}"


def doctor(state: options.State = None, json: options.Json = False) -> None:
    """Check this node and its host, and say how to cure what is wrong.

    Example: packmule doctor
    """
    from agent.setup.doctor.checks import diagnose
    from agent.setup.doctor.findings import FAILURE

    found = diagnose(StateFolder.find(state))
    failed = list(dict.fromkeys(check for check, each in found if each.level == FAILURE))
    if json:
        checks = [{"check": check, **each._asdict()} for check, each in found]
        output.print_json({"ok": not failed, "checks": checks})
    else:
        rows = []
        for check, each in found:
            rows.append((check, each.level, each.finding))
            if each.cure:
                rows.append(("", "", f"Cure: {each.cure}"))
        output.print_table(("CHECK", "STATE", "FINDING"), rows)
    if failed:
        raise PackmuleError(f"these checks failed: {', '.join(failed)}")


def _peer_row(peer: PeerReport) -> tuple[str, ...]:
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
