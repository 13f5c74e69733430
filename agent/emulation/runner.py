"""Playing a scenario: links go up and down, files are sent, and the outcome is checked."""

import asyncio
import contextlib
import hashlib
import random
import resource
import signal
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agent.api.client import MAX_CHUNK_BYTES, ControlConnection
from agent.base.address import LOOPBACK
from agent.base.device_report import DeviceReport
from agent.base.errors import PackmuleError
from agent.base.report_types import StatusReport
from agent.emulation.fleet import NodeProcesses
from agent.emulation.medium import Network, Switch
from agent.emulation.scenario import LinkSpec, Scenario, SendSpec

_POLL_S = 0.25
_POLLED_AT_EASE = 25  # with more nodes than this, polling slows down in proportion
_ASSEMBLY_S = 30.0


@dataclass
class EmulatedSend:
    """One send of the scenario, and what has become of it."""

    spec: SendSpec
    id: str = ""
    refusal: str = ""
    sent_sha256: str = ""
    inbox_sha256: str = ""
    at_source: Mapping[str, Any] = field(default_factory=dict)
    at_destination: Mapping[str, Any] = field(default_factory=dict)

    @property
    def delivered(self) -> bool:
        return self.at_destination.get("state") == "delivered"

    @property
    def identical(self) -> bool:
        return self.delivered and self.inbox_sha256 == self.sent_sha256

    @property
    def has_receipt(self) -> bool:
        return self.at_source.get("state") == "delivered"

    @property
    def state(self) -> str:
        if self.delivered or self.refusal:
            return "delivered" if self.delivered else "refused"
        return str(self.at_source.get("state", "not sent"))


@dataclass
class RunState:
    """The state of a run as last polled, and finally its outcome. Times are scenario seconds."""

    scenario: Scenario
    parcels: list[EmulatedSend]
    now_s: float = 0.0
    statuses: dict[str, StatusReport] = field(default_factory=dict)
    in_range: list[tuple[str, str]] = field(default_factory=list)
    link_bytes: int = 0
    devices: list[DeviceReport] = field(default_factory=list)  # as the gateway sees them at the end


@dataclass(frozen=True)
class PageOptions:
    """The gateway's status page, for someone who watches the run in a browser."""

    address: str
    # Gets the page's URL; the run begins when this returns.
    opened: Callable[[str], Awaitable[None]]
    finished: Callable[[], Awaitable[None]]  # the page lasts until this returns


class Emulation:
    """One playing of a scenario: it starts the nodes, works the links and sends the files.

    Call `play` once, on the main thread, since it runs its own event loop and handles signals.
    `show` is called on that loop with the progress so far.
    """

    def __init__(
        self,
        scenario: Scenario,
        root: Path,
        medium: Network,
        show: Callable[[RunState], None],
        page: PageOptions | None,
    ) -> None:
        self._scenario = scenario
        self._fleet = NodeProcesses(scenario, root, medium, page.address if page else None)
        self._page = page
        self._medium = medium
        self._show = show
        self._progress = RunState(scenario, [EmulatedSend(spec) for spec in scenario.sends])
        self._began_s = 0.0

    def play(self) -> RunState:
        """Run in an empty folder, until the end or until every source has its receipts."""
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 60_000)), hard))
        try:
            return asyncio.run(self._play())
        except asyncio.CancelledError:
            raise PackmuleError("the emulation was stopped by a signal") from None
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _play(self) -> RunState:
        loop, parcels = asyncio.get_running_loop(), self._progress.parcels
        if task := asyncio.current_task():
            for number in (signal.SIGTERM, signal.SIGHUP):
                loop.add_signal_handler(number, task.cancel)
        async with contextlib.AsyncExitStack() as stack:
            await self._medium.open(stack)
            stack.callback(self._fleet.close)
            await self._fleet.start()

            # Sealing takes real time, which speed would magnify, so these go before the start.
            for parcel in (parcel for parcel in parcels if not parcel.spec.at_s):
                await asyncio.to_thread(self._send, parcel)
            if self._page:
                await self._poll()
                await self._page.opened(await self._page_url())
            self._began_s = loop.time()
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._switch(*pair)) for pair in self._medium.switches]
                tasks += [group.create_task(self._send_later(p)) for p in parcels if p.spec.at_s]
                await self._watch()
                for each in tasks:
                    each.cancel()
            await self._let_assembly_finish()
            seen = await self._fleet.ask(self._scenario.gateway, "fleet")
            self._progress.devices = seen["devices"]
            if self._page:
                await self._page.finished()
        for parcel in parcels:
            if parcel.delivered:
                parcel.inbox_sha256 = _sha256(Path(parcel.at_destination["path"]))
        return self._progress

    async def _page_url(self) -> str:
        """The page's URL, with the token if one is needed: the token's file is only temporary."""
        url = self._progress.statuses[self._scenario.gateway]["http"]
        token = self._fleet.folders[self._scenario.gateway].http_token.read_text().strip()
        return url if url.startswith(f"http://{LOOPBACK}:") else f"{url}?token={token}"

    def _now_s(self) -> float:
        return (asyncio.get_running_loop().time() - self._began_s) * self._scenario.speed

    async def _until(self, at_s: float) -> None:
        await asyncio.sleep((at_s - self._now_s()) / self._scenario.speed)

    async def _switch(self, link: LinkSpec, switch: Switch) -> None:
        try:
            for window in (window for window in link.windows if window.end_s > 0):
                await self._until(window.start_s)
                bytes_per_s = link.bits_per_s / 8
                if window.volume_bytes is not None:
                    bytes_per_s = window.volume_bytes / (window.end_s - window.start_s)
                await switch.come_up(bytes_per_s * self._scenario.speed)
                await self._until(window.end_s)
                await switch.cut()
        finally:
            await switch.cut()

    async def _send_later(self, parcel: EmulatedSend) -> None:
        await self._until(parcel.spec.at_s)
        await asyncio.to_thread(self._send, parcel)

    def _send(self, parcel: EmulatedSend) -> None:
        spec, digest = parcel.spec, hashlib.sha256()
        place = next(n for n, each in enumerate(self._progress.parcels) if each is parcel)

        def chunks() -> Iterator[bytes]:
            for chunk in _content(spec, f"{self._scenario.seed}/{place}"):
                digest.update(chunk)
                yield chunk

        try:
            with ControlConnection(self._fleet.folders[spec.source]) as client:
                to, size_bytes = [spec.to] if spec.to else None, spec.size_bytes
                item = client.send(
                    spec.name, chunks(), size_bytes, spec.deadline_s, to, **spec.wishes
                )
        except PackmuleError as error:
            parcel.refusal = str(error)
        else:
            parcel.id, parcel.sent_sha256 = item["id"], digest.hexdigest()

    async def _watch(self) -> None:
        progress = self._progress
        while True:
            progress.now_s = min(self._now_s(), self._scenario.duration_s)
            await self._poll()
            self._show(progress)
            settled = [p.refusal or (p.delivered and p.has_receipt) for p in progress.parcels]
            if progress.now_s >= self._scenario.duration_s or (settled and all(settled)):
                return
            await asyncio.sleep(_POLL_S * max(len(self._scenario.nodes) / _POLLED_AT_EASE, 1))

    async def _let_assembly_finish(self) -> None:
        """Wait for any item whose last piece came just before the end, and is being written."""

        def under_assembly(parcel: EmulatedSend) -> bool:
            whole = parcel.at_destination.get("arrived_bytes") == parcel.spec.size_bytes
            return whole and not parcel.delivered and not parcel.at_destination["problem"]

        for _ in range(int(_ASSEMBLY_S / _POLL_S)):
            await self._poll()
            if not any(map(under_assembly, self._progress.parcels)):
                return
            await asyncio.sleep(_POLL_S)

    async def _poll(self) -> None:
        progress = self._progress
        names = list(self._fleet.folders)
        statuses = await asyncio.gather(*map(self._fleet.ask, names))
        progress.statuses = dict(zip(names, statuses, strict=True))
        progress.in_range = [link.ends for link, switch in self._medium.switches if switch.is_up]
        progress.link_bytes = sum(switch.moved_bytes for _, switch in self._medium.switches)
        reported = progress.statuses.items()
        items = {(name, item["id"]): item for name, status in reported for item in status["items"]}
        for parcel in progress.parcels:
            parcel.at_source = items.get((parcel.spec.source, parcel.id), {})
            destination = parcel.spec.to or self._scenario.gateway
            parcel.at_destination = items.get((destination, parcel.id), {})
        if self._page:
            scene = {
                "now_s": progress.now_s,
                "duration_s": self._scenario.duration_s,
                "in_range": progress.in_range,
                "stored_bytes": {name: s["stored_bytes"] for name, s in progress.statuses.items()},
            }
            await self._fleet.ask(self._scenario.gateway, "scene", scene=scene)


def _content(spec: SendSpec, seed: str) -> Iterator[bytes]:
    if spec.file is not None:
        with spec.file.open("rb") as file:
            yield from iter(lambda: file.read(MAX_CHUNK_BYTES), b"")
        return
    chance = random.Random(seed)
    for start in range(0, spec.size_bytes, MAX_CHUNK_BYTES):
        yield chance.randbytes(min(MAX_CHUNK_BYTES, spec.size_bytes - start))


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
