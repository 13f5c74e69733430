"""What was sent, what the nodes say of it, and what came: the chaos run's judge.

Its rule is that an item which any node calls delivered is in the inbox, or was. It hears the nodes
first and looks in the inbox afterwards, and only it takes files out, so a true claim always holds.
"""

import contextlib
import hashlib
import re
import threading
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from agent.base.errors import PackmuleError
from tests.system.downlink import Downlink

INTERRUPTED = "taken during an interrupted delivery"
GATEWAY_FORGOT, SOURCE_FORGOT = "the gateway's index was damaged", "its source's index was damaged"
_RELAYS_WORD = re.compile(r"\b([0-9a-f]{8})\b.*: has its receipt")  # a relay lists no items


@dataclass
class File:
    source: object
    path: str  # in the inbox
    sha256: bytes
    original: Path | None = None  # in an outbox
    may_be_deleted: bool = False
    accepted: bool = False
    arrivals: int = 0
    signed: bool = False  # the gateway has been heard to call it delivered
    excuse: str = ""  # for arriving again
    ids: set = field(default_factory=set)  # of the items that it has been sent as

    @property
    def came_as_another_item(self):
        """Its source lost an item with its index, so nobody will finish that one."""
        return self.excuse == SOURCE_FORGOT and self.arrivals > 0 and len(self.ids) > 1


class Ledger:
    def __init__(self, gateway, drive):
        self.downlink, self.going_down = Downlink(gateway), {}  # recipients, by id
        self._gateway, self._drive, self._lock = gateway, drive, threading.RLock()
        self.files, self._by_id = {}, {}
        self._lying = set()  # in the inbox, and counted
        self._unsound = {}  # by node: the process that it had when its index was damaged
        self._log_read = Counter()
        self.ever_unsound, self.repeats = set(), Counter()
        self.claims, self.problems = Counter(), set()

    def expect(self, source, name, data, **more):
        path = f"{source.folder.path.name}/{name}"
        with self._lock:
            file = self.files[path] = File(source, path, hashlib.sha256(data).digest(), **more)
        return file

    def identify(self, item):
        file = self._by_id[item["id"][:8]] = self.files[f"{item['sender']}/{item['name']}"]
        file.ids.add(item["id"][:8])
        return file

    def file_of(self, item_id):
        """None until some node has listed the item."""
        return self._by_id.get(item_id[:8])

    def note_interruption(self):
        """The gateway or its drive has gone, perhaps between a file's rename and its commit."""
        with self._lock:
            self._count_arrivals()
            for file in self.files.values():
                if file.arrivals and not file.signed:
                    file.excuse = file.excuse or INTERRUPTED

    def note_index_damage(self, node):
        """It may forget anything from before its next start, since damage can lie unnoticed."""
        with self._lock:
            self._unsound[node] = node.process
            self.ever_unsound.add(node)
            self._count_arrivals()

    def hear(self, node):
        """Check all that the node claims. Returns its status, or None if it gives none."""
        process, unsound, status = node.process, self._unsound.get(node), None
        with contextlib.suppress(PackmuleError):
            status = node.ask("status")
        if status:
            down = [item for item in status["items"] if item["sender"] == "gateway"]
            status["items"] = [item for item in status["items"] if item["sender"] != "gateway"]
            self.downlink.check(down)
            self.going_down.update((item["id"], item["to"]) for item in down if "to" in item)
        log = node.log.rpartition("\n")[0]
        with self._lock:
            claims = self._listed(node, status) if status else []
            told = map(self.file_of, _RELAYS_WORD.findall(log, self._log_read[node]))
            claims += [("relay", file) for file in told if file]
            self._log_read[node] = len(log)
            claims += [("outbox", file) for file in self._deleted(node)]
            self._count_arrivals()
            for who, file in claims:
                name = node.folder.path.name
                assert file.arrivals, f"{file.path} never came, though {name} ({who}) says so"
                self.claims[who] += 1
                if who == "gateway" and file.excuse == INTERRUPTED:
                    file.excuse = ""
            if status and unsound not in (None, process) and self._unsound[node] is unsound:
                del self._unsound[node]
        return status

    def _listed(self, node, status):
        self.problems.update(problem["kind"] for problem in status["problems"])
        listed = [(self.identify(item), item["state"]) for item in status["items"]]
        delivered = [file for file, state in listed if state == "delivered"]
        if node is not self._gateway:
            return [("source", file) for file in delivered]
        for file in delivered:
            file.signed = True
        return [("gateway", file) for file in delivered]

    def _deleted(self, node):
        for file in self.files.values():
            if (
                file.source is node
                and file.accepted
                and file.original
                and not file.original.exists()
            ):
                assert file.may_be_deleted, f"{file.original} was deleted unasked"
                yield file

    def take_files(self):
        """As the operator does from time to time."""
        with self._lock:
            self._count_arrivals()
            while self._lying and self._drive.is_in:
                self._lying.pop().unlink()

    def _count_arrivals(self):
        assert not self._drive.beneath(), "something was put in the bare mount point"
        top = self._drive.disk.path
        there = set(top.glob("[!.]*/*"))
        assert there >= self._lying, f"{self._lying - there} left the inbox"
        self._excuse_the_forgetful()
        for path in sorted(there - self._lying):
            name, renamed = re.subn(r" \(\d+\)$", "", str(path.relative_to(top)))
            file = self.files[name]
            assert hashlib.sha256(path.read_bytes()).digest() == file.sha256, f"{name} came altered"
            if file.arrivals:
                self._judge_repeat(file, first_is_there=renamed)
            file.arrivals += 1
            self._lying.add(path)
            self._excuse_the_forgetful()

    def _judge_repeat(self, file, first_is_there):
        assert file.excuse, f"{file.path} came twice"
        self.repeats[file.excuse] += 1
        if file.excuse == INTERRUPTED:
            assert not first_is_there, f"{file.path} came again while it lay in the inbox"
            file.excuse = ""

    def _excuse_the_forgetful(self):
        for file in self.files.values() if self._unsound else ():
            if file.arrivals and self._gateway in self._unsound:
                file.excuse = GATEWAY_FORGOT
            elif file.original and file.source in self._unsound and file.excuse != GATEWAY_FORGOT:
                file.excuse = SOURCE_FORGOT  # what `send` took keeps its id, and so has no excuse
