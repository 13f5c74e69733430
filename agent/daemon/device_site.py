"""A device's own page, for the person who carries it: when to walk on, and what is aboard."""

from aiohttp import web

from agent.base import passing
from agent.base.report_types import ContactReport
from agent.base.units import format_size
from agent.daemon import pages
from agent.daemon.cached_view import CachedView
from agent.daemon.pages import Html, tag
from agent.daemon.web import WebServer
from agent.engine import reports
from agent.engine.node import Node

_MOST_SENDERS = 100


class DeviceSite(WebServer):
    """A device's web server, which adds a page of its contacts and its load to `WebServer`.

    Its handlers run on the event loop. Only `_look` reads the node's state, on the engine's thread.
    """

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._view = CachedView(self._look)

    def routes(self) -> list[web.RouteDef]:
        files = (pages.file_route("agent.daemon", name) for name in ("plain.css", "device.js"))
        return [*super().routes(), web.get("/", self._show), *files]

    async def _show(self, _: web.Request) -> web.Response:
        again = tag("noscript", tag("meta", http_equiv="refresh", content="2"))
        view = await self._view.get(self.service)
        return pages.page(self.node.name, "device.js", view, head=again)

    def _look(self) -> list[Html]:
        node = self.node
        contacts = sorted(node.contact_reports(), key=lambda each: (each["done"], each["peer"]))
        problems = [tag("p", f"Problem: {p}", class_="card bad") for p in node.problems.values()]
        return [_banner(contacts), *problems, *map(_contact, contacts), self._aboard()]

    def _aboard(self) -> Html:
        node, aboard = self.node, reports.aboard(self.node.local)
        rows = [(each["sender"], passing.load([each])) for each in aboard[:_MOST_SENDERS]]
        if rest := aboard[_MOST_SENDERS:]:
            rows.append((f"{len(rest)} more senders", passing.load(rest)))
        if own_bytes := node.store.held_bytes[node.name]:
            rows.append(("Its own", format_size(own_bytes)))
        room = format_size(max(node.room.left_bytes(for_others=True), 0))
        return tag(
            "section",
            tag("h2", "Aboard"),
            tag("p", passing.load(aboard) if aboard else "Nothing", " from others."),
            tag("ul", (tag("li", tag("b", name), tag("span", load)) for name, load in rows)),
            tag("p", f"There is room for {room} more.", class_="faint"),
            id="aboard",
        )


def _banner(contacts: list[ContactReport]) -> Html:
    if not contacts:
        return tag("p", "Nobody is in range", class_="banner")
    if all(contact["done"] for contact in contacts):
        return tag("p", "Done, you can leave", class_="banner good")
    return tag("p", "Stay in range", class_="banner warn")


def _contact(contact: ContactReport) -> Html:
    moved_bytes = contact["given_bytes"] + contact["taken_bytes"]
    all_bytes = moved_bytes + contact["giving_bytes"] + contact["taking_bytes"]
    bar = tag("progress", value=str(moved_bytes), max=str(all_bytes or 1))
    return tag(
        "section",
        tag("h2", contact["peer"]),
        tag("p", passing.verdict(contact), class_="good" if contact["done"] else "warn"),
        None if contact["done"] else bar,
        (tag("p", line, class_="faint") for line in passing.details(contact)),
    )
