"""What the carrier's page says. Its reader knows of files, packs, devices and the gateway."""

from collections.abc import Iterator
from typing import NamedTuple

from aiohttp import web

from agent.base.passing import count
from agent.base.units import format_size, parse_size
from agent.carrier.desk import FilesLeft
from agent.daemon import pages
from agent.daemon.pages import Html, tag
from agent.daemon.phones import outcomes
from agent.daemon.phones.pack_cache import Pack
from agent.daemon.phones.stops import Stop

_SCRIPT = "carrier.js"
_AT_DEVICE = {"15MB": "15 MB, for e-mail", "100MB": "100 MB", "500MB": "500 MB", "2GB": "2 GB"}
_AT_GATEWAY = {"4MB": "4 MB", "100MB": "100 MB", "1GB": "1 GB"}


class Scene(NamedTuple):
    """All that the front page shows."""

    node: str
    at_gateway: bool
    stop: Stop
    left: FilesLeft
    size: str | None  # the number of bytes that this phone chose last


class _Step(NamedTuple):
    """The one thing to do next."""

    name: str
    tone: str
    title: str
    detail: str


def sign_in(why: str | None, top: str) -> web.Response:
    """The page that asks for a pass. It names no node, since anyone in range can see it."""
    field = tag("input", name="pass", required="", autocomplete="off", autocapitalize="none")
    label = tag("label", "Your pass, or its link", field)
    form = tag("form", label, tag("button", "Open"), action=top)
    hint = tag("p", "Scan your pass's QR code, or paste it here. This browser will remember it.")
    section = tag("section", tag("h2", "Carry files"), hint, form)
    return pages.page("carrier", _SCRIPT, _alert(why), section, status=401, top=top)


def failure(why: str, status: int, top: str) -> web.Response:
    onward = tag("a", "Go on", href=top, class_="button")
    return pages.page("carrier", _SCRIPT, _alert(why), onward, status=status, top=top)


def front(scene: Scene) -> web.Response:
    """The answer to what was just done comes first, then the next step, and then the rest."""
    stop, step = scene.stop, _next_step(scene)
    answer = outcomes.answer(stop.handed, scene.at_gateway) if stop.handed else None
    banner = tag(
        "div",
        tag("p", step.title),
        tag("p", step.detail, class_="detail"),
        class_=f"banner {step.tone}",
        id="next",
        data_step=step.name,
    )
    take, hand_in = _take(scene, step), _hand_in(scene, step)
    forms = (hand_in, take) if step.name == "hand-in" else (take, hand_in)
    sections = (answer, banner, *forms) if stop.has_just_handed_in else (banner, *forms, answer)
    onward = None
    if stop.is_packing:
        onward = tag("meta", http_equiv="refresh", content="2")
    elif stop.packs and not stop.packs[-1].offered:
        onward = tag("meta", http_equiv="refresh", content=f"0; url={_address(stop.packs[-1])}")
    whose = tag("p", f"You carry with the pass of {stop.held.name}.", class_="faint")
    return pages.page(scene.node, _SCRIPT, *sections, whose, head=onward)


def _alert(why: str | None) -> Html | None:
    sentence = why and f"{why[:1].upper()}{why[1:]}."
    return tag("p", sentence, class_="card bad", role="alert") if why else None


def _next_step(scene: Scene) -> _Step:
    stop, left = scene.stop, scene.left
    if stop.is_packing:
        return _Step("packing", "warn", "Packing. Stay here", "A large pack takes a few minutes.")
    if not stop.packs:
        return _first_step(scene)
    download = stop.packs[-1].download
    if download.is_under_way:
        detail = "If the browser asks, choose to keep the file. Do not open it."
        return _Step("downloading", "warn", "Stay until the download ends", detail)
    if not download.is_whole:
        detail = f"{_waiting(left)} Download the pack again, or take a new one."
        return _Step("broken", "bad", "The download did not finish", detail)
    if left.files:
        why = " There is little room here, so packs are small." if stop.packs[-1].cramped else ""
        return _Step("more", "warn", "Take another pack", _waiting(left) + why)
    if left.orders != stop.orders:
        return _Step("more", "warn", "Take another pack", "There is news for the devices.")
    then = "Hand in your packs at the gateway."
    if scene.at_gateway:
        then = "Hand in the return pack at each device on your next round."
    if left.not_ready:
        detail = f"{count(left.not_ready, 'file')} cannot leave yet, and will go next time. {then}"
        return _Step("done", "good", "You have the files that are ready", detail)
    return _Step("done", "good", "That is all. You can go", then)


def _first_step(scene: Scene) -> _Step:
    if scene.at_gateway and scene.stop.handed:
        detail = (
            "First hand in any other packs. The return pack tells the devices what has arrived."
        )
        return _Step("take", "", "Next, take the return pack", detail)
    if scene.at_gateway:
        return _Step("hand-in", "", "Hand in your packs", "They are in your downloads.")
    if scene.stop.handed:
        return _Step("take", "", "Next, take a pack", _waiting(scene.left))
    detail = "You got it at the gateway. If you have none, take a pack below."
    return _Step("hand-in", "", "First, hand in your return pack", detail)


def _waiting(left: FilesLeft) -> str:
    if not left.files:
        return "Even with no files, a pack carries news."
    return f"Left to take: {count(left.files, 'file')}, about {format_size(left.size_bytes)}."


def _button(words: str, is_next: bool) -> Html:
    return tag("button", words, class_="" if is_next else "quiet")


def _take(scene: Scene, step: _Step) -> Html:
    stop, sizes = scene.stop, _AT_GATEWAY if scene.at_gateway else _AT_DEVICE
    usual = "4MB" if scene.at_gateway else "500MB"
    chosen = next((size for size in sizes if str(int(parse_size(size))) == scene.size), usual)
    options = (
        tag("option", words, value=size, **({"selected": ""} if size == chosen else {}))
        for size, words in sizes.items()
    )
    form = tag(
        "form",
        tag("label", "At most", tag("select", options, name="size")),
        tag("input", type="hidden", name="files", value="rest"),
        _button("Take", step.name in ("take", "more", "broken")),
        tag("p", role="status"),
        method="post",
        action="take",
    )
    look_again = tag("noscript", tag("p", tag("a", "See whether it has ended", href="./")))
    return tag(
        "section",
        tag("h2", "Take the return pack" if scene.at_gateway else "Take a pack"),
        None if stop.packs else tag("p", "A pack is one download, with the files locked inside."),
        look_again if step.name in ("downloading", "broken") else None,
        None if stop.is_packing else form,
        tag("ul", map(_pack, reversed(stop.packs))),
        _start_over(chosen) if stop.packs and not stop.is_packing else None,
        id="take",
    )


def _pack(pack: Pack) -> Html:
    name = tag("a", pack.browser_name, href=_address(pack)) if pack.is_kept else pack.browser_name
    state = "downloading" if pack.download.is_under_way else "not downloaded"
    state = "downloaded" if pack.download.is_whole else state
    facts = f"{format_size(pack.size_bytes)}, {state}"
    return tag("li", tag("span", name), tag("span", facts, class_="faint"))


def _start_over(size: str) -> Iterator[Html]:
    fields = {"size": size, "files": "anew"}
    hidden = (tag("input", type="hidden", name=name, value=value) for name, value in fields.items())
    button, status = _button("Start over", is_next=False), tag("p", role="status")
    form = tag("form", hidden, button, status, method="post", action="take")
    advice = tag("p", "Nothing is lost. Start over, and the files are packed again.")
    yield tag("details", tag("summary", "Is a pack missing from your downloads?"), advice, form)


def _hand_in(scene: Scene, step: _Step) -> Html:
    chooser = tag("input", type="file", name="pack", multiple="", required="")
    return tag(
        "section",
        tag("h2", "Hand in packs" if scene.at_gateway else "Hand in the return pack"),
        tag(
            "form",
            tag("label", "Packs, from your downloads", chooser),
            _button("Hand in", step.name == "hand-in"),
            tag("progress", hidden=""),
            tag("p", role="status"),
            method="post",
            action="hand-in",
            enctype="multipart/form-data",
        ),
        id="hand-in",
    )


def _address(pack: Pack) -> str:
    return f"packs/{pack.browser_name}"
