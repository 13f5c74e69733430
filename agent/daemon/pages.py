"""What a node's web servers share: running one, its headers, and writing small pages."""

import asyncio
import contextlib
import html
import logging
import socket
from collections.abc import Iterable
from importlib import resources
from pathlib import PurePath

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from agent.base.text import printable
from agent.network.places import Places, callers

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_TYPES[".svg"] = "image/svg+xml"
_VOID = ("input", "link", "meta")
MOST_CONNECTIONS = 64
# The time for an answer to leave and the next request to come in, however they trickle.
_BETWEEN_REQUESTS_S = 30.0
_CROWDED = (
    b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nRetry-After: 1\r\n"
    b'Connection: close\r\n\r\n{"error": "the daemon has too many connections: try again"}'
)

log = logging.getLogger(__name__)


class Html(str):
    """A string that is already markup. `tag` escapes every other string as text."""


Content = str | Iterable[str] | None


def tag(name: str, /, *children: Content, **attributes: str) -> Html:
    """Build an HTML element, escaping its attributes and any child that is not `Html`.

    In an attribute's name, `class_` stands for `class`, and `http_equiv` for `http-equiv`.
    """
    pairs = ((key.strip("_").replace("_", "-"), value) for key, value in attributes.items())
    start = "".join(f' {key}="{html.escape(value)}"' for key, value in pairs)
    parts = (part for c in children if c for part in ([c] if isinstance(c, str) else c))
    inner = "".join(p if isinstance(p, Html) else html.escape(printable(p)) for p in parts)
    return Html(f"<{name}{start}>" + ("" if name in _VOID else f"{inner}</{name}>"))


def page(
    title: str,
    script: str,
    *body: Content,
    head: Content = None,
    status: int = 200,
    top: str = "./",
) -> web.Response:
    """`top` leads from the page's address to the front page's."""
    start = tag(
        "head",
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"Packmule: {title}"),
        tag("link", rel="stylesheet", href=f"{top}plain.css"),
        tag("script", src=top + script, defer=""),
        head,
    )
    heading = tag("h1", "Packmule ", tag("span", title, class_="faint"))
    text = tag("html", start, tag("body", heading, tag("main", *body)), lang="en")
    return web.Response(text=f"<!doctype html>{text}", content_type="text/html", status=status)


def file_route(package: str, name: str, path: str = "") -> web.RouteDef:
    """A route that serves one file from the package's `page` folder."""

    async def show(_: web.Request) -> web.Response:
        body = resources.files(package).joinpath("page").joinpath(name).read_bytes()
        return web.Response(body=body, content_type=_TYPES[PurePath(name).suffix], charset="utf-8")

    return web.get(path or f"/{name}", show)


def remembering(cookie: str, secret: str) -> web.Response:
    """Store the secret in a cookie, and redirect so that it leaves the address bar."""
    onward = to_front()
    remember(onward, cookie, secret)
    return onward


def remember(response: web.Response, cookie: str, value: str) -> None:
    response.set_cookie(cookie, value, max_age=365 * 86400, httponly=True, samesite="Lax")


def way_to_front(request: web.Request) -> str:
    """Return a relative address, which also holds behind a proxy."""
    return "../" * (request.rel_url.raw_path.count("/") - 1) or "./"


def to_front() -> web.Response:
    return web.Response(status=303, headers={"Location": "./"})


def credential(request: web.Request, cookie: str) -> str:
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    return bearer if scheme.lower() == "bearer" else request.cookies.get(cookie, "")


async def serve(app: web.Application, listener: socket.socket) -> None:
    app.on_response_prepare.append(_add_headers)
    connections = _Connections()
    app.middlewares[:0] = _log_faults, connections.serving, _refuse_encoded
    # No access log: a token may be in the address.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, auto_decompress=False)
    await runner.setup()
    assert runner.server
    try:
        async for connection, host in callers(listener, log.debug):
            await connections.admit(connection, host, runner.server())
    finally:
        await runner.cleanup()


class _Connections:
    """One server's connections: there are only so many, and each has a deadline between requests.

    While a request is served, its handler has the deadline. Only the event loop may touch this.
    """

    def __init__(self) -> None:
        self._places: Places[web.RequestHandler] = Places(MOST_CONNECTIONS)
        self._transports: dict[web.RequestHandler, asyncio.Transport] = {}
        self._deadlines: dict[web.RequestHandler, asyncio.TimerHandle] = {}

    async def admit(self, connection: socket.socket, host: str, client: web.RequestHandler) -> None:
        for each, transport in list(self._transports.items()):
            if transport.is_closing() and not transport.get_write_buffer_size():
                self._drop(each)
        displaced, loop = self._places.enter(client, host), asyncio.get_running_loop()
        if displaced is client:
            with connection, contextlib.suppress(OSError):
                connection.send(_CROWDED)
            return
        if displaced:
            if displaced in self._deadlines:  # no answer is under way
                self._transports[displaced].write(_CROWDED)
            self._drop(displaced)
        self._await_request(client)
        try:
            transport, _ = await loop.connect_accepted_socket(lambda: client, connection)
        except OSError:  # it was reset already
            connection.close()
            self._drop(client)
        else:
            self._transports[client] = transport

    @web.middleware
    async def serving(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        client = request.protocol
        if deadline := self._deadlines.pop(client, None):
            deadline.cancel()
        try:
            with self._places.busy(client):
                return await handler(request)
        finally:
            if deadline:
                self._await_request(client)

    def _await_request(self, client: web.RequestHandler) -> None:
        loop = asyncio.get_running_loop()
        self._deadlines[client] = loop.call_later(_BETWEEN_REQUESTS_S, self._drop, client)

    def _drop(self, client: web.RequestHandler) -> None:
        self._places.leave(client)
        if deadline := self._deadlines.pop(client, None):
            deadline.cancel()
        if transport := self._transports.pop(client, None):
            transport.abort()


@web.middleware
async def _refuse_encoded(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A few megabytes can unpack to gigabytes, and nothing that is sent here would shrink."""
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        return web.json_response({"error": "send the request with no compression"}, status=415)
    return await handler(request)


@web.middleware
async def _log_faults(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Log a handler's bugs. aiohttp's own log is off, since it reports malformed requests too."""
    try:
        return await handler(request)
    except (web.HTTPException, web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise
    except Exception:
        log.exception("internal error in serving a page")
        raise


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
