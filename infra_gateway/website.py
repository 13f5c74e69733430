"""The status page, and the read-only API behind it."""

import asyncio
from importlib import resources

from aiohttp import web

from agent.daemon.metrics import Metrics
from agent.daemon.web import WebServer
from agent.engine import reports
from agent.engine.node import Node
from agent.errors import PackmuleError
from agent.inbox import events, recipient
from infra_gateway import overview

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/graph.js": ("graph.js", "text/javascript"),
    "/text.js": ("text.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_FRESH_S = 0.2
_IDLE_SHARE = 20  # however many look at the page, it gets a twentieth of the engine's time
_MAX_DELIVERIES = 1000


class Website(WebServer):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._looking = asyncio.Lock()
        self._overview: overview.Row = {}
        self._stale_at_s = self._cost_s = 0.0

    def routes(self) -> list[web.RouteDef]:
        return [
            *super().routes(),
            *(web.get(path, _file) for path in _FILES),
            web.get("/api/v1/overview", self._show_overview),
            web.get("/api/v1/deliveries", self._show_deliveries),
            web.get("/api/v1/items/{id}", self._show_item),
        ]

    def measure(self, metrics: Metrics) -> None:
        super().measure(metrics)
        node = self.node
        ages = {row["name"]: row["last_contact_s"] for row in overview.nodes(node) if row["via"]}
        metrics.gauge("node_silence_seconds", "Since a gateway last heard the node", ages, "node")
        if broker := self.service.notes.get("broker"):
            well = broker["connected"] and not broker["problem"]
            metrics.gauge("broker_ok", "1 if the broker is connected and refuses nothing", well)
        if node.identity.is_collector:
            counts = recipient.totals(node)
            metrics.counter("delivered_bytes", "Size of the files delivered", counts.pop("bytes"))
            metrics.counter("delivered", "Files delivered", counts, "timing")
            waiting = {each: node.store.events.count(each) for each in (events.BROKER, events.HOOK)}
            metrics.gauge("events_waiting", "Events still kept on disk", waiting, "channel")
            failures = node.holdings.totals["hook_failures"]
            metrics.counter("hook_failures", "Failed runs of the hook", failures)

    async def _show_overview(self, _: web.Request) -> web.Response:
        now_s = asyncio.get_running_loop().time
        async with self._looking:
            if now_s() >= self._stale_at_s:
                await self.service.call(self._look)
                self._stale_at_s = now_s() + max(_FRESH_S, _IDLE_SHARE * self._cost_s)
        more = {"broker": self.service.notes.get("broker"), "emulation": self.service.scene}
        response = web.json_response(self._overview | more)
        response.enable_compression()
        return response

    def _look(self) -> None:
        running_s = self.node.clock.running_s
        began_s = running_s()
        self._overview = overview.overview(self.node)
        self._cost_s = running_s() - began_s

    async def _show_deliveries(self, request: web.Request) -> web.Response:
        limit = _number(request, "limit", 100, _MAX_DELIVERIES)
        before = _number(request, "before", 2**62, 2**62)
        found = await self.service.call(overview.deliveries, self.node, limit, before)
        return web.json_response({"deliveries": found})

    async def _show_item(self, request: web.Request) -> web.Response:
        def find() -> web.Response:
            try:
                return web.json_response(reports.find(self.node, request.match_info["id"]))
            except PackmuleError as error:
                return web.json_response({"error": str(error)}, status=404)

        return await self.service.call(find)


async def _file(request: web.Request) -> web.Response:
    name, kind = _FILES[request.path]
    body = resources.files("infra_gateway").joinpath("page").joinpath(name).read_bytes()
    return web.Response(body=body, content_type=kind, charset="utf-8")


def _number(request: web.Request, key: str, default: int, most: int) -> int:
    text = request.query.get(key, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and 1 <= int(text) <= most):
        raise web.HTTPBadRequest(text=f"{key} must be a whole number from 1 to {most}")
    return int(text)
