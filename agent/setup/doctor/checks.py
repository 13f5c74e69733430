"""The checks of `packmule doctor`. Each finding that is not well comes with its cure."""

import os
import shlex
import shutil
import time
from collections.abc import Callable, Iterator

from agent.api.client import ask
from agent.base.errors import PackmuleError, reason
from agent.base.problems import Problem
from agent.base.units import format_size
from agent.config import config_file, effects
from agent.host.machine import Machine
from agent.host.state_folder import StateFolder
from agent.members import enrolment
from agent.setup.doctor import lateness, radio_checks, reach
from agent.setup.doctor.findings import FAILURE, OK, WARNING, CheckContext, Finding
from agent.setup.service import launchd
from agent.storage import index

_RELEASE_YEAR = 2026  # no true date lies before it
_LOW_DISK_BYTES = 200 * 10**6  # free space above min_free, under which `doctor` warns
_NEARLY_FULL = 0.95
_INBOX_PATIENCE_S = 30.0  # a drive may have to spin up
_OF_ITEMS = ("item", "hook", "outbox")  # the kinds of problem that concern single items
_CHECKED_APART = ("identity", "inbox", "broker", *_OF_ITEMS)
_START_ANEW = "stop the daemon, move its folder aside, and join with an invite under a new name"


def diagnose(folder: StateFolder) -> list[tuple[str, Finding]]:
    try:
        folder.require_node()
    except PackmuleError as error:
        kind, cause, cure = error.problem("identity", _START_ANEW)
        return [(kind, Finding(FAILURE, cause, cure))]
    context, found = CheckContext.examine(folder), []
    for name, check in _CHECKS.items():
        try:
            found += [(name, finding) for finding in check(context)]
        except OSError as error:
            found.append((name, Finding(WARNING, f"not checked: {reason(error)}", "try with sudo")))
    return found


def _identity(context: CheckContext) -> Iterator[Finding]:
    folder, status = context.folder, context.status
    if os.access(folder.identity, os.R_OK):
        try:
            identity = enrolment.load_identity(folder)
            if identity.is_collector:
                enrolment.load_fleet_keys(folder, identity)
        except PackmuleError as error:
            yield Finding(FAILURE, str(error), f"restore the folder; or {_START_ANEW}")
            return
        name, fleet = identity.name, identity.fleet_id
    elif status:
        name, fleet = status["node"], status["fleet"]
    else:
        yield Finding(WARNING, f"only its owner can read {folder.identity}", "try with sudo")
        return
    if revoked := context.findings(FAILURE, lambda kind: kind == "identity"):
        yield from revoked
    elif status and (peers := status.get("snubbed_by")):
        finding = f"{name} may be revoked: {', '.join(peers)} hung up on it again and again"
        yield Finding(WARNING, finding, "carry a stick from the gateway to here, to be sure")
    else:
        yield Finding(OK, f"{name}, of fleet {fleet}")


def _permissions(context: CheckContext) -> Iterator[Finding]:
    folder, faults = context.folder, []
    top, where = folder.path.stat(), shlex.quote(str(folder.path))
    for path in filter(os.path.exists, (folder.identity, folder.fleet_keys, folder.index)):
        if path.stat().st_mode & 0o077:
            cure = f"chmod 600 {shlex.quote(str(path))}"
            faults.append(Finding(FAILURE, f"other users have access to {path}", cure))
    if top.st_mode & 0o022:
        cause = f"other users can write in {folder.path}"
        faults.append(Finding(FAILURE, cause, f"chmod 750 {where}"))
    if top.st_mode & 0o700 != 0o700:
        faults.append(Finding(FAILURE, f"its owner cannot use {folder.path}", f"chmod 750 {where}"))
    for path in filter(os.path.exists, (folder.identity, folder.index, folder.payload)):
        if top.st_uid not in (0, path.stat().st_uid):
            cure = f"sudo chown -R {top.st_uid}:{top.st_gid} {where}"
            faults.append(Finding(FAILURE, f"{path} is not owned by the folder's owner", cure))
            break
    yield from faults or [Finding(OK, "keys and store are private")]


def _configuration(context: CheckContext) -> Iterator[Finding]:
    if context.bad_settings:
        yield Finding(FAILURE, context.bad_settings, "correct it, or the daemon will not start")
    else:
        path = context.folder.config
        sound = Finding(OK, f"{path} reads" if path.exists() else "no file, so the defaults")
        doubts = config_file.doubts(path) + _without_effect(context)
        yield from [Finding(WARNING, each.cause, each.cure) for each in doubts] or [sound]


def _without_effect(context: CheckContext) -> list[Problem]:
    """A daemon that runs says so itself, and knows its options too."""
    if context.status:
        return []
    try:
        identity = enrolment.load_identity(context.folder)
    except (PackmuleError, OSError):  # the check of the identity says why
        return []
    role = effects.Role(identity.is_gateway, identity.is_edge)
    return list(effects.without_effect(context.settings, role).values())


def _daemon(context: CheckContext) -> Iterator[Finding]:
    if context.silence is None:
        yield Finding(OK, "running")
        yield from context.findings(WARNING, lambda kind: kind not in _CHECKED_APART)
        return
    yield Finding(FAILURE, context.silence.cause, context.silence.cure)
    try:
        index.refuse_newer(context.folder.index)
    except PackmuleError as error:
        yield Finding(FAILURE, str(error), "install the release that last ran here, or a later one")
    if damage := index.damage(context.folder.index):
        cure = "start the daemon, which rebuilds it"
        yield Finding(FAILURE, f"{context.folder.index} is damaged: {damage}", cure)


def _disk(context: CheckContext) -> Iterator[Finding]:
    free_bytes, status = shutil.disk_usage(context.folder.path).free, context.status
    spare_bytes, free = free_bytes - context.settings.min_free_bytes, format_size(free_bytes)
    quota_bytes = status["quota_bytes"] if status else None
    if os.statvfs(context.folder.path).f_flag & os.ST_RDONLY:
        yield Finding(
            FAILURE, "the disk is read-only", "check it with fsck; an SD card may be worn"
        )
    elif spare_bytes <= 0:
        finding = f"{free} free, which is under min_free, so no more pieces are stored"
        yield Finding(FAILURE, finding, "free some space, or lower `min_free`")
    elif spare_bytes < _LOW_DISK_BYTES:
        yield Finding(WARNING, f"only {free} free", "free some space")
    elif (
        status and quota_bytes is not None and status["stored_bytes"] >= _NEARLY_FULL * quota_bytes
    ):
        finding = f"the store is near its quota of {format_size(quota_bytes)}"
        yield Finding(WARNING, finding, "raise `quota`, or cancel items")
    else:
        yield Finding(OK, f"{free} free")


def _inbox(context: CheckContext) -> Iterator[Finding]:
    if not context.status or (inbox := context.status.get("inbox")) is None:
        return
    try:
        problem = ask(context.folder, "inbox", _INBOX_PATIENCE_S)["problem"]
    except PackmuleError as error:
        yield Finding(FAILURE, f"no delivery to {inbox} could be tried: {error}", "check its drive")
        return
    if problem:
        yield Finding(FAILURE, problem["cause"], problem["cure"])
    elif (free_bytes := shutil.disk_usage(inbox).free) < _LOW_DISK_BYTES:
        yield Finding(WARNING, f"only {format_size(free_bytes)} free in {inbox}", "free some space")
    else:
        yield Finding(OK, f"{inbox} took a trial file, and has {format_size(free_bytes)} free")


def _clock(_: CheckContext) -> Iterator[Finding]:
    date = time.strftime("%Y-%m-%d %H:%M")
    cure = "where there is a time server, `timedatectl set-ntp true`; files get through without"
    if time.gmtime().tm_year < _RELEASE_YEAR:
        finding = f"{date} is wrong, so logs are misdated and a broker's certificate is refused"
        yield Finding(WARNING, finding, cure)
    elif Machine().date_is_synchronised():
        yield Finding(OK, f"{date}, synchronised")
    elif Machine().date_is_from_battery():
        yield Finding(OK, f"{date}, as the hardware clock has it")
    else:
        finding = f"{date}, not synchronised: time spent switched off will not count to deadlines"
        yield Finding(WARNING, finding, cure)


def _items(context: CheckContext) -> Iterator[Finding]:
    yield from context.findings(WARNING, lambda kind: kind in _OF_ITEMS)
    if context.status:
        yield from lateness.findings(context.status, context.peers)


_CHECKS: dict[str, Callable[[CheckContext], Iterator[Finding]]] = {
    "identity": _identity,
    "permissions": _permissions,
    "configuration": _configuration,
    "daemon": _daemon,
    "disk": _disk,
    "port": reach.port,
    "interfaces": reach.interfaces,
    "multicast": reach.multicast,
    "privacy": launchd.local_network,
    "radio": radio_checks.links,
    "clock": _clock,
    "gateway": reach.gateway,
    "inbox": _inbox,
    "broker": reach.broker,
    "items": _items,
}
