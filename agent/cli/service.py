"""`service`, which has the system run a node."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.base.errors import PackmuleError
from agent.cli import options
from agent.cli.options import argument, flag
from agent.cli.output import say
from agent.host.state_folder import SYSTEM_FOLDER, StateFolder

if TYPE_CHECKING:
    from agent.setup.service.manager import Manager

User = Annotated[bool, flag("--user", "Even as root, the user's own service.")]

service = typer.Typer(
    help="Run this node as a service.\n\nExample: packmule service install", rich_markup_mode=None
)


@service.command()
def install(
    user: User = False,
    show: Annotated[bool, flag("--print", "Only print the service's file.")] = False,
    state: options.State = None,
) -> None:
    """Start the node now and from now on: the system's service as root, otherwise your own.

    Example: packmule service install
    """
    folder, manager = StateFolder.find(state), _manager(user)
    role = _checked_role(folder)
    if show:
        print(manager.render(folder, role), end="")
        return
    for line in manager.install(folder, role):
        say(line)


@service.command()
def uninstall(user: User = False) -> None:
    """Stop and remove the service. The node's folder stays as it is.

    Example: packmule service uninstall
    """
    from agent.setup.service.manager import ROLES
    from agent.setup.service.systemd import SystemService

    manager = _manager(user)
    helpers = manager.remove_helpers() if isinstance(manager, SystemService) else ()
    if lines := [*helpers, *manager.uninstall(*ROLES)]:
        say(" ".join([*lines, "The node's data is kept."]))
    else:
        hint = "" if os.geteuid() == 0 else " For the system's, use sudo."
        say(f"No service is installed.{hint}")


@service.command()
def upgrade(
    file: Annotated[Path, argument("PATH", "The file that was delivered.")],
    item: Annotated[str, argument("ITEM", "Its item's id.")],
    sha256: Annotated[str, argument("SHA256", "Its checksum.")],
) -> None:
    """For a device's hook: have a delivered bundle installed. Any other file is left alone.

    Example: packmule service upgrade {path} {item} {sha256}
    """
    from agent.setup.upgrade import upgrades

    if upgrades.is_bundle(file):
        request = upgrades.UpgradeRequest.of(file, item, sha256)
        say(upgrades.ask(StateFolder(SYSTEM_FOLDER), request))


@service.command(hidden=True)
def take_upgrade() -> None:
    """For packmule-upgrade.service.

    Example: packmule service take-upgrade
    """
    from agent.setup.upgrade import upgrader

    _require_root()
    say(upgrader.serve(StateFolder(SYSTEM_FOLDER)))


@service.command(hidden=True)
def prepare(remote_upgrades: bool = False) -> None:
    """For the installer: make the service's user and folder, or set the hook for upgrades.

    Example: packmule service prepare
    """
    from agent.setup.service import systemd
    from agent.setup.upgrade import upgrades

    _require_root()
    systemd.make_system_folder()
    for line in upgrades.set_hook(StateFolder(SYSTEM_FOLDER)) if remote_upgrades else ():
        say(line)


@service.command(hidden=True)
def boot() -> None:
    """For packmule-boot.service: join from an invite on the boot partition.

    Example: packmule service boot
    """
    from agent.setup.firstboot.boot import Boot
    from agent.setup.firstboot.card import Card
    from agent.setup.service.systemd import BootService, make_system_folder

    def set_up() -> None:
        for line in BootService().install(folder, _checked_role(folder)):
            say(line)

    _require_root()
    make_system_folder()
    folder = StateFolder(SYSTEM_FOLDER)
    (done := Boot(Card(), folder, set_up)).run()
    for line in done.lines:
        say(line)
    raise typer.Exit(int(done.failed))


def _checked_role(folder: StateFolder) -> str:
    from agent.config import config_file
    from agent.members.enrolment import load_identity
    from agent.storage.index import refuse_newer

    role = "gateway" if load_identity(folder).is_gateway else "agent"
    # A mistake is easier to read here than in a log.
    config_file.load(folder.config, required=False)
    refuse_newer(folder.index)
    return role


def _require_root() -> None:
    if os.geteuid() != 0:
        raise PackmuleError("this needs root: run it with sudo")


def _manager(user: bool) -> "Manager":
    from agent.setup.service.launchd import Launchd
    from agent.setup.service.systemd import SystemService, UserService

    if sys.platform == "darwin":
        return Launchd()
    return SystemService() if os.geteuid() == 0 and not user else UserService()
