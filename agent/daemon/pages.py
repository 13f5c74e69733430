"""What a node's web servers share: running one, its headers, and writing small pages."""

import asyncio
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

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_TYPES[".svg"] = "image/svg+xml"
_VOID = ("input", "link", "meta")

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
    title: str, script: str, *body: Content, head: Content = None, status: int = 200
) -> web.Response:
    top = tag(
        "head",
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"Packmule: {title}"),
        tag("link", rel="stylesheet", href="plain.css"),
        tag("script", src=script, defer=""),
        head,
    )
    heading = tag("h1", "Packmule ", tag("span", title, class_="faint"))
    text = tag("html", top, tag("body", heading, tag("main", *body)), lang="en")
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
    onward.set_cookie(cookie, secret, max_age=365 * 86400, httponly=True, samesite="Lax")
    return onward


def to_front() -> web.Response:
    return web.Response(status=303, headers={"Location": "./"})


def credential(request: web.Request, cookie: str) -> str:
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    return bearer if scheme.lower() == "bearer" else request.cookies.get(cookie, "")


async def serve(app: web.Application, listener: socket.socket) -> None:
    app.on_response_prepare.append(_add_headers)
    app.middlewares.insert(0, _log_faults)
    # No access log: a token may be in the address.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, keepalive_timeout=30)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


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
