"""Running a node: `agent`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from agent.cli import device, options
from agent.cli.options import option
from agent.host.state_folder import StateFolder

if TYPE_CHECKING:
    from agent.config.settings import Config


def agent(
    state: options.State = None,
    policy: Annotated[str | None, option("NAME", "adaptive by default; see the docs.")] = None,
    redundancy: options.Redundancy = None,
    outbox: Annotated[Path | None, option("DIR", "Send whatever is put in this folder.")] = None,
    inbox: Annotated[Path | None, option("DIR", "Where files from the gateway land.")] = None,
    hook: options.Hook = None,
    config: options.ConfigFile = None,
    listen: options.Listen = None,
    peer: options.Peers = None,
    no_discovery: options.NoDiscovery = False,
    http: options.Http = None,
) -> None:
    """Run a device's daemon, which sends its files and carries those of others.

    Example: packmule agent --state ./device
    """

    def settings(folder: StateFolder) -> "Config":
        from agent.routing.registry import policy_name

        chosen = {
            "outbox": outbox and outbox.expanduser().absolute(),
            "inbox": inbox and inbox.expanduser().absolute(),
            "hook": None if hook is None else (hook,),
            "policy": None if policy is None else policy_name(policy),
            "redundancy": options.wishes(None, redundancy)["redundancy"],
        }
        return options.settings(folder, config, listen, peer, no_discovery, http, **chosen)

    device.start(state, settings)
