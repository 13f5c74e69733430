"""A node's HTTP server: who may read it, `/healthz` and `/metrics`."""

import asyncio
import ipaddress
import logging
import re
import secrets

from aiohttp import HttpVersion11, web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from agent.base.address import DEFAULT_HTTP_PORT, LOOPBACK, Address
from agent.base.errors import PackmuleError, reason
from agent.base.text import read_text
from agent.daemon import pages
from agent.daemon.metrics import Metrics
from agent.daemon.service import Service
from agent.engine.node import Node
from agent.host import disk, groups
from agent.network.connector import open_listener

_PATIENCE_S = 10.0  # how long a request waits for the engine to answer
_LOCAL_HOST = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_PROXY_HEADER = re.compile(
    r"via|(x-)?(forwarded|original)(-.*)?|(.*-)?(real|client|connecting)-ip", re.IGNORECASE
)
_SIGN_IN = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Packmule</title><h1>Packmule</h1>
<form><p><label>Token <input name="token" type="password" required autofocus></label>
<button>Open</button></form>
<p>{}It is in the file <code>http-token</code>, in this node's state folder.
"""

log = logging.getLogger(__name__)


class WebServer:
    """A node's HTTP server, with `/healthz` and `/metrics`. Subclasses add their own routes.

    Every path but `/healthz` needs the token, unless the request is trusted as local. Handlers run
    on the event loop, and read the node's state through `Service.call`. The constructor takes the
    port, so that a mistake stops the daemon before it has begun.
    """

    def __init__(self, node: Node) -> None:
        self.node = node
        self._token = _load_token(node)
        self._cookie = f"packmule-{node.identity.fleet_id}-{node.name}"  # cookies ignore ports
        usual = Address(LOOPBACK, DEFAULT_HTTP_PORT)
        self._listener = open_listener(node.config.http or None, usual, "--http")
        self._address = Address(*self._listener.getsockname()[:2])
        on_loopback = ipaddress.ip_address(self._address.host).is_loopback
        self._trusts_locals = on_loopback and not node.config.http_require_token

    def close(self) -> None:
        self._listener.close()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/healthz", self._health), web.get("/metrics", self._metrics)]

    async def gather(self, metrics: Metrics) -> None:
        await self.service.call(self.measure, metrics)

    def measure(self, metrics: Metrics) -> None:
        """Add the node's figures to `metrics`. This runs on the engine's thread."""
        metrics.add_node(self.node)

    async def run(self, service: Service) -> None:
        self.service = service
        service.notes["http"] = url = f"http://{self._address}/"
        lock = "" if self._trusts_locals else f", with the token in {self.node.folder.http_token}"
        log.info("serving %s%s", url, lock)
        app = web.Application(middlewares=[self._guard], client_max_size=1024)
        app.add_routes(self.routes())
        await pages.serve(app, self._listener)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path == "/" and self._is_token(request.query.get("token", "")):
            return pages.remembering(self._cookie, self._token)
        if request.path != "/healthz" and not self._admits(request):
            return _refusal(request)
        try:
            async with asyncio.timeout(_PATIENCE_S):
                return await handler(request)
        except web.HTTPClientError as error:
            return web.json_response({"error": error.text}, status=error.status)
        except (PackmuleError, TimeoutError) as error:
            cause = str(error) or "the daemon is too busy to answer"
            return web.json_response({"error": cause}, status=503)

    def _admits(self, request: web.Request) -> bool:
        if self._trusts_locals and _looks_local(request):
            return True
        return self._is_token(pages.credential(request, self._cookie))

    def _is_token(self, given: str) -> bool:
        return secrets.compare_digest(given.strip().encode(errors="replace"), self._token.encode())

    async def _health(self, _: web.Request) -> web.Response:
        await self.service.call(lambda: None)
        return web.json_response({"status": "ok"})

    async def _metrics(self, _: web.Request) -> web.Response:
        await self.gather(metrics := Metrics())
        return web.Response(body=metrics.text(), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


def _looks_local(request: web.Request) -> bool:
    """Whether the request seems to come from this host, and not through a proxy.

    A proxy need leave no trace at all, which is what `http_require_token` is for.
    """
    headers = request.headers
    # HTTP/1.0 closes anyway, so a client of that age does not ask for it. nginx does.
    by_nginx = request.version < HttpVersion11 and headers.get("Connection", "").lower() == "close"
    if by_nginx or any(map(_PROXY_HEADER.fullmatch, headers)):
        return False
    # The host is checked because a foreign web page can have its own name lead to loopback.
    return bool(_LOCAL_HOST.fullmatch(headers.get("Host", "")))


def _refusal(request: web.Request) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"}
    if request.path != "/":
        cure = "send the token from the state folder's http-token, as `Authorization: Bearer`"
        return web.json_response({"error": cure}, status=401, headers=headers)
    page = _SIGN_IN.format("That is not the token. " if "token" in request.query else "")
    return web.Response(text=page, status=401, content_type="text/html", headers=headers)


def _load_token(node: Node) -> str:
    path = node.folder.http_token
    if not path.exists():
        token = secrets.token_urlsafe(24)
        try:
            disk.write_new(path, token + "\n")
            groups.set_mode(path, 0o640)
        except OSError as error:  # a full disk must not keep the node from starting
            log.error("cannot write %s: %s", path, reason(error))
        return token
    groups.shut_out_shared(path)
    token = read_text(path, "token").strip()
    if not re.fullmatch(r"[A-Za-z0-9._~+/=-]{16,200}", token):
        raise PackmuleError(f"{path} needs 16 to 200 letters and digits: delete it for a new one")
    return token
