"""The carrier's page: who may use it, how often, and its routes. It has a listener of its own."""

import asyncio
import contextlib
import logging
import secrets
import socket
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping

from aiohttp import web
from aiohttp.typedefs import Handler

from agent.base.address import Address
from agent.base.errors import PackmuleError
from agent.base.units import format_size, parse_size
from agent.carrier.medium import is_pack
from agent.carrier.wishes import Answered, PackWishes
from agent.daemon import pages
from agent.daemon.carrying import CarrierService
from agent.daemon.phones import transfer, views
from agent.daemon.phones.pack_cache import Pack, PackCache
from agent.daemon.phones.stops import HandedInPack, Stop, Stops
from agent.daemon.service import Service
from agent.network.connector import open_listener
from agent.routing.terms import parse_priority
from agent.security import passes, revocations
from agent.security.certificates import NotAuthenticError
from agent.security.passes import Pass

_FILES = ("plain.css", "carrier.js")
_PART = "carrier's page"
_RETRY_S = 5.0
_LEAST_BYTES = 100_000
_THIN_SIZE = "1MB"  # the most in a thin pack for which no size is given
_MOST_AT_WORK = 3  # each holds one of the few threads that the whole daemon shares
_MOST_DOWNLOADS = 8
_MOST_A_MINUTE = 120  # packs, made or handed in with one pass
_PHONE_COOKIE = "packmule-phone"
_CLOSING_LOOKS = 50  # a download that has just ended is waited for this often

log = logging.getLogger(__name__)


class CarrierSite:
    """The web server at which the bearer of a pass takes packs and hands them in.

    Every route but the static files needs a valid pass. A pass has one pack being made or read at a
    time, and a limited number each minute. The site runs on the event loop, and changes the node
    only through `Service` and `CarrierService`.
    """

    def __init__(self, service: Service, carrying: CarrierService) -> None:
        self._service, self._node, self._carrying = service, service.node, carrying
        self._packs = PackCache(service, carrying)
        self._cookie = f"packmule-pass-{self._node.identity.fleet_id}"  # the same at every node
        self._at_work: set[Pass] = set()
        self._downloads = asyncio.Semaphore(_MOST_DOWNLOADS)
        self._turns_s: dict[Pass, deque[float]] = defaultdict(lambda: deque(maxlen=_MOST_A_MINUTE))
        self._stops = Stops()
        self._size_cookie = f"packmule-size-{self._node.identity.member.role}"

    async def run(self) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=1024)
        app.add_routes(
            [
                web.get("/", self._front),
                web.post("/take", self._take),
                web.get("/packs/{name}", self._download),
                web.post("/hand-in", self._hand_in),
                *(pages.file_route("agent.daemon", name) for name in _FILES),
            ]
        )
        with await self._listen() as listener:
            log.info("the carrier's page is on %s", Address(*listener.getsockname()[:2]))
            async with asyncio.TaskGroup() as group:
                group.create_task(self._packs.run())
                await pages.serve(app, listener)

    async def _listen(self) -> socket.socket:
        """Open the listener, trying until it works, and report the problem meanwhile.

        The address may come up late, and a device must not stop its other work for that.
        """
        service, node = self._service, self._node
        while True:
            try:
                listener = open_listener(node.config.carrier_page, option="`carrier_page`")
            except PackmuleError as error:
                await service.attempt(node.problems.note, _PART, error.problem("port", ""))
                await asyncio.sleep(_RETRY_S)
            else:
                await service.attempt(node.problems.note, _PART, None)
                return listener

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path[1:] in _FILES:
            return await handler(request)
        pasted = request.query.get("pass") if request.path == "/" else None
        token = "".join((pasted or "").rpartition("pass=")[2].split())
        token = token or pages.credential(request, self._cookie)
        try:
            self._check(token)
        except NotAuthenticError as error:
            why = f"{error}: ask the operator for one"
            if _wants_json(request):
                return _refusal(request, why if token else "this needs a carrier's pass", 401)
            return views.sign_in(why if token else None, pages.way_to_front(request))
        if pasted is not None:
            return pages.remembering(self._cookie, token)
        try:
            return await handler(request)
        except web.HTTPNotFound as error:
            is_ours = request.match_info.http_exception is None
            return _refusal(request, (is_ours and error.text) or "there is no such page", 404)
        except web.HTTPClientError as error:
            return _refusal(request, error.text or error.reason, error.status)
        except PackmuleError as error:
            return _refusal(request, str(error), 503)

    def _check(self, token: str) -> Pass:
        held = passes.read(token, self._node.identity.authority)
        if revocations.refuses(self._node.trust.revoked, held):
            raise NotAuthenticError("that pass has been withdrawn")
        return held

    def _bearer(self, request: web.Request) -> Pass:
        return passes.read(pages.credential(request, self._cookie), self._node.identity.authority)

    async def _front(self, request: web.Request) -> web.Response:
        stop, node = await self._stop(request), self._node
        left = await self._carrying.files_left(stop.held.carrier, stop.fetched_pieces())
        size = request.cookies.get(self._size_cookie)
        response = views.front(views.Scene(node.name, node.identity.is_gateway, stop, left, size))
        if stop.packs and not (stop.is_packing or "look" in request.query):
            stop.packs[-1].offered = True
        if _PHONE_COOKIE not in request.cookies:
            pages.remember(response, _PHONE_COOKIE, secrets.token_hex(8))
        return response

    async def _stop(self, request: web.Request) -> Stop:
        """Return the phone's stop, once any download that has just ended has been judged."""
        stop = self._stops.of(self._bearer(request), request.cookies.get(_PHONE_COOKIE, "")[:16])
        for _ in range(_CLOSING_LOOKS):
            if any(pack.download.closing for pack in stop.packs):
                await asyncio.sleep(transfer.POLL_S)
        return stop

    async def _make(
        self, stop: Stop, size_bytes: int, wishes: PackWishes, answered: Answered | None = None
    ) -> Pack:
        stop.is_packing, stop.has_just_handed_in = True, False
        try:
            fetched, orders = stop.fetched_pieces(), await self._carrying.orders()
            stop.packs.append(
                await self._packs.make(stop.held, fetched, size_bytes, wishes, answered)
            )
            stop.orders = orders
        finally:
            stop.is_packing = False
        return stop.packs[-1]

    async def _take(self, request: web.Request) -> web.Response:
        stop = await self._stop(request)
        with _broken_form():
            fields = await asyncio.wait_for(request.post(), transfer.STALL_S)
        wishes = _wishes(fields, is_reply=False)._replace(skips_taken="files" in fields)
        wanted_bytes = _size_bytes(fields, wishes)
        if stop.is_packing and not _wants_json(request):  # it was tapped twice, or reloaded
            return pages.to_front()
        with self._working(stop.held):
            self._count_turn(stop)
            if fields.get("files") == "anew":
                stop.packs.clear()
            pack = await self._make(stop, wanted_bytes, wishes)
        log.info("%s: left a pack of %s", stop.held.carrier, format_size(pack.size_bytes))
        if not _wants_json(request):
            pages.remember(onward := pages.to_front(), self._size_cookie, str(wanted_bytes))
            return onward
        pack.offered = True
        return web.json_response({"path": f"/packs/{pack.name}", **pack.summary})

    async def _download(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        if not (pack := self._packs.find(self._bearer(request), name)):
            raise web.HTTPNotFound(text="that pack is no longer here: take a new one")
        if self._downloads.locked():
            raise web.HTTPTooManyRequests(text="too many downloads are running: try again soon")
        async with self._downloads:
            return await transfer.download(request, pack, name)

    async def _hand_in(self, request: web.Request) -> web.StreamResponse:
        stop, upload, summaries = await self._stop(request), transfer.Upload(), []
        held = stop.held
        is_reply = request.query.get("reply", "0").lower() not in ("0", "false")
        wishes, answered = _wishes(request.query, is_reply), Answered() if is_reply else None
        reply_bytes = _size_bytes(request.query, wishes) if is_reply else 0
        if request.content_type != "multipart/form-data":
            raise web.HTTPBadRequest(text="send packs as a form's files, as `curl -F` does")
        if (request.content_length or 0) > transfer.MOST_BYTES + _LEAST_BYTES:
            most = transfer.MOST_BYTES
            why = f"an upload has {format_size(most)} at most: hand in fewer packs at once"
            raise web.HTTPRequestEntityTooLarge(most, request.content_length or 0, text=why)
        with self._working(held), _broken_form():
            form = await request.multipart()
            while not upload.cut and (part := await upload.next_part(form)):
                self._count_turn(stop)
                name, start = part.filename or "", await upload.begin(part)
                # A named file is read in any case, so that its carrier hears what is wrong with it.
                if not (name or is_pack(name, start)):
                    await upload.skip()
                    continue
                try:
                    summary = await self._carrying.take_in(held.carrier, upload, answered)
                except asyncio.CancelledError:
                    upload.cut = "the daemon is stopping"
                    raise
                log.info("%s: took %s", held.carrier, format_size(summary["taken_bytes"]))
                self._note_handed_in(stop, HandedInPack(name[:100], summary, upload.cut))
                summaries.append(summary)
        if upload.cut:
            raise web.HTTPBadRequest(text=f"{upload.cut}, and what came is kept")
        if not summaries:
            raise web.HTTPBadRequest(text="no file came: choose one or more packs")
        if answered:
            if not any(answered.writers):
                raise web.HTTPBadRequest(text="no pack of this fleet came, so there is no reply")
            with self._working(held):
                pack = await self._make(stop, reply_bytes, wishes, answered)
                pack.offered = True
            return await transfer.download(request, pack, pack.name)
        return web.json_response({"packs": summaries}) if _wants_json(request) else pages.to_front()

    def _note_handed_in(self, stop: Stop, handed: HandedInPack) -> None:
        """A pack that is meant for here begins a new round, and makes earlier ones out of date."""
        stop.handed.append(handed)
        stop.has_just_handed_in, summary = True, handed.summary
        if summary["packs"] and summary["from_gateway"] != self._node.identity.is_gateway:
            stop.packs.clear()

    @contextlib.contextmanager
    def _working(self, held: Pass) -> Iterator[None]:
        if held in self._at_work or len(self._at_work) >= _MOST_AT_WORK:
            whose = "your last pack" if held in self._at_work else "other carriers"
            raise web.HTTPTooManyRequests(text=f"it is busy with {whose}: wait a minute")
        self._at_work.add(held)
        try:
            yield
        finally:
            self._at_work.remove(held)

    def _count_turn(self, stop: Stop) -> None:
        turns_s = self._turns_s[stop.held]
        if len(turns_s) == _MOST_A_MINUTE and time.monotonic() - turns_s[0] < 60:
            raise web.HTTPTooManyRequests(
                text=f"a pass is good for {_MOST_A_MINUTE} packs a minute"
            )
        stop.active_at_s = time.monotonic()
        turns_s.append(stop.active_at_s)


def _wishes(fields: Mapping[str, object], is_reply: bool) -> PackWishes:
    with _bad_request():
        return PackWishes(
            parse_priority(str(fields["only"])) if "only" in fields else None, is_reply
        )


def _size_bytes(fields: Mapping[str, object], wishes: PackWishes) -> int:
    with _bad_request():
        size_bytes = int(parse_size(str(fields.get("size", _THIN_SIZE if wishes.is_thin else ""))))
    if not _LEAST_BYTES <= size_bytes <= transfer.MOST_BYTES:
        least, most = format_size(_LEAST_BYTES), format_size(transfer.MOST_BYTES)
        raise web.HTTPBadRequest(text=f"a pack's size is from {least} to {most}")
    return size_bytes


@contextlib.contextmanager
def _bad_request() -> Iterator[None]:
    try:
        yield
    except PackmuleError as error:
        raise web.HTTPBadRequest(text=str(error)) from None


@contextlib.contextmanager
def _broken_form() -> Iterator[None]:
    try:
        yield
    except transfer.BROKEN:
        raise web.HTTPBadRequest(text="the form came cut short or malformed: try again") from None


def _wants_json(request: web.Request) -> bool:
    return "text/html" not in request.headers.get("Accept", "")


def _refusal(request: web.Request, why: str, status: int) -> web.Response:
    if _wants_json(request):
        return web.json_response({"error": why}, status=status)
    return views.failure(why, status, pages.way_to_front(request))
