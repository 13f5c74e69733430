"""What the carrier's page says of the packs that were handed in, and of what to do with each."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent.base.passing import count
from agent.carrier import pack
from agent.carrier.importing import REVOKED
from agent.carrier.visit import FOREIGN
from agent.daemon.pages import Html, tag
from agent.daemon.phones.stops import HandedInPack

_TONES = ("bad", "warn", "good")  # the order in which packs are listed
_STILL_THERE = "the device still has its files, and they come with the next pack from there."
_ASK = "Keep this pack, tell the operator, and hand it in again later."
_FOR_THE_GATEWAY = "Keep it, and hand it in at the gateway."
_FOR_THE_DEVICES = "Keep it, and hand it in at each device."


class _Outcome(NamedTuple):
    tone: str
    news: str
    advice: str


def answer(handed: Sequence[HandedInPack], at_gateway: bool) -> Html:
    """A pack that was handed in twice is listed once. Those that need something done come first."""
    latest: dict[str, _Outcome] = {}  # the newest first
    for each in reversed(handed):
        latest.setdefault(each.file, _outcome(each, at_gateway))
    listed = sorted(latest.items(), key=lambda each: _TONES.index(each[1].tone))
    rows = (
        tag("li", tag("p", tag("b", news), class_=tone), tag("p", advice), _faint(file or "A pack"))
        for file, (tone, news, advice) in listed
    )
    return tag("section", _delivered(handed), tag("ul", rows), id="answer")


def _delivered(handed: Sequence[HandedInPack]) -> Iterator[Html]:
    """Only what these packs put in the inbox counts, and a growing file counts once."""
    names = sorted({name for each in handed for name in each.summary["new"]})
    unnamed = sum(each.summary["new_items"] - len(each.summary["new"]) for each in handed)
    if names:
        total = tag("summary", f"Delivered {count(len(names) + unnamed, 'file')}")
        more = _faint(f"And {unnamed:,} more.") if unnamed else None
        yield tag("details", total, tag("div", map(_faint, names), more, class_="names"))


def _outcome(handed: HandedInPack, at_gateway: bool) -> _Outcome:
    summary, skipped = handed.summary, handed.summary["skipped"]
    if handed.cut:
        return _Outcome("bad", "The upload was cut short.", "Keep this pack, and hand it in again.")
    if FOREIGN in skipped:
        return _Outcome("bad", "This pack is from other devices.", "Keep it for their gateway.")
    if pack.NEWER in skipped:
        return _Outcome("bad", "This pack is too new for here.", "Keep it, and tell the operator.")
    if not summary["packs"]:
        return _Outcome("bad", "This is not a pack.", "Choose a download with .mule in its name.")
    if summary["incomplete_packs"] or skipped.keys() & {pack.DAMAGED, pack.UNREADABLE}:
        fault = "incomplete" if summary["incomplete_packs"] else "damaged"
        is_return_pack = summary["from_gateway"] or (
            summary["from_gateway"] is None and not at_gateway
        )
        rest = "take a new one when you are at the gateway." if is_return_pack else _STILL_THERE
        advice = f"If you can finish its download, hand it in again. If not, {rest}"
        return _Outcome("bad", f"This pack is {fault}.", advice)
    if at_gateway and summary["from_gateway"]:
        return _Outcome("warn", "This is a return pack, for the devices.", _FOR_THE_DEVICES)
    if not at_gateway and summary["from_gateway"] is False:
        return _Outcome("warn", "This pack is from a device.", _FOR_THE_GATEWAY)
    if at_gateway and REVOKED in skipped:
        return _Outcome("bad", "Some files were refused: their device is shut out.", _ASK)
    if summary["declined"]:
        return _Outcome("bad", "Some of its files could not be stored here.", _ASK)
    if not at_gateway:
        is_known = summary["from_gateway"]
        advice = "Keep it for the other devices. You may delete it when your round is over."
        return _Outcome("good", "Handed in.", advice if is_known else "Keep it until the gateway.")
    news = "Handed in." if summary["taken_items"] else "Handed in. It had no new files."
    return _Outcome("good", news, "You may delete this pack.")


def _faint(text: str) -> Html:
    return tag("p", text, class_="faint")
