"""A fleet in which each node runs a release or today's code, driven by its own command line."""

import contextlib
import json
import re
import shutil
import urllib.request

from tests import release
from tests.broker import Broker
from tests.compatibility.passage import Passage
from tests.daemons import GATEWAY, Daemon, eventually, packmule, succeed

NEW = "new"  # any other version is the commit of a release


class Enrolment:
    """State folders as each version makes them. Every command takes a while, so each runs once."""

    def __init__(self, root):
        self._root = root
        self._environments = {NEW: None}

    def environment(self, version):
        if version not in self._environments:
            (folder := self._root / version).mkdir()
            self._environments[version] = release.install(folder, version)
        return self._environments[version]

    def folder(self, name, version, founder):
        """`founder` is the version that made the fleet, and so its invitations."""
        path = self._root / f"{founder}-{name}-{version}"
        if not path.exists():
            how = ("init",) if name == "gateway" else ("join", self._invitation(name, founder))
            succeed(*how, "--state", path, env=self.environment(version))
        return path

    def _invitation(self, name, founder):
        path = self._root / f"{founder}-{name}.invite"
        if not path.exists():
            role = ["--gateway"] * (name == "edge")
            state = "--state", self.folder("gateway", founder, founder)
            succeed("invite", name, *role, "--out", path, *state, env=self.environment(founder))
        return path


class Member(Daemon):
    """The control socket's messages may change, so only the node's own version may speak to it."""

    def __init__(self, path, role, environment):
        super().__init__(path, role)
        self.environment = environment

    def launch(self):
        return super().launch(environment=self.environment)

    def upgrade(self):
        assert self.stop() == 0
        self.environment = None
        self.start()

    def _port(self):
        assert self.process.poll() is None, self.log
        if not self.folder.socket.exists():  # or the asking would cost more than the start
            return None
        answer = packmule("status", "--json", *self.state, env=self.environment)
        return answer.returncode == 0 and json.loads(answer.stdout)["port"]

    def json(self, *arguments):
        return super().json(*arguments, env=self.environment)

    def open_page(self):
        """Restarts it with a carrier's page."""
        assert self.stop() == 0
        with self.folder.config.open("a") as config:
            config.write('carrier_page = "127.0.0.1:0"\n')
        self.start()
        self._page = eventually(lambda: re.search(r"carrier's page is on (\S+)", self.log))[1]

    def take_pack(self, token):
        return self._fetch(json.loads(self._fetch("/take", token, b"size=1MB"))["path"], token)

    def hand_in(self, token, pack):
        head = b'--edge\r\nContent-Disposition: form-data; name="f"; filename="a.mule"\r\n\r\n'
        form = {"Content-Type": "multipart/form-data; boundary=edge"}
        self._fetch("/hand-in", token, head + pack + b"\r\n--edge--\r\n", **form)

    def _fetch(self, route, token, body=None, **headers):
        headers["Authorization"] = f"Bearer {token}"
        request = urllib.request.Request(f"http://{self._page}{route}", body, headers)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=60) as answer:
            return answer.read()

    def items(self):
        return {item["name"]: item for item in self.json("status")["items"]}

    def stored_bytes(self):
        return self.json("status")["stored_bytes"]

    def met(self):
        return {peer["name"] for peer in self.json("peers")["peers"]}


class Fleet(contextlib.ExitStack):
    """source, relay, perhaps an edge behind a broker, gateway: each meets only its neighbours."""

    def __init__(self, root, enrolment, versions):
        super().__init__()
        self._root, self._enrolment, self._versions = root, enrolment, versions
        self.inbox, self.outbox, self.members = root / "inbox", root / "outbox", {}
        self.sent = {}

    def start(self):
        self._to_relay, self._to_gateway = (self.enter_context(Passage()) for _ in range(2))
        uplink = ()
        if "edge" in self._versions:
            uplink = self.enter_context(Broker(self._root / "broker")).start().option
            self._add("edge", *GATEWAY, *uplink)
        self.gateway = self._add("gateway", *GATEWAY, "--inbox", str(self.inbox), *uplink)
        self.relay = self._add("relay", "agent", "--peer", self._to_gateway.address)
        self.source = self._add("source", "agent", "--peer", self._to_relay.address)
        self.entrance = self.members.get("edge", self.gateway)
        self.outbox.mkdir()
        self.source.folder.config.write_text(
            f'outbox = "{self.outbox}"\noutbox_settle = "100ms"\noutbox_delete = true\n'
        )
        for member in self.members.values():
            member.launch()
        for member in self.members.values():
            member.wait_until_up()
        with self.at_gateway():  # so that the source finds the relay worth giving to
            eventually(self.relay.met)
        return self

    def _add(self, name, *role):
        version = self._versions[name]
        made = self._enrolment.folder(name, version, self._versions["gateway"])
        path = shutil.copytree(made, self._root / name)
        member = self.members[name] = Member(path, role, self._enrolment.environment(version))
        self.callback(self._end, member)
        return member

    @staticmethod
    def _end(member):
        if member.process:
            member.kill()
            print(f"--- {member.folder.path.name}\n{member.log}")
            assert "Traceback" not in member.log

    def replace_source(self):
        """The source's card dies, and a new one joins under its name."""
        source, invite = self.source, self._root / "successor.invite"
        assert source.stop() == 0
        settings = source.folder.config.read_text()
        shutil.rmtree(source.folder.path)
        self.gateway.json("invite", "source", "--replace", "--out", invite)
        source.json("join", invite)
        source.folder.config.write_text(settings)
        source.start()

    def at_source(self):
        return self._to_relay.to(self.relay)

    def at_gateway(self, **limit):
        return self._to_gateway.to(self.entrance, **limit)

    def send(self, files):
        for name, data in files.items():
            (self._root / name).write_bytes(data)
        self.source.json("send", *(self._root / name for name in files))
        self.sent |= files

    def put_in_outbox(self, name, data):
        (self.outbox / name).write_bytes(data)
        self.sent[name] = data
        eventually(lambda: name in self.source.items())

    def cancel(self, name):
        self.source.json("cancel", self.source.items()[name]["id"])
        del self.sent[name]

    def hand_to_relay(self):
        def has_left(item):
            enough = item["handed_bytes"] + item["arrived_bytes"] >= item["size"]
            return item["state"] != "queued" and (enough or item["state"] != "carried")

        with self.at_source():
            eventually(lambda: all(map(has_left, self.source.items().values())))

    def arrived(self):
        files = (path for path in self.inbox.glob("[!.]*/**/*") if path.is_file())
        return {str(path.relative_to(self.inbox / "source")): path.read_bytes() for path in files}
