"""`packmule gateway`, which the command line finds through an entry point."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli import options


def gateway(
    state: options.State = None,
    inbox: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Files land in DIR/<sender>/<name>.")
    ] = None,
    config: options.ConfigFile = None,
    listen: options.Listen = None,
    peer: options.Peers = None,
    no_discovery: options.NoDiscovery = False,
) -> None:
    """Run the gateway, which receives files and signs receipts.

    Example: packmule gateway --state ./gateway --inbox ./inbox
    """
    from infra_gateway.server import run_gateway

    folder = options.folder(state)
    run_gateway(folder, options.settings(folder, config, listen, peer, no_discovery, inbox=inbox))
