"""Packmule and the systems beside it, each as a sender and a receiver at the ends of a wire.

The namespaces have no route out. Each system has the settings that get it going soonest.
"""

import concurrent.futures
import contextlib
import ctypes
import json
import os
import re
import shutil
import socket
import subprocess

from agent.api.client import ControlConnection
from agent.api.sources import collect
from agent.emulation.netns import Wire
from tests.daemons import Daemons, eventually, succeed
from tests.rig import Rig

SUBNET = "10.88.0"
ADDRESSES = f"{SUBNET}.1", f"{SUBNET}.2"


class System(contextlib.ExitStack):
    tools = ()

    def __init__(self, root, silent):
        super().__init__()
        self.root, self._silent = root, silent

    def open(self, bits_per_s):
        """It starts out of range."""
        self.wire = Wire("air", *self.enter_context(Rig()).hosts(2), SUBNET)
        self.root.mkdir()
        if bits_per_s:
            self.wire.set_rate(bits_per_s)
        if self._silent:
            self.wire.set_loss(100)
            self.wire.set_state(up=True)
        self.start()

    def set_range(self, up):
        self.wire.set_loss(0 if up else 100) if self._silent else self.wire.set_state(up)

    def spawn(self, end, *command):
        process = subprocess.Popen(
            [*self.wire.ends[end].enter, *command],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"HOME": str(self.root)},
            start_new_session=True,
        )
        self.callback(process.wait)
        self.callback(os.killpg, process.pid, 9)
        return process

    def has(self, file):
        return (self.inbox / file.name).exists()


class Packmule(System):
    name, settings = "Packmule", ""

    def start(self):
        self.daemons = self.enter_context(Daemons(self.root, show_logs=False))
        self.gateway = self.daemons.gateway.start(namespace=self.wire.ends[1])
        self.bus = self.daemons.device("bus")
        self.bus.folder.config.write_text(self.settings)
        self.bus.start(namespace=self.wire.ends[0])
        self.inbox = self.daemons.inbox / "bus"

    def submit(self, file):
        ((source,), _) = collect([str(file)])
        with ControlConnection(self.bus.folder) as client:
            client.send(source.name, source.chunks(), source.size_bytes, None)

    def submit_folder(self, folder):
        succeed("send", folder, *self.bus.state)


class PackmuleOutbox(Packmule):
    settings = 'outbox = "outbox"\noutbox_settle = "100ms"'

    def submit_folder(self, folder):
        link_folder(folder, self.bus.folder.path / "outbox")


def link_folder(folder, into):
    """All of it appears at once."""
    shutil.copytree(folder, hidden := into.with_name("arriving"), copy_function=os.link)
    hidden.rename(into / folder.name)


class PlainTcp(System):
    name = "TCP with fsync"

    def start(self):
        self.inbox = self.root
        self._threads = [self.enter_context(_thread_in(end)) for end in self.wire.ends]
        self._server = self._threads[1].submit(socket.create_server, ("", 9000)).result()
        self.callback(self._server.close)

    def submit(self, file):
        def send():
            with socket.create_connection((ADDRESSES[1], 9000)) as link, file.open("rb") as data:
                link.sendfile(data)

        def receive():
            buffer = memoryview(bytearray(1 << 20))
            with self._server.accept()[0] as link, (self.root / "part").open("wb", 0) as part:
                while count := link.recv_into(buffer):
                    part.write(buffer[:count])
                os.fsync(part.fileno())
            (self.root / "part").rename(self.root / file.name)

        for done in (self._threads[1].submit(receive), self._threads[0].submit(send)):
            done.result()


def _thread_in(namespace):
    def enter():
        with open(f"/proc/{namespace.pid}/ns/net") as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), 0) == 0

    return concurrent.futures.ThreadPoolExecutor(1, initializer=enter)


class Syncthing(System):
    name, tools = "Syncthing", ("syncthing",)
    _OFF = (
        *("globalAnnounceEnabled", "relaysEnabled", "natEnabled", "crashReportingEnabled"),
        *("startBrowser", "setLowPriority"),
    )

    def start(self):
        homes, ids = [self.root / f"home{end}" for end in (0, 1)], []
        for end, home in enumerate(homes):
            run, program = self.wire.ends[end].run, f"env HOME={self.root} syncthing"
            run(f"{program} generate --home={home} --no-default-folder")
            ids.append(run(f"{program} serve --home={home} --device-id").strip())
        self.outbox, self.inbox = folders = self.root / "out", self.root / "in"
        for end, (home, folder) in enumerate(zip(homes, folders, strict=True)):
            (folder / ".stfolder").mkdir(parents=True)
            (home / "config.xml").write_text(self._config(ids, folder, self.root / f"api{end}"))
            self.spawn(end, "syncthing", "serve", f"--home={home}", "--no-restart")
        for end in (0, 1):
            eventually(lambda end=end: b'"idle"' in self._ask(end, "GET", "db/status?folder=f"))

    def _config(self, ids, folder, api):
        """Fixed addresses and local discovery both, and the shortest wait between dials."""
        devices = "".join(
            f'<device id="{id}" compression="never"><address>tcp://{address}:22000</address>'
            "<address>dynamic</address></device>"
            for id, address in zip(ids, ADDRESSES, strict=True)
        )
        members = "".join(f'<device id="{id}"/>' for id in ids)
        off = "".join(f"<{key}>false</{key}>" for key in self._OFF)
        return (
            f'<configuration version="36"><folder id="f" path="{folder}" type="sendreceive" '
            f'rescanIntervalS="0" fsWatcherEnabled="false">{members}</folder>{devices}'
            f'<gui enabled="true"><address>{api}</address><apikey>key</apikey></gui>'
            f"<options>{off}<listenAddress>tcp://0.0.0.0:22000</listenAddress>"
            "<urAccepted>-1</urAccepted><autoUpgradeIntervalH>0</autoUpgradeIntervalH>"
            "<stunKeepaliveStartS>0</stunKeepaliveStartS>"
            "<reconnectionIntervalS>5</reconnectionIntervalS></options></configuration>"
        )

    def _ask(self, end, method, path):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as api:
            api.connect(str(self.root / f"api{end}"))
            api.sendall(f"{method} /rest/{path} HTTP/1.0\r\nX-API-Key: key\r\n\r\n".encode())
            return b"".join(iter(lambda: api.recv(65536), b""))
        return b""

    def submit(self, file):
        os.link(file, self.outbox / file.name)
        assert b" 200 " in self._ask(0, "POST", f"db/scan?folder=f&sub={file.name}")

    def submit_folder(self, folder):
        link_folder(folder, self.outbox)
        assert b" 200 " in self._ask(0, "POST", f"db/scan?folder=f&sub={folder.name}")


class Nncp(System):
    name, tools = "NNCP", ("nncp-call",)

    def start(self):
        self.inbox, self._configs = self.root / "in", [self.root / f"{end}.json" for end in (0, 1)]
        self.inbox.mkdir()
        keys = []
        for _ in (0, 1):
            made = subprocess.run(["nncp-cfgnew", "-nocomments"], capture_output=True, text=True)
            keys.append(dict(re.findall(r"\b(id|\w+pub|\w+prv): (\w+)", made.stdout)))
        public = [{k: v for k, v in each.items() if not k.endswith("prv")} for each in keys]
        calling = {
            "addrs": {"air": f"{ADDRESSES[1]}:5400"},
            "calls": [{"cron": "* * * * * * *", "onlinedeadline": 3600}],
        }
        for end, peer in enumerate((calling, {"incoming": str(self.inbox)})):
            paths = {"spool": str(self.root / f"spool{end}"), "log": str(self.root / f"log{end}")}
            os.mkdir(paths["spool"])
            neighbours = {"self": public[end], "peer": public[1 - end] | peer}
            self._configs[end].write_text(
                json.dumps(paths | {"self": keys[end], "neigh": neighbours})
            )
        self.spawn(0, "nncp-caller", "-cfg", self._configs[0], "peer")
        self.spawn(1, "nncp-daemon", "-cfg", self._configs[1], "-bind", "0.0.0.0:5400", "-autotoss")

    def submit(self, file):
        self.wire.ends[0].run(f"nncp-file -quiet -cfg {self._configs[0]} {file} peer:")
