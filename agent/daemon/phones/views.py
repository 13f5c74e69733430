"""What the carrier's page says."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aiohttp import web

from agent.base.passing import count
from agent.base.units import format_size
from agent.carrier.summary import VisitSummary
from agent.daemon import pages
from agent.daemon.pages import Html, tag
from agent.daemon.phones.pack_cache import Pack
from agent.engine.node import Node

_SCRIPT = "carrier.js"
_AT_DEVICE = {"15MB": "15 MB, for e-mail", "100MB": "100 MB", "500MB": "500 MB", "2GB": "2 GB"}
_AT_GATEWAY = {"4MB": "4 MB, mostly receipts", "100MB": "100 MB", "1GB": "1 GB"}
_USUAL = ("500MB", "4MB")


class HandedInPack(NamedTuple):
    """The outcome of one pack that a carrier handed in, and why its upload broke off, if it did."""

    file: str
    summary: VisitSummary
    cut: str | None


def sign_in(why: str | None) -> web.Response:
    """The page that asks for a pass. It names no node, since anyone in range can see it."""
    field = tag("input", name="pass", required="", autocomplete="off", autocapitalize="none")
    label = tag("label", "Your pass, or its link", field)
    form = tag("form", label, tag("button", "Open"), action="./")
    hint = tag("p", "Scan your pass's QR code, or paste it here. This browser will remember it.")
    section = tag("section", tag("h2", "Carry for this fleet"), hint, form)
    return pages.page("carrier", _SCRIPT, _alert(why), section, status=401)


def failure(why: str, status: int) -> web.Response:
    back = tag("p", tag("a", "Back", href="./"))
    return pages.page("carrier", _SCRIPT, _alert(why), back, status=status)


def front(node: Node, name: str, pack: Pack | None, handed: Sequence[HandedInPack]) -> web.Response:
    at_gateway = node.identity.is_gateway
    sections = [_take(at_gateway, pack), _hand_in(at_gateway, handed)]
    fetch = None
    if pack and not pack.offered:
        fetch = tag("meta", http_equiv="refresh", content=f"0; url=packs/{pack.browser_name}")
    whose = tag("p", f"You carry with the pass of {name}.", class_="faint")
    return pages.page(node.name, _SCRIPT, sections[:: -1 if at_gateway else 1], whose, head=fetch)


def sentence(cause: str) -> str:
    return f"{cause[:1].upper()}{cause[1:]}."


def _alert(why: str | None) -> Html | None:
    return tag("p", sentence(why), class_="card bad", role="alert") if why else None


def _take(at_gateway: bool, pack: Pack | None) -> Html:
    sizes = (
        tag("option", words, value=size, **({"selected": ""} if size in _USUAL else {}))
        for size, words in (_AT_GATEWAY if at_gateway else _AT_DEVICE).items()
    )
    purpose = "After handing in, take receipts and files back to the devices."
    return tag(
        "section",
        tag("h2", "Take a return pack" if at_gateway else "Take a pack"),
        tag("p", purpose if at_gateway else "One file downloads. Hand it in at the gateway."),
        tag(
            "form",
            tag("label", "At most", tag("select", sizes, name="size")),
            tag("button", "Take"),
            tag("p", role="status"),
            method="post",
            action="take",
        ),
        _packed(pack) if pack else None,
        id="take",
    )


def _packed(pack: Pack) -> Iterator[Html]:
    items, unsent_bytes = pack.summary["left_items"], pack.summary["unsent_bytes"]
    holds = f"pieces of {count(items, 'item')}" if items else "no files, only receipts and news"
    yield tag("p", f"Your pack has {format_size(pack.size_bytes)}: {holds}.", class_="good")
    link = tag("a", pack.browser_name, href=f"packs/{pack.browser_name}")
    yield tag("p", "Stay until the download ends. If it does not start, tap ", link)
    yield tag("p", "Do not open the file. If the browser asks, choose to keep it.", class_="faint")
    # What has been in no pack goes first, so packs that are taken in a row add up.
    if (waiting_bytes := unsent_bytes - pack.earlier_bytes) > 0:
        why = ", since this node's disk is nearly full" if pack.cramped else ""
        rest = f"About {format_size(waiting_bytes)} did not fit{why}. "
        yield tag("p", rest, "Take again for more.", class_="warn")
    elif items:
        together = "With your earlier packs, that" if unsent_bytes else "That"
        yield tag("p", f"{together} is all that waits here.")


def _hand_in(at_gateway: bool, handed: Sequence[HandedInPack]) -> Html:
    chooser = tag("input", type="file", name="pack", multiple="", required="")
    rows = (tag("li", tag("b", each.file or "A pack"), _outcome(each)) for each in reversed(handed))
    return tag(
        "section",
        tag("h2", "Hand in packs" if at_gateway else "Hand in a return pack"),
        tag(
            "form",
            tag("label", "Packs, from your downloads", chooser),
            tag("button", "Hand in"),
            tag("progress", hidden=""),
            tag("p", role="status"),
            method="post",
            action="hand-in",
            enctype="multipart/form-data",
        ),
        tag("ul", rows),
        id="hand-in",
    )


def _outcome(handed: HandedInPack) -> Iterator[Html]:
    summary = handed.summary
    good = []
    if delivered := summary["delivered_items"]:
        names = sorted(summary["delivered"])
        names += [f"and {delivered - len(names):,} more"] if delivered > len(names) else []
        total = tag("summary", f"Delivered {count(delivered, 'file')}", class_="good")
        yield tag("details", total, (tag("p", name, class_="faint") for name in names))
    if summary["taken_items"]:
        size = format_size(summary["taken_bytes"])
        good.append(f"Took {size} of {count(summary['taken_items'], 'item')}.")
    if summary["receipts"]:
        good.append(f"Took {count(summary['receipts'], 'receipt')}.")
    bad = [f"{count(n, 'item')} not taken: {why}." for why, n in summary["declined"].items()]
    bad += [f"Skipped {count(n, 'part')}: {why}." for why, n in summary["skipped"].items()]
    if handed.cut:
        bad.append(f"{sentence(handed.cut)} What came is kept: hand it in again for the rest.")
    elif summary["skipped"] and not (good or delivered):
        bad.append("Check that this file is a pack of this fleet's.")
    yield from (tag("p", line, class_="good") for line in good)
    yield from (tag("p", line, class_="bad") for line in bad)
    if not (delivered or good or bad):
        yield tag("p", "It had no files or receipts that were new here.", class_="faint")
