"""The status page, and the read-only API behind it."""

import functools
import time

from aiohttp import web

from agent.base.device_report import DeviceReport
from agent.base.errors import PackmuleError
from agent.base.text import MAX_NAME_BYTES
from agent.base.units import parse_since
from agent.daemon.cached_view import CachedView
from agent.daemon.metrics import Metrics, in_and_out
from agent.daemon.pages import file_route
from agent.daemon.web import WebServer
from agent.engine import reports
from agent.engine.node import Node
from agent.inbox import events, listing, receipts
from agent.storage.index.deliveries import LAST_SERIAL, Search
from infra_gateway import overview
from infra_gateway.device_metrics import add_devices

_SCRIPTS = ("page", "devices", "files", "fleet", "graph", "needs", "record", "routes", "text")
_FILES = ("page.css", "icon.svg", *(f"{name}.js" for name in _SCRIPTS))


class Website(WebServer):
    """A gateway's web server, which adds the status page and its API to `WebServer`.

    No route changes the node. Handlers run on the event loop, and read the node on the engine's
    thread, through `Service.call` or a `CachedView`.
    """

    def __init__(self, node: Node, devices: CachedView[list[DeviceReport]] | None) -> None:
        """`devices` is the fleet's view, which only the collector has."""
        super().__init__(node)
        self._devices = devices
        self._overview = CachedView(functools.partial(overview.overview, node))

    def routes(self) -> list[web.RouteDef]:
        return [
            *super().routes(),
            file_route("infra_gateway", "index.html", "/"),
            *(file_route("infra_gateway", name) for name in _FILES),
            web.get("/api/v1/overview", self._show_overview),
            web.get("/api/v1/fleet", self._show_fleet),
            web.get("/api/v1/fleet/{name}", self._show_device),
            web.get("/api/v1/deliveries", self._show_deliveries),
            web.get("/api/v1/items/{id}", self._show_item),
        ]

    async def gather(self, metrics: Metrics) -> None:
        await super().gather(metrics)
        if self._devices:
            add_devices(metrics, await self._fleet())

    def measure(self, metrics: Metrics) -> None:
        super().measure(metrics)
        node = self.node
        ages = {row["name"]: row["last_contact_s"] for row in overview.nodes(node) if row["via"]}
        metrics.gauge("node_silence_seconds", "Since a gateway last heard the node", ages, "node")
        if broker := self.service.notes.get("broker"):
            well = broker["connected"] and not broker["problem"]
            metrics.gauge("broker_ok", "1 if the broker is connected and refuses nothing", well)
        if node.identity.is_collector:
            size_bytes = receipts.totals(node.index)["bytes"]
            metrics.counter("delivered_bytes", "Size of the files delivered", size_bytes)
            metrics.counter("delivered", "Files delivered", receipts.timings(node.index), "timing")
            outgoing = in_and_out(node)[1]
            metrics.gauge("outgoing_items", "Files on their way to devices", len(outgoing))
            waiting = {each: node.index.events.count(each) for each in (events.BROKER, events.HOOK)}
            metrics.gauge("events_waiting", "Events still kept on disk", waiting, "channel")
            failures = node.local.tallies.totals["hook_failures"]
            metrics.counter("hook_failures", "Failed runs of the hook", failures)
            failed = node.index.deliveries.count_failed()
            metrics.gauge("hook_failed_files", "Files whose hook failed at its last run", failed)

    async def _show_overview(self, _: web.Request) -> web.Response:
        seen = await self._overview.get(self.service)
        more = {"broker": self.service.notes.get("broker"), "emulation": self.service.scene}
        return _compressed(seen | more)

    async def _show_fleet(self, _: web.Request) -> web.Response:
        return _compressed({"devices": await self._fleet()})

    async def _show_device(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        for device in await self._fleet():
            if device["name"] == name:
                return web.json_response(device)
        raise web.HTTPNotFound(text=f"no device is named {name[:64]!r}: see /api/v1/fleet")

    async def _fleet(self) -> list[DeviceReport]:
        if self._devices is None:
            raise web.HTTPNotFound(text="an edge cannot read devices' reports: ask the collector")
        return await self._devices.get(self.service)

    async def _show_deliveries(self, request: web.Request) -> web.Response:
        found = await self.service.call(listing.deliveries, self.node.local, _search(request))
        return web.json_response({"deliveries": found})

    async def _show_item(self, request: web.Request) -> web.Response:
        def find() -> web.Response:
            try:
                return web.json_response(reports.find(self.node.local, request.match_info["id"]))
            except PackmuleError as error:
                return web.json_response({"error": str(error)}, status=404)

        return await self.service.call(find)


def _compressed(value: object) -> web.Response:
    response = web.json_response(value)
    response.enable_compression()
    return response


def _search(request: web.Request) -> Search:
    query = request.query
    if len(name := query.get("name", "")) > MAX_NAME_BYTES:
        raise web.HTTPBadRequest(text=f"name has {MAX_NAME_BYTES} characters at most")
    if query.get("logs", "parts") not in ("parts", "whole"):
        raise web.HTTPBadRequest(text="logs must be parts or whole")
    try:
        since_s = parse_since(query["since"], time.time()) if "since" in query else None
    except PackmuleError as error:
        raise web.HTTPBadRequest(text=f"since: {error}") from None
    return Search(
        name,
        query.get("device", ""),
        since_s,
        before=_number(request, "before", LAST_SERIAL, LAST_SERIAL),
        limit=_number(request, "limit", 100, listing.MOST_AT_ONCE),
        whole_logs=query.get("logs") == "whole",
    )


def _number(request: web.Request, key: str, default: int, most: int) -> int:
    text = request.query.get(key, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and 1 <= int(text) <= most):
        raise web.HTTPBadRequest(text=f"{key} must be a whole number from 1 to {most}")
    return int(text)
