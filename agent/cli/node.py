"""`agent`."""

from typing import Annotated

import typer

from agent.cli import options
from agent.errors import PackmuleError


def agent(
    state: options.State = None,
    policy: Annotated[
        str | None, typer.Option(metavar="NAME", help="adaptive by default; see the docs.")
    ] = None,
    redundancy: options.Redundancy = None,
    config: options.ConfigFile = None,
    listen: options.Listen = None,
    peer: options.Peers = None,
    no_discovery: options.NoDiscovery = False,
) -> None:
    """Run a device's daemon, which sends its files and carries those of others.

    Example: packmule agent --state ./device
    """
    from agent.daemon.run import open_node, run
    from agent.routing.registry import policy_name
    from agent.storage.enrolment import load_identity

    folder = options.folder(state)
    chosen = None if policy is None else policy_name(policy)
    budget = options.wishes(None, redundancy)["redundancy"]
    settings = options.settings(
        folder, config, listen, peer, no_discovery, policy=chosen, redundancy=budget
    )
    identity = load_identity(folder)
    if identity.is_gateway:
        raise PackmuleError(f"{folder.path} holds a gateway: run `packmule gateway` on it")
    with open_node(folder, identity, settings) as node:
        run(node)
