"""The ways by which pieces travel: links, relays, sticks and phones."""

import contextlib
import io
import math
import os
import shutil

from agent.carrier.desk import CarrierDesk
from agent.carrier.medium import Stick, folder_name
from agent.carrier.wishes import Answered, PackWishes
from agent.host import disk
from agent.routing.terms import PRIORITIES

_LATENCY_S = 0.02
_SETTLING_S = 60.0  # for which a device has been on when its visitor comes
_ROOMY_BYTES = 10**9
_URGENT = PackWishes(PRIORITIES["urgent"])
_SECOND_FLEET = "0123456789abcdef"


class Link:
    """Two byte streams between two daemons. What is under way when it breaks is lost."""

    def __init__(self, one, other):
        self.daemons = {one: one.daemon, other: other.daemon}
        self._queued = {one: bytearray(), other: bytearray()}
        self.is_broken = False

    def open(self):
        for computer, peer in self._directions():
            if self.is_up:
                computer.daemon.links.append(self)
                computer.step(
                    computer.daemon.engine.connect, self, peer.daemon.node.identity.member
                )

    @property
    def is_up(self):
        return not self.is_broken and all(c.daemon is daemon for c, daemon in self.daemons.items())

    @property
    def is_busy(self):
        return self.is_up and any(self._queued.values())

    def write(self, sender, data):
        self._queued[sender] += data

    def carry(self, most_bytes):
        """Returns how many bytes it moved."""
        moved_bytes = 0
        for sender, receiver in self._directions():
            data = bytes(self._queued[sender][:most_bytes])
            del self._queued[sender][:most_bytes]
            moved_bytes, more = moved_bytes + len(data), bool(data)
            while more and self.is_up:
                engine, heard_s = receiver.daemon.engine, receiver.running_s()
                more, data = receiver.step(engine.receive, self, data, heard_s), b""
        return moved_bytes

    def close(self):
        for computer, daemon in self.daemons.items():
            if computer.daemon is daemon and self in daemon.links:
                daemon.links.remove(self)
                computer.step(daemon.engine.disconnect, self, "out of range", computer.running_s())

    def _directions(self):
        one, other = self.daemons
        return (one, other), (other, one)


def meet(season, one, other, duration_s=60.0, bytes_per_s=2e6):
    """A contact. It lasts its time, which passes at once when neither has anything to say."""
    timeline, pair = season.timeline, (one, other)
    for computer in pair:
        wake_for_visit(computer)
    if not (one.daemon and other.daemon):
        return
    end_s, link, moved_bytes = timeline.now_s + duration_s, Link(one, other), 0
    link.open()
    while link.is_up and timeline.now_s < end_s:
        if link.is_busy:
            size_bytes = link.carry(int(bytes_per_s * min(0.1, end_s - timeline.now_s)) + 1)
            timeline.now_s += _LATENCY_S + size_bytes / bytes_per_s
            moved_bytes += size_bytes
        elif not any(computer.daemon.is_delivering for computer in pair):
            step_at_s = min(computer.daemon.step_at_s for computer in pair)
            if step_at_s >= end_s:
                break
            timeline.now_s = max(step_at_s, timeline.now_s + 0.001)
        for computer in pair:
            computer.work()
    if link.is_up:
        timeline.now_s = max(timeline.now_s, end_s)
    link.close()
    season.tell(pair, f"{one.label} meets {other.label}: {moved_bytes:,} bytes cross")
    for computer in reversed(pair):
        season.after_visit(computer)


def wake_for_visit(computer):
    was_on = computer.is_on
    if computer.wake() and not was_on:
        for wait_s in (computer.config.outbox_settle_s + 1, _SETTLING_S):
            computer.timeline.now_s += wait_s
            computer.work()
    return bool(computer.daemon)


class Way:
    """Something that goes round all devices and then to the gateway, once in each round."""

    def __init__(self, season, feature):
        self.season, self.feature = season, feature
        self.chance = season.plan.stream(feature)
        self.room_bytes = _ROOMY_BYTES
        self.mishaps = []  # features that are to strike at the next chance
        if season.plan.has("bench_rounds"):
            season.timeline.at(0.0, self._try_on_the_bench)

    def stops(self):
        return [*self.season.devices, self.season.gateway]

    def visit(self, computer):
        raise NotImplementedError

    def _try_on_the_bench(self):
        """Two quick rounds with trial files, from which the nodes learn nothing true."""
        for device in self.season.devices:
            for recorder in device.recorders:
                self.season.use(device, recorder.record)
        for computer in self.stops() * 2:
            self.visit(computer)

    def suffers(self, feature, computer, what):
        if feature in self.mishaps:
            self.mishaps.remove(feature)
            self.season.strike(feature, computer, what)
            return True
        return False


class Relays(Way):
    """One relay, or two of which only the second meets the gateway."""

    def __init__(self, season, feature):
        super().__init__(season, feature)
        season.relays += [season.enrol(f"relay-{n}") for n in range(self.chance.choice([1, 1, 2]))]
        self.relays = season.relays
        self.room_bytes = min(relay.config.quotas(False)[1] for relay in self.relays)

    def visit(self, computer):
        if self.suffers("lost_relays", None, "a relay is lost, and a new one takes over its round"):
            self.season.replace_relay(self.chance.randrange(len(self.relays)))
        first, last = self.relays[0], self.relays[-1]
        if computer is not self.season.gateway:
            self._meet(first, computer)
            return
        for pair in [(first, last), (last, computer), (first, last)]:
            if pair[0] is not pair[1]:
                self._meet(*pair)

    def _meet(self, relay, computer):
        short = self.suffers("short_contacts", computer, f"{relay.label} passes by too quickly")
        meet(self.season, relay, computer, self.chance.uniform(0.03, 0.5) if short else 60.0)


class InRange(Way):
    """The first device is itself in the gateway's range, several times a round."""

    def stops(self):
        return self.season.devices[:1] * 3

    def visit(self, computer):
        meet(self.season, computer, self.season.gateway)


class Neighbours(Way):
    """The first two devices hear each other, and so may carry each other's files."""

    def stops(self):
        return self.season.devices[1:2] * 2

    def visit(self, computer):
        self.season.mark(self.feature, other := self.season.devices[0])
        meet(self.season, other, computer)


class Sticks(Way):
    """A ranger's stick. It is also plugged into a relay, if the fleet has one."""

    def __init__(self, season, feature):
        super().__init__(season, feature)
        if season.plan.has("small_carriers"):
            self.room_bytes = self.chance.choice([1_000_000, 2_000_000])
        if season.plan.is_year:
            self.room_bytes = season.plan.visit_bytes
        self._count, self._size_bytes = 0, self.room_bytes
        if season.plan.has("second_fleet"):
            self._size_bytes *= 2
        self.stick = self._new_stick()

    def stops(self):
        return [*self.season.devices, *self.season.relays[:1], self.season.gateway]

    def visit(self, computer):
        if self.suffers("lost_sticks", None, "the stick is lost, and the ranger gets a new one"):
            self.stick = self._new_stick()
        if self.suffers("copied_sticks", None, "the stick is copied; the copy turns up later"):
            shutil.copytree(self.stick.path, (copy := self._new_stick()).path, dirs_exist_ok=True)
            for _ in range(3):
                delay_s = self.chance.uniform(0, 2) * self.season.round_s
                self.season.timeline.after(
                    delay_s, self._serve, self.chance.choice(self.stops()), copy
                )
        self._serve(computer, self.stick)

    def _new_stick(self):
        self._count += 1
        stick = self.season.disk(f"stick-{self._count}", self._size_bytes)
        if self.season.plan.has("second_fleet"):  # its devices come later, and need their half
            (stick.path / folder_name(_SECOND_FLEET)).mkdir()
        return stick

    def _serve(self, computer, stick):
        def exchange():
            with contextlib.closing(Stick(stick.path)) as medium:
                return computer.daemon.serve(CarrierDesk.exchange, medium)

        if computer.wake():
            summary = computer.run(exchange)
            self.season.carried(computer, stick.path.name, summary)
            self.season.judge.stick_was_at(computer, stick, summary)


class Phones(Way):
    """A phone takes a pack at each device, and brings all of them one return pack."""

    def __init__(self, season, feature):
        super().__init__(season, feature)
        if season.plan.has("small_carriers"):
            self.room_bytes = self.chance.choice([400_000, 1_000_000])
        self._packs, self._old_packs, self._return_pack = [], [], None

    def visit(self, computer):
        if not computer.wake():
            return
        if computer is self.season.gateway:
            packs, self._packs = self._packs, []
            if self._old_packs and self.suffers("repeated_packs", None, "old packs come again"):
                packs += self.chance.sample(self._old_packs, min(len(self._old_packs), 3))
            summaries = [self._hand_in(computer, pack) for pack in packs if pack]
            self.season.claims.packs_were_handed_in(summaries)
            self._old_packs = [*self._old_packs, *packs][-12:]
            self._return_pack = self._take(computer)
        else:
            self._hand_in(computer, self._return_pack)
            self._packs += self._take_all(computer)

    def _take_all(self, computer):
        """As at the page, a download that is cut does not count. The ranger has time for two."""
        packs, fetched = [], {}
        for _ in range(2):
            taken = fetched.copy()
            packs.append(self._take(computer, taken))
            if not (packs[-1] and computer.daemon):
                break
            fetched = taken if self._is_whole else fetched
            left = computer.step(computer.daemon.desk.files_left, "pass-anna", fetched)
            if left and not left.files:
                self.season.claims.all_was_taken(computer, left)
                break
        return packs

    def _hand_in(self, computer, pack):
        if pack and (daemon := computer.daemon):
            before = self.season.claims.count_landed()
            summary = computer.run(daemon.serve, CarrierDesk.take_in, "pass-anna", io.BytesIO(pack))
            self.season.carried(computer, "a pack that is handed in", summary)
            self.season.claims.pack_was_handed_in(computer, summary, before)
            return summary
        return None

    def _take(self, computer, taken=None):
        if not (daemon := computer.daemon):
            return None
        with disk.opened("/dev/shm", os.O_TMPFILE | os.O_RDWR) as fd:
            arguments = "pass-anna", fd, self.room_bytes, PackWishes(skips_taken=bool(taken))
            summary = computer.run(daemon.serve, CarrierDesk.make_pack, *arguments, None, taken)
            pack = os.pread(fd, os.fstat(fd).st_size, 0)
        self.season.carried(computer, "a new pack", summary)
        if not summary or self.suffers("lost_packs", computer, "its pack is never handed in"):
            return None
        self._is_whole = not self.suffers("cut_packs", computer, "its download is cut short")
        return pack if self._is_whole else pack[: math.floor(self.chance.random() * len(pack))]


class ThinLink(Way):
    """The first device has a SIM. It sends its health and urgent files, and gets a reply."""

    def stops(self):
        return self.season.devices[:1] * 2

    def visit(self, computer):
        gateway, answered = self.season.gateway, Answered()
        if computer.wake() and gateway.wake() and (up := self._make(computer, _URGENT, None)):
            self._read(gateway, up, answered)
            self._read(computer, self._make(gateway, _URGENT._replace(is_reply=True), answered))

    def _make(self, computer, wishes, answered):
        if not (daemon := computer.daemon):
            return None
        with disk.opened("/dev/shm", os.O_TMPFILE | os.O_RDWR) as fd:
            arguments = "pass-sim", fd, 10**6, wishes, answered
            summary = computer.run(daemon.serve, CarrierDesk.make_pack, *arguments)
            pack = os.pread(fd, os.fstat(fd).st_size, 0)
        self.season.carried(computer, "a thin pack", summary)
        self.season.judge.look_at_thin_pack(computer, summary, len(pack))
        return summary and pack

    def _read(self, computer, pack, answered=None):
        if pack and (daemon := computer.daemon):
            arguments = "pass-sim", io.BytesIO(pack), answered
            summary = computer.run(daemon.serve, CarrierDesk.take_in, *arguments)
            self.season.carried(computer, "a thin pack that is handed in", summary)


KINDS = {
    "thin_link": ThinLink,
    "relays": Relays,
    "sticks": Sticks,
    "phones": Phones,
    "in_range": InRange,
    "neighbours": Neighbours,
}
