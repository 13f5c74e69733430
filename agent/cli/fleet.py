"""`init`, `invite`, `join` and `revoke`."""

import contextlib
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options
from agent.cli.output import answer
from agent.storage.folder import StateFolder

if TYPE_CHECKING:
    from agent.security.identity import Identity


def init(
    state: options.State = None,
    name: Annotated[str, typer.Option(metavar="TEXT", help="The gateway's name.")] = "gateway",
    json: options.Json = False,
) -> None:
    """Make a fleet and its collector: the gateway that gets the files.

    Example: packmule init --state ./gateway
    """
    from agent.storage import enrolment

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
    name: Annotated[str, typer.Argument(metavar="NAME", help="The new device's name.")],
    state: options.State = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write, if not NAME.invite.")
    ] = None,
    gateway: Annotated[
        bool, typer.Option("--gateway", help="Invite an edge gateway, not a device.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Write the credentials for one device. Run this on the collector.

    Example: packmule invite bus-12 --state ./gateway --out bus-12.invite
    """
    from agent.security.certificates import DEVICE, EDGE
    from agent.storage import enrolment

    out = out or Path(f"{name}.invite")
    identity = enrolment.invite(StateFolder.find(state), name, out, EDGE if gateway else DEVICE)
    if os.geteuid() == 0 and "SUDO_UID" in os.environ:  # so that they can copy it without sudo
        with contextlib.suppress(OSError, ValueError):
            os.chown(out, int(os.environ["SUDO_UID"]), -1, follow_symlinks=False)
    _report(
        identity,
        out,
        json,
        f"Wrote {out}. It holds the key of {name}, so move it privately, to one device only.",
        f"On the device:  packmule join {shlex.quote(out.name)}",
    )


def join(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="From `packmule invite`.")],
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Make this device a member of a fleet.

    Example: packmule join bus-12.invite
    """
    from agent.storage import enrolment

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
    name: Annotated[str, typer.Argument(metavar="NAME", help="The device to shut out.")],
    unlisted: Annotated[
        bool, typer.Option("--unlisted", help="Even with no record of its invite. Mind the case.")
    ] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Shut a lost or stolen device out of the fleet, for good. Run this on the gateway.

    Example: packmule revoke bus-12 --state ./gateway
    """
    from agent.api.client import NotRunningError, ask
    from agent.storage import enrolment

    folder = StateFolder.find(state)
    name = enrolment.revoke(folder, name, unlisted)
    try:
        ask(folder, "revoke")
        running = True
    except NotRunningError:
        running = False
    when = "now" if running else "once it is started"
    answer(
        json,
        {"name": name, "in_force": running},
        f"Revoked {name}, and its undelivered items. Give a replacement a new name.",
        f"The gateway refuses it {when}, and the word passes from device to device as they meet.",
    )


def _report(identity: "Identity", path: Path, json: bool, *lines: str) -> None:
    answer(json, {"name": identity.name, "fleet": identity.fleet_id, "path": str(path)}, *lines)
