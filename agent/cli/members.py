"""`init`, `invite`, `join` and `revoke`."""

import contextlib
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from agent.api.client import NotRunningError, ask
from agent.base.errors import UsageError, failing_as
from agent.cli import options
from agent.cli.options import argument, flag, option
from agent.cli.output import answer
from agent.host.state_folder import StateFolder

if TYPE_CHECKING:
    from agent.security.identity import Identity


def init(
    state: options.State = None,
    name: Annotated[str, option("TEXT", "The gateway's name.")] = "gateway",
    json: options.Json = False,
) -> None:
    """Make a fleet and its collector: the gateway that gets the files.

    Example: packmule init --state ./gateway
    """
    from agent.members import enrolment

    folder = StateFolder.find(state, to_write=True)
    identity = enrolment.init(folder, name)
    where = shlex.quote(str(state or folder.path))
    _report(
        identity,
        folder.path,
        json,
        f"Made fleet {identity.fleet_id}, with the gateway {name!r}. Back up {folder.path}.",
        f"Run it:         packmule gateway --state {where} --inbox DIR",
        f"Add a device:   packmule invite NAME --state {where} --out FILE",
    )


def invite(
    names: Annotated[list[str], argument("NAME", "The new devices' names.")],
    state: options.State = None,
    out: Annotated[
        str | None, option("PATH", "A file for one invite, or a folder for NAME.invite.")
    ] = None,
    gateway: Annotated[bool, flag("--gateway", "Invite an edge gateway, not a device.")] = False,
    replace: Annotated[
        bool, flag("--replace", "For a dead card: the same name, with a new key.")
    ] = False,
    drop_files: Annotated[
        bool, flag("--drop-files", "With --replace: discard the old key's files.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Write the credentials for devices, a file for each. Run this on the collector.

    Example: packmule invite cam-{01..30} --state ./gateway --out invites
    """
    from agent.members import enrolment
    from agent.security.certificates import DEVICE, EDGE

    if drop_files and not replace:
        raise UsageError("--drop-files goes with --replace. See `packmule invite --help`.")
    folder = StateFolder.find(state)
    folder.require_node()
    outs = _invite_files(names, out)
    if replace:
        devices = enrolment.replace(folder, outs, keep_files=not drop_files)
        _tell_daemon(folder)
    else:
        devices = enrolment.invite_all(folder, outs, EDGE if gateway else DEVICE)
    paths = [path for _, path in outs]
    for path in paths:
        _give_to_sudoer(path)
    first, where = devices[0].name, paths[0]
    lines = [
        f"Wrote {where}. It holds the key of {first}, so move it privately, to one device only."
        if len(paths) == 1
        else f"Wrote {len(paths)} invites to {where.parent}. Each holds one device's key, so move "
        "it privately, to that device only.",
        f"On the device:  packmule join {shlex.quote(where.name)}",
    ]
    if replace:
        fate = "are discarded" if drop_files else f"land in the inbox's `{first} (revoked)`"
        lines.append(f"The old key is shut out. Files that are on their way from it {fate}.")
    reports = [_facts(device, path) for device, path in zip(devices, paths, strict=True)]
    answer(json, {**(reports[0] if len(reports) == 1 else {}), "invites": reports}, *lines)


def _invite_files(names: list[str], out: str | None) -> list[tuple[str, Path]]:
    if out and len(names) == 1 and not (out.endswith("/") or os.path.isdir(out)):
        return [(names[0], Path(out))]
    if not (place := Path(out or ".")).is_dir():
        with failing_as(f"cannot make the folder {place}"):
            place.mkdir(mode=0o700, parents=True)
        _give_to_sudoer(place)
    return [(name, place / f"{name}.invite") for name in names]


def _give_to_sudoer(path: Path) -> None:
    """Give the path to the user who ran sudo, so that they can copy it without sudo."""
    if os.geteuid() == 0 and "SUDO_UID" in os.environ:
        with contextlib.suppress(OSError, ValueError):
            os.chown(path, int(os.environ["SUDO_UID"]), -1, follow_symlinks=False)


def join(
    file: Annotated[Path, argument("FILE", "From `packmule invite`.")],
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Make this device a member of a fleet.

    Example: packmule join bus-12.invite
    """
    from agent.members import enrolment

    folder = StateFolder.find(state, to_write=True)
    identity = enrolment.join(folder, file)
    command = "gateway --mqtt mqtt://HOST" if identity.is_gateway else "agent"
    where = f" --state {shlex.quote(str(state))}" if state else ""
    _report(
        identity,
        folder.path,
        json,
        f"Joined fleet {identity.fleet_id} as {identity.name}. You can delete {file} now.",
        f"Run it:  packmule {command}{where}",
    )


def revoke(
    name: Annotated[str, argument("NAME", "The device to shut out.")],
    unlisted: Annotated[
        bool, flag("--unlisted", "Even with no record of its invite. Mind the case.")
    ] = False,
    keep_files: Annotated[
        bool, flag("--keep-files", "Let in its files that are on their way.")
    ] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Shut a lost or stolen device out of the fleet, for good. Run this on the gateway.

    Example: packmule revoke bus-12 --state ./gateway
    """
    from agent.members import enrolment

    folder = StateFolder.find(state)
    name = enrolment.revoke(folder, name, unlisted, keep_files)
    running, again = _tell_daemon(folder), f"packmule revoke {name}"
    again += f" --state {shlex.quote(str(state))}" if state else ""
    when = "now" if running else "once it is started"
    files = [
        "Its files that are on their way are discarded as relays hear of this.",
        f"To let them in, into the inbox's `{name} (revoked)`, run now:  {again} --keep-files",
    ]
    if keep_files:
        files = [
            f"Files that it signed land in the inbox's `{name} (revoked)`, and run no hook.",
            f"A thief can add to those. Once its own are in, end it with:  {again}",
        ]
    answer(
        json,
        {"name": name, "in_force": running} | ({"keeps_files": True} if keep_files else {}),
        f"Revoked {name}.",
        f"The gateway refuses it {when}, and the word passes from device to device as they meet.",
        *files[: 1 if unlisted and not keep_files else 2],
    )


def _tell_daemon(folder: StateFolder) -> bool:
    """Tell the daemon to read the new revocations. Return whether it is running."""
    try:
        ask(folder, "revoke")
    except NotRunningError:
        return False
    return True


def _facts(identity: "Identity", path: Path) -> dict[str, object]:
    return {"name": identity.name, "fleet": identity.fleet_id, "path": str(path)}


def _report(identity: "Identity", path: Path, json: bool, *lines: str) -> None:
    answer(json, _facts(identity, path), *lines)
