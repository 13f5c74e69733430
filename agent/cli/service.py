"""`service`, which has the system run a node."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options
from agent.cli.output import say
from agent.storage.folder import StateFolder

if TYPE_CHECKING:
    from agent.setup.manager import Manager

User = Annotated[bool, typer.Option("--user", help="Even as root, the user's own service.")]

service = typer.Typer(
    help="Run this node as a service.\n\nExample: packmule service install", rich_markup_mode=None
)


@service.command()
def install(
    user: User = False,
    show: Annotated[bool, typer.Option("--print", help="Only print the service's file.")] = False,
    state: options.State = None,
) -> None:
    """Start the node now and from now on: the system's service as root, otherwise your own.

    Example: packmule service install
    """
    from agent.daemon import config_file
    from agent.storage.enrolment import load_identity
    from agent.storage.index import refuse_newer

    folder, manager = StateFolder.find(state), _manager(user)
    role = "gateway" if load_identity(folder).is_gateway else "agent"
    # A mistake is easier to read here than in a log.
    config_file.load(folder.config, required=False)
    refuse_newer(folder.index)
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
    from agent.setup.manager import ROLES

    if lines := list(_manager(user).uninstall(*ROLES)):
        say(" ".join([*lines, "The node's data is kept."]))
    else:
        hint = "" if os.geteuid() == 0 else " For the system's, use sudo."
        say(f"No service is installed.{hint}")


def _manager(user: bool) -> "Manager":
    from agent.setup.launchd import Launchd
    from agent.setup.systemd import SystemService, UserService

    if sys.platform == "darwin":
        return Launchd()
    return SystemService() if os.geteuid() == 0 and not user else UserService()
