"""What strikes now and then: the operator's commands, and faults.

Each function is named for its feature in plan.py, and draws all that it needs from `chance`.
"""

import contextlib
import functools
import os
import shutil

from agent.members import enrolment
from agent.routing.terms import PRIORITIES
from agent.sending.source import Order
from agent.sending.streams import Streamed
from tests.season import disks, ledger
from tests.season.computer import FIRST_DATE_S
from tests.season.plan import DAY, HOUR
from tests.season.recorders import DatabaseLogger, Logger

_SETTINGS = {"deadline": ["2d", "3d", "5d", "6d"], "hook_attempts": ["5", "6", "7", "8", "9"]}


def strike(season, incident):
    chance = season.plan.stream(incident.name)
    if way := next(
        (way for way in season.ways if incident.feature in _OF_WAYS.get(way.feature, ())), None
    ):
        way.mishaps.append(incident.feature)
    else:
        globals()[incident.feature](season, chance)


_OF_WAYS = {
    "relays": ("short_contacts", "lost_relays"),
    "sticks": ("lost_sticks", "copied_sticks"),
    "phones": ("cut_packs", "repeated_packs", "lost_packs"),
}


def _any_node(season, chance):
    """A device, half of the time."""
    device, other = chance.choice(season.devices), chance.choice([season.gateway, *season.relays])
    return chance.choice([device, other])


def _for_a_while(season, chance, ending):
    season.until_calm(chance.choice([HOUR, season.round_s, 3 * season.round_s]), ending)


def _each_recorder(season, kind):
    return [(d, each) for d in season.devices for each in d.recorders if isinstance(each, kind)]


# What users' programs do


def rotation(season, chance):
    for device, logger in _each_recorder(season, Logger):
        season.use(device, logger.rotate)


def database_anew(season, chance):
    for device, logger in _each_recorder(season, DatabaseLogger):
        season.use(device, logger.start_anew)


def priorities(season, chance):
    """A program runs `packmule send`, and keeps no original."""
    device, priority = chance.choice(season.devices), chance.choice([*PRIORITIES])
    data = chance.randbytes(chance.choice([3, 3000, 200_000]))
    name = f"{device.label}-{priority}-{data[:3].hex()}.bin"
    if device.wake():
        file = season.judge.owe(device, "sent", name, data)
        file.is_on_card = False
        file.is_owed = bool(_send(device, name, data, PRIORITIES[priority]))
        season.strike("priorities", device, f"`send {name}`: {device.last_error or 'queued'}")
        device.poll()


def _send(computer, name, data, priority=1.0, to=()):
    """The control socket's calls, without the socket."""
    daemon, node = computer.daemon, computer.daemon.node

    def send():
        members = daemon.call(node.recipients.find, to) if to else ()
        order = Order(node.config.terms._replace(priority=priority), to=members)
        try:
            (item,) = daemon.parts.way_in.send(
                daemon, [Streamed(name, len(data), None, [data])], order
            )
            return {"id": item.id.hex()}
        except OSError as error:
            computer.season.tell(computer, f"`send` cannot store its file: {error.strerror}")

    return computer.run(send)


def cancel_retry(season, chance):
    """Of a device's largest unfinished item: it is cancelled, and then mostly retried."""
    device = chance.choice(season.devices)
    files = {file.sha256: file for file in season.judge.account(device).files}
    if not (device.wake() and (status := device.status())):
        return
    items = [
        i
        for i in status["items"]
        if i["sha256"] in files and i["state"] in ("queued", "carried", "late")
    ]
    if item := max(items, key=lambda item: item["size"], default=None):
        file, retried = files[item["sha256"]], None
        device.step(device.daemon.commands.cancel, item["id"])
        if device.daemon and chance.random() < 0.8:
            retried = device.step(device.daemon.commands.retry, item["id"])
        file.is_owed &= bool(retried)
        season.strike(
            "cancel_retry", device, f"`cancel`{' and `retry`' if retried else ''} {file.name}"
        )
        device.poll()


# What the operator does


def _members(season):
    return [device for device in season.devices if not season.judge.account(device).is_given_up]


def files_down(season, chance):
    if members := _members(season):
        devices = chance.sample(members, chance.randint(1, len(members)))
        send_down(season, chance.randbytes(chance.choice([100, 100, 30_000])), devices)


def send_down(season, data, devices=None):
    """By default, to all devices."""
    gateway, name = season.gateway, f"schedule-{data[:4].hex()}.bin"
    if (names := [device.name for device in devices or _members(season)]) and gateway.wake():
        accepted = _send(gateway, name, data, to=names)
        season.sent_down_ids |= {accepted["id"]} if accepted else set()
        season.judge.owe_down(name, ledger.checksum(data), names if accepted else [])
        command = f"send {name} --to {' '.join(names)}"
        season.strike("files_down", None, f"`{command}`: {gateway.last_error or 'queued'}")
        gateway.poll()


def configure(season, chance):
    gateway, key = season.gateway, chance.choice([*_SETTINGS])
    if (members := _members(season)) and gateway.wake():
        values = {key: chance.choice(_SETTINGS[key])}
        names = gateway.step(gateway.daemon.fleet.configure, [d.name for d in members], values)
        for device in members:
            season.judge.account(device).settings.pop(key, None)
            season.judge.account(device).settings |= values if names else {}
        season.strike(
            "configure",
            None,
            f"`configure --all {key}={values[key]}`: {gateway.last_error or 'done'}",
        )


def _tell_daemon(gateway):
    """What `revoke` and `invite --replace` ask of the running gateway."""
    node = gateway.daemon and gateway.daemon.node
    signed = node and gateway.run(enrolment.load_revocations, gateway.folder, node.identity)
    return signed and gateway.step(lambda: node.trust.revoke(signed) or True)


def replace(season, chance):
    """A card dies, and the device gets a new one under its name."""
    old, gateway = chance.choice(season.devices), season.gateway
    account = season.judge.account(old)
    if not gateway.wake() or (account.is_given_up and account.shut_out):
        return
    invite = season.root / f"{old.label}-successor.invite"
    done = gateway.run(
        enrolment.replace, gateway.folder, [(old.name, invite)], True, in_daemon=False
    )
    season.strike("replace", old, f"`invite {old.name} --replace`: {gateway.last_error or 'done'}")
    if done:
        old.switch_off()
        old.is_dead = account.is_given_up = True
        account.shut_out = "apart" if _tell_daemon(gateway) else None
        place = season.devices.index(old)
        season.succeed(old, invite)
        if "name revoked" in season.tags[old.name] and not _knows_to_be_revoked(gateway, old.name):
            # Only a restored gateway that has yet to hear of that revocation writes such an invite.
            season.judge.account(season.devices[place]).is_given_up = True


def _knows_to_be_revoked(gateway, name):
    return name in (gateway.status() or {}).get("revoked", ())


def revoke(season, chance):
    """The device goes on, as a stolen one would."""
    device, gateway, keep = chance.choice(season.devices), season.gateway, chance.random() < 0.6
    if gateway.wake():
        done = gateway.run(
            enrolment.revoke, gateway.folder, device.name, False, keep, in_daemon=False
        )
        command = f"revoke {device.name}{' --keep-files' if keep else ''}"
        season.strike("revoke", device, f"`{command}`: {gateway.last_error or 'done'}")
        if done:
            if not keep:
                season.tag("name revoked", device)
            account = season.judge.account(device)
            account.is_given_up = True
            account.shut_out = ("apart" if keep else "nowhere") if _tell_daemon(gateway) else None


def restart(season, chance):
    computer = _any_node(season, chance)
    if computer.is_on:
        season.strike("restart", computer, "its daemon is restarted")
        computer.stop_daemon()
        computer.wake()


def restore(season, chance):
    """A backup now, as the manual says to make it, and its restoration some rounds later."""
    gateway, backup = season.gateway, season.disk("backup", 10**9)
    gateway.stop_daemon()
    shutil.copytree(gateway.folder.path, backup.path / "state")
    known = season.judge.known_to_the_gateway()
    season.tell(gateway, "it is backed up")
    gateway.wake()
    behind_s = chance.choice([0, 0, DAY, 400 * DAY])

    def put_back():
        gateway.disarm()
        gateway.switch_off()
        gateway.card.free()
        gateway.card.state.read_only = False
        shutil.rmtree(gateway.folder.path)
        shutil.copytree(backup.path / "state", gateway.folder.path)
        season.judge.forget_all_but(known)
        date = f", with its date {behind_s / DAY:g} days behind" if behind_s else ""
        season.strike("restore", gateway, f"it is restored from the backup{date}")
        if behind_s:
            gateway.date_offset_s, gateway.is_synchronised = -behind_s, False
        gateway.wake()
        if season.plan.has("configure") and season.has_faults:  # to make up for what is forgotten
            configure(season, chance)
        for command in (files_down, replace, revoke):  # before it has heard from the fleet again
            draws = season.plan.stream("after the restore", command.__name__)
            if season.plan.has(command.__name__) and season.has_faults and draws.random() < 0.5:
                command(season, draws)

    season.until_calm(chance.uniform(0.2, 4) * season.round_s, put_back)


def empty_inbox(season, chance):
    """The files are moved away. Sometimes the gateway's own folder in the inbox goes too."""
    season.judge.look_at_folders(season.gateway)
    thorough = chance.random() < 0.4
    with contextlib.suppress(OSError):
        for path in sorted(season.inbox.iterdir()):
            if thorough or not path.name.startswith("."):
                shutil.rmtree(path)
    season.judge.inbox_was_emptied()
    season.strike(
        "empty_inbox",
        season.gateway,
        f"its inbox is emptied{', `.incoming` and all' if thorough else ''}",
    )
    if thorough:
        season.tag("inbox wiped", None)
        _for_a_while(season, chance, functools.partial(accept_inbox, season))


def accept_inbox(season):
    gateway = season.gateway
    if gateway.wake() and not season.inbox_is_away:
        gateway.run(gateway.daemon.delivering.try_inbox, gateway.daemon, True)
        gateway.poll()


def unmount_inbox(season, chance):
    """A bare mount point is left. It strikes between two pieces of the gateway's work."""
    gateway, drive = season.gateway, season.inbox_drive.path
    away = drive.with_name("unmounted")

    def unmount():
        if not season.inbox_is_away:
            season.judge.look_at_folders(gateway)
            gateway.disarm()
            with disks.bypassed():
                drive.rename(away)
            season.inbox_is_away = True
            season.disk(drive.name, 10**9)
            season.strike("unmount_inbox", gateway, "its inbox's drive is unmounted")
            _for_a_while(season, chance, mount)

    def mount():
        season.judge.look_under_the_mount_point()
        gateway.disarm()
        with disks.bypassed():
            shutil.rmtree(drive)
            away.rename(drive)
        season.inbox_is_away = False
        season.tell(gateway, "its inbox's drive is back")
        gateway.poll()

    gateway.pending.append((chance.randint(1, 30), unmount))


# What goes wrong


def power_cuts(season, chance):
    _any_node(season, chance).arm_power_cut(int(2 ** chance.uniform(2, 11)))


def full_disks(season, chance):
    """Another program fills the disk. A device's card often stays full, for nobody frees it."""
    if chance.random() < 0.5:  # as when it is the recorder's own burst that fills the card
        season.when_busy.append(functools.partial(_fill, season, chance))
    _fill(season, chance, _any_node(season, chance))


def _fill(season, chance, computer):
    disk, left_bytes = computer.card, chance.choice([0, 0, 200_000, 10**7])
    if computer is season.gateway and chance.random() < 0.5:
        disk = season.inbox_drive
    disk.fill(left_bytes)
    season.strike(
        "full_disks", computer, f"its disk {disk.path.name} fills, but for {left_bytes:,} bytes"
    )
    for_good = computer in season.devices and chance.random() < 0.6
    if for_good:
        season.tag("card stays full", computer)

    def end():
        disk.stop_filling() if for_good else disk.free()
        season.tell(computer, "nothing more fills its disk" if for_good else "its disk is freed")
        computer.poll()

    _for_a_while(season, chance, end)


def read_only(season, chance):
    computer = _any_node(season, chance)
    computer.card.state.read_only = True
    for_good = computer in season.devices and chance.random() < 0.3
    season.strike(
        "read_only", computer, f"its card turns read-only{' for good' if for_good else ''}"
    )

    def end():
        computer.card.state.read_only = False
        season.tell(computer, "its card can be written again")
        computer.poll()

    if for_good:
        season.tag("card stays read-only", computer)
    else:
        _for_a_while(season, chance, end)


def bad_reads(season, chance):
    computer, every = _any_node(season, chance), chance.choice([1, 7, 50])
    state = computer.card.state
    state.bad_read_every = every
    season.tell(computer, f"one read in {every} of its card fails", is_incident=True)

    def end():
        state.bad_read_every = 0
        season.tell(computer, "its card reads well again")
        computer.poll()

    season.tag("bad_reads", computer)
    _for_a_while(season, chance, end)


def bad_inode(season, chance):
    """A device's next file can never be read, nor even looked at."""
    device = chance.choice(season.devices)

    def write():
        with contextlib.suppress(OSError):
            # It gets its name only when whole, since a full card could leave it empty.
            (partial := device.outbox / ".damaged").write_bytes(data := chance.randbytes(100))
            path = partial.rename(device.outbox / "damaged.jpg")
            disks.make_unreadable(path)
            file = season.judge.owe(device, "plain", path.name, data)
            file.is_on_card, file.is_unreadable = False, True
            season.strike("bad_inode", device, "the inode of one file in its outbox is damaged")

    season.use(device, write)


def rot(season, chance):
    """Four bytes change, unseen, in a copy that is not the only one: at the first chance."""
    computer = chance.choice([season.gateway, season.gateway, *season.relays])
    places = [(season.inbox, ".incoming/*/[!.]*")] if chance.random() < 0.5 else []
    places = places or [(computer.folder.payload, "*"), (season.root, "stick-*/*/*.mule")]

    def spoil():
        paths = sorted(path for top, pattern in places for path in top.glob(pattern))
        own = season.sent_down_ids  # the gateway has the only copy of those
        if not (
            paths := [
                p for p in paths if p.name not in own and p.is_file() and p.stat().st_size > 4
            ]
        ):
            computer.pending.append((1, spoil))
            return
        with disks.bypassed(), (path := chance.choice(paths)).open("r+b") as file:
            file.seek(chance.randrange(os.fstat(file.fileno()).st_size - 4))
            file.write(chance.randbytes(4))
        season.strike("rot", computer, f"four bytes change in {path.relative_to(season.root)}")

    (season.gateway if len(places) == 1 else computer).pending.append(
        (chance.randint(1, 20), spoil)
    )


def lost_index(season, chance):
    computer = _any_node(season, chance)
    computer.stop_daemon()
    index = computer.folder.index
    with contextlib.suppress(OSError):
        if whole := chance.random() < 0.6:
            for path in index.parent.glob(f"{index.name}*"):
                path.unlink()
        else:
            with index.open("r+b") as file:
                file.seek(4096 * chance.randrange(20))
                file.write(bytes(4096))
        if computer is season.gateway:
            season.judge.forget_settings()
        season.strike(
            "lost_index",
            computer,
            "its index is lost" if whole else "a page of its index is zeroed",
        )
    if computer.is_on:
        computer.wake()


def date_steps(season, chance):
    computer = _any_node(season, chance)
    computer.wake()
    steps_s = [10 * DAY, -10 * DAY, HOUR, -HOUR, 400 * DAY, 100 - computer.date_s()]
    step_s = chance.choice([*steps_s, FIRST_DATE_S + season.timeline.now_s - computer.date_s()])
    computer.date_offset_s += step_s
    computer.is_synchronised = abs(computer.date_offset_s) < 1
    season.strike("date_steps", computer, f"its date steps by {step_s / DAY:+.2f} days")
    computer.poll()
