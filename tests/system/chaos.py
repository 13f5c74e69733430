"""Twenty agents and a gateway in namespaces, and everything going wrong at once.

    python -m tests.system.chaos [KILLS [SEED]]

The seed fixes the fleet, and draws the faults. Where they land is up to the machine.
"""

import concurrent.futures
import contextlib
import itertools
import math
import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from pathlib import Path

from agent.base.errors import PackmuleError
from agent.emulation.netns import Wire
from tests import preload
from tests.daemons import Daemons
from tests.rig import Date, Rig
from tests.system import mishaps
from tests.system.ledger import GATEWAY_FORGOT, Ledger
from tests.system.mishaps import Drive, Misreads
from tests.world import content

AGENTS, OUTBOXES, MOST_LOST, LOSS_PERCENT = 20, 8, 4, 5
PATIENCE_S = 150  # with no progress at all, once the faults have stopped
MOST_EXTRA_KILLS = 65  # while a kind of fault has yet to occur
SIZES = 0, 900, 40_000, 300_000, 1_500_000
DEADLINES_S = 5, 60, 3600, 86400
BAD_READS = 1, 2, 4, 12  # in a row


class Chaos:
    def __init__(self, rig, daemons, seed):
        self.chance, self.gateway, self._faults = random.Random(seed), daemons.gateway, Counter()
        self._threads = rig.enter_context(concurrent.futures.ThreadPoolExecutor(3))
        self._calm = threading.Event()
        rig.callback(self._calm.set)
        self._sends, self._down, self.lost = [], set(), []
        self._damaged = defaultdict(list)  # files, by the node whose pieces of them were hit
        self._index_damage = itertools.cycle(mishaps.INDEX_DAMAGE)
        root, names = daemons.root, [f"agent-{n}" for n in range(AGENTS)]
        self.disks = [rig.disk(root / name, 60) for name in names]
        self.devices = [daemons.device(name) for name in names]
        # The gateway's state moves to a small disk of its own, and so does its inbox.
        (root / "gateway").rename(root / "keys")
        self.drive = Drive(rig, daemons.inbox, 200)
        self.disks += [rig.disk(root / "gateway", 200), self.drive.disk]
        shutil.copytree(root / "keys", root / "gateway", dirs_exist_ok=True)
        self.ledger = Ledger(self.gateway, self.drive)
        self.hosts = dict(zip(self.nodes, rig.hosts(len(self.nodes)), strict=True))
        self.dates = {n: Date(root / f"date-{k}", "2030-01-01") for k, n in enumerate(self.nodes)}
        shim = preload.build(Path(__file__).with_name("misread.c"), root)
        self.misreads = {n: Misreads(root / f"reads-{k}", shim) for k, n in enumerate(self.nodes)}
        pairs = self.chance.sample(list(itertools.combinations(self.devices, 2)), 2 * AGENTS)
        self.uplinks = [self._wire(one, self.gateway, n) for n, one in enumerate(self.devices)]
        self.wires = [self._wire(*pair, n) for n, pair in enumerate(pairs, AGENTS)]
        self.in_range = []
        keepers = self.chance.sample(self.devices, OUTBOXES)
        self.outboxes = {device: root / f"outbox-{n}" for n, device in enumerate(keepers)}
        self._deleting = keepers[::2]
        for node in self.nodes:
            self._configure(node)
            self._launch(node)
        for node in self.nodes:
            node.wait_until_up()

    @property
    def nodes(self):
        return [*self.devices, self.gateway]

    def _wire(self, one, other, number):
        wire = Wire(f"air{number}", self.hosts[one], self.hosts[other], f"10.9.{number}")
        wire.set_rate(self.chance.choice([1e6, 5e6, 20e6]))
        wire.set_loss(LOSS_PERCENT)
        return wire

    def _configure(self, node):
        settings = ['min_free = "1MB"']
        if outbox := self.outboxes.get(node):
            outbox.mkdir()
            settings += f'outbox = "{outbox}"', 'outbox_settle = "500ms"'
            settings += ["outbox_delete = true"] * (node in self._deleting)
        node.folder.config.write_text("\n".join(settings))

    def _launch(self, node):
        if node is self.gateway:
            self.ledger.note_interruption()
        environment = self.misreads[node].added_to(self.dates[node].environment)
        node.launch(namespace=self.hosts[node], environment=environment)

    def _supervise(self):
        """As systemd would. A daemon may refuse to start while its disk is full."""
        for node in self.nodes:
            if node.process.poll() is not None:
                self._launch(node)

    def _watch(self):
        """Beside the faults, since a node may take long to answer."""
        for turn in itertools.count():
            if self._calm.wait(0.2):
                return
            devices = self.devices
            for node in (self.gateway, *(devices[(2 * turn + n) % len(devices)] for n in (0, 1))):
                self.ledger.hear(node)
            if turn % 5 == 0:
                self.ledger.take_files()

    @property
    def faults(self):
        """A bad read counts only once a node has made it."""
        return sum((Counter(each.done()) for each in self.misreads.values()), self._faults)

    def run(self, kills):
        """Goes on until every kind of fault has occurred. Each action returns its kinds."""
        self._kills = kills
        actions = {
            self.send: (3.5, "send"),
            self.put: (1.5, "outbox file"),
            self.send_down: (0.5, "send down"),
            self.configure: (0.5, "configure"),
            self.meet: (5, "meet"),
            self.kill: (3, "kill", "gateway killed without its inbox"),
            self.jump: (1, "jump"),
            self.damage: (1.5, "damaged pieces"),
            self.damage_own: (0.5, "damaged own copy"),
            self.fill: (0.5, "fill"),
            self.free: (0.5, "free"),
            self.pull: (0.3, "inbox gone", "inbox problem listed"),
            self.push: (1, "inbox back"),
            self.misread: (1, *Misreads.WAYS),
            self.damage_index: (
                0.4,
                *(f"index {how}" for how in mishaps.INDEX_DAMAGE),
                *(f"index of a {which}" for which in ("running node", "stopped node", "gateway")),
                "index problem listed",
            ),
            self.lose: (0.3, "relay lost"),
        }
        self._watcher = self._threads.submit(self._watch)
        while True:
            listed = (f"{kind} problem listed" for kind in self.ledger.problems.copy())
            faults = self.faults + Counter(listed)
            self.missing = {k for _, *kinds in actions.values() for k in kinds if not faults[k]}
            if faults["kill"] >= kills and not self.missing:
                return
            assert faults["kill"] < kills + MOST_EXTRA_KILLS, f"never occurred: {self.missing}"
            weights = [max(w, any(map(self.missing.__contains__, k))) for w, *k in actions.values()]
            (action,) = self.chance.choices(list(actions), weights)
            self._faults.update(kinds := action())
            self._supervise()
            if self._watcher.done():
                self._watcher.result()
            time.sleep(0.08 * bool(kinds))

    def _new_file(self):
        number = len(self.ledger.files)
        return f"file-{number}", content(self.chance.choice(SIZES), number)

    def send(self):
        source, (name, data) = self.chance.choice(self.devices), self._new_file()
        file = self.ledger.expect(source, name, data)

        def send(deadline_s):
            with contextlib.suppress(PackmuleError):  # refused, or killed before it answered
                self.ledger.identify(source.send(name, data, deadline_s=deadline_s))
                file.accepted = True

        self._sends.append(self._threads.submit(send, self.chance.choice(DEADLINES_S)))
        return ["send"]

    def send_down(self):
        number, devices = self._faults["send down"], self.chance.sample(self.devices, 3)
        data = content(self.chance.choice(SIZES[1:4]), f"down {number}")
        send = self.ledger.downlink.send
        self._sends.append(self._threads.submit(send, f"down-{number}", data, devices))
        return ["send down"]

    def configure(self):
        change = self.chance.choice(self.devices), self.chance.randint(2, 9)
        self._sends.append(self._threads.submit(self.ledger.downlink.configure, *change))
        return ["configure"]

    def put(self):
        source = self.chance.choice([each for each in self.outboxes if each in self.devices])
        name, data = self._new_file()
        path, deleting = self.outboxes[source] / name, source in self._deleting
        file = self.ledger.expect(source, name, data, original=path, may_be_deleted=deleting)
        (unfinished := path.with_suffix(".part")).write_bytes(data)
        unfinished.rename(path)
        file.accepted = True
        return ["outbox file"]

    def meet(self):
        """One link comes up, and once enough are, another is cut: silently or by link state."""
        pool = self.uplinks[:8] if self.chance.random() < 0.25 else self.wires
        if (wire := self.chance.choice(pool)) not in self.in_range:
            wire.set_loss(LOSS_PERCENT)
            wire.set_state(up=True)
            self.in_range.append(wire)
        if len(self.in_range) > 12:
            wire = self.in_range.pop(self.chance.randrange(12))
            wire.set_loss(100) if self.chance.random() < 0.5 else wire.set_state(up=False)
        return ["meet"]

    def _busy(self, gateways_share):
        if self.chance.random() < gateways_share:
            return self.gateway
        in_contact = {host for wire in self.in_range for host in wire.ends}
        busy = [node for node in self.devices if self.hosts[node] in in_contact]
        return self.chance.choice(busy or self.devices)

    def _await_restarts(self):
        while self._down:
            with contextlib.suppress(AssertionError, PackmuleError):
                self._down.pop().wait_until_up()

    def kill(self, node=None):
        node = node or self._busy(0.15 if self.drive.is_in else 0.3)
        self._await_restarts()  # or the machine would do nothing but start daemons
        node.kill()
        self._down.add(node)
        bereft = node is self.gateway and not self.drive.is_in
        return ["kill", *["gateway killed without its inbox"] * bereft]

    def jump(self):
        year = self.chance.choice([1970, 2001, 2030, 2099])
        self.dates[self.chance.choice(self.nodes)].set(f"{year}-01-01")
        return ["jump"]

    def _stored(self):
        """The payload files of known items, with their holders."""
        for node in self.nodes:
            for path in sorted(node.folder.payload.iterdir()):
                if file := self.ledger.file_of(path.name):
                    yield node, path, file

    def _damage_one(self, is_fit):
        if not (fit := [(node, path, f) for node, path, f in self._stored() if is_fit(node, f)]):
            return False
        node, path, file = self.chance.choice(fit)
        self._damaged[node].append(file)
        return mishaps.damage_payload(path, self.chance)

    def damage(self):
        return ["damaged pieces"] * self._damage_one(lambda node, file: file.source is not node)

    def damage_own(self):
        """Only where an outbox has the original. Nothing could bring back what `send` took."""
        done = self._damage_one(lambda node, file: file.source is node and file.original)
        return ["damaged own copy"] * done

    def misread(self):
        way, reads = self.chance.choice(Misreads.WAYS), self.chance.choice(BAD_READS)
        self.misreads[self._busy(0.2)].spoil(way, reads)
        return []

    def damage_index(self):
        node = self._busy(0.5 if "index of a gateway" in self.missing else 0.1)
        how, stopped = next(self._index_damage), self.chance.random() < 0.5
        kinds = self.kill(node) if stopped else []
        self.ledger.note_index_damage(node)
        if mishaps.damage_index(node.folder.index, how, self.chance):
            kinds += f"index {how}", f"index of a {'stopped' if stopped else 'running'} node"
            kinds += ["index of a gateway"] * (node is self.gateway)
        return kinds

    def lose(self):
        """A relay goes for good, with pieces of others. Such losses are spread over the run."""
        laden = [node for node, _, f in self._stored() if node not in (f.source, self.gateway)]
        due = MOST_LOST * min(self._faults["kill"] / self._kills, 1)
        if not laden or len(self.lost) + 1 > due:
            return []
        self.lost.append(relay := self.chance.choice(laden))
        self.devices = [each for each in self.devices if each is not relay]
        relay.kill()
        return ["relay lost"]

    def pull(self):
        if not self.drive.is_in:
            return []
        self.drive.pull()
        self.ledger.note_interruption()
        return ["inbox gone"]

    def push(self):
        if self.drive.is_in:
            return []
        self._await_restarts()  # so that a gateway that was killed starts without it
        self.ledger.note_interruption()  # a rename may have been under way at the pull
        self.drive.push()
        return ["inbox back"]

    def fill(self):
        self.chance.choice(self.disks + self.disks[-2:] * 2).fill()
        return ["fill"]

    def free(self):
        for disk in self.chance.sample(self.disks, len(self.disks) // 3):
            disk.free()
        return ["free"]

    def calm_down(self):
        """The hardware behaves, and every device that is left comes into range of the gateway."""
        self._faults.update(self.push())
        for disk in self.disks:
            disk.free()
        for misreads in self.misreads.values():
            misreads.stop()
        for send in self._sends:
            send.result()
        for wire in self.uplinks:
            wire.set_rate(20e6)
            wire.set_loss(LOSS_PERCENT)
            wire.set_state(up=True)
        self._calm.set()
        self._watcher.result()

    def owed(self):
        return [f for f in self.ledger.files.values() if f.accepted and f.source not in self.lost]

    def unsettled(self):
        self._supervise()
        left = [each for node in self.nodes for each in self._unfinished(node)]
        self.ledger.take_files()
        left += self.ledger.downlink.unsettled(self.devices)
        return left + [f"{file.path} has not arrived" for file in self.owed() if not file.arrivals]

    def _may_linger(self, file):
        """The rest of its pieces may never come, or nobody may still have its receipt."""
        return file and (
            file.source in self.lost or file.excuse == GATEWAY_FORGOT or file.came_as_another_item
        )

    def _unfinished(self, node):
        name = node.folder.path.name
        if not (status := self.ledger.hear(node)):
            yield f"{name} does not answer"
            return
        stored = {path: self.ledger.file_of(path.name) for path in node.folder.payload.iterdir()}
        lost = {each.folder.path.name for each in self.lost}
        for path, file in stored.items():
            awaited = lost.intersection(self.ledger.going_down.get(path.name, ()))
            if not (awaited or self._may_linger(file)):
                yield str(path)
        # A node that has no cause to read a payload file does not notice that it was deleted.
        if status["stored_bytes"] and not (
            stored or any(map(self._may_linger, self._damaged[node]))
        ):
            yield f"{name} stores {status['stored_bytes']} B"
        listed = [(self.ledger.identify(item), item["state"]) for item in status["items"]]
        for file, state in listed:
            if state != "delivered" and not (node is self.gateway and self._may_linger(file)):
                yield f"{file.path} is {state} at {name}"
        known = {file.path for file, _ in listed}
        for file in (file for file in self.owed() if file.source is node):
            if file.path not in known and node not in self.ledger.ever_unsound:
                yield f"{file.path} has no receipt"
            if file.may_be_deleted and file.original.exists():
                yield f"{file.original} is not deleted"

    def story(self, left):
        """What is left, and all that the nodes have logged of those files."""
        lines = list(left)
        for file in self.ledger.files.values():
            words = (f"{file.path} ", *file.ids)
            if any(word in each for word in words for each in left):
                lines.append(f"--- {file}")
                for node in self.nodes:
                    said = (s for s in node.log.splitlines() if any(map(s.__contains__, file.ids)))
                    lines += (f"{node.folder.path.name}: {each}" for each in said)
        return "\n".join(lines)

    def summary(self):
        ledger, owed, reports = self.ledger, self.owed(), [n.ask("status") for n in self.nodes]
        dropped = sum((Counter(report["dropped"]) for report in reports), Counter())
        relayed = sum(bool(i["carriers"].keys() - {i["sender"]}) for i in reports[-1]["items"])
        excused = [f for f in ledger.files.values() if f.accepted and f.source in self.lost]
        return (
            f"Faults: {dict(sorted(self.faults.items()))}.\n"
            f"Pieces dropped: {dict(dropped)}.\n"
            f"Claims of delivery checked, all true: {dict(ledger.claims)}.\n"
            f"All {len(owed)} accepted files arrived, {sum(bool(f.original) for f in owed)} from "
            f"outboxes and at least {relayed} by way of relays. Of the {len(excused)} more that "
            f"lost relays had accepted, {sum(bool(f.arrivals) for f in excused)} arrived.\n"
            f"All {len(ledger.downlink.files)} files sent down reached the devices that are left, "
            "whose settings and health the gateway shows as they are.\n"
            f"Second arrivals: {ledger.repeats.total()} {dict(ledger.repeats)}."
        )


def run(rig, daemons, kills, seed):
    chaos = Chaos(rig, daemons, seed)
    chaos.run(kills)
    chaos.calm_down()
    fewest, progress_at = math.inf, time.monotonic()
    while left := chaos.unsettled():
        if len(left) < fewest:
            fewest, progress_at = len(left), time.monotonic()
        assert time.monotonic() - progress_at < PATIENCE_S, chaos.story(left[:20])
        time.sleep(1)
    print(chaos.summary())
    return chaos


if __name__ == "__main__":
    kills, seed = [*map(int, sys.argv[1:]), *(500, 1)[len(sys.argv) - 1 :]]
    with (
        tempfile.TemporaryDirectory(prefix="chaos-") as root,
        Rig() as rig,
        Daemons(Path(root), show_logs=False) as daemons,
    ):
        run(rig, daemons, kills, seed)
