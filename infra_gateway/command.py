"""`packmule gateway`, which the command line finds through an entry point."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli import options
from agent.storage.folder import StateFolder


def gateway(
    state: options.State = None,
    inbox: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Files land in DIR/<sender>/<name>.")
    ] = None,
    mqtt: Annotated[
        str | None,
        typer.Option(metavar="URL", help="A broker, for events and edges: mqtt://HOST:PORT."),
    ] = None,
    hook: Annotated[
        str | None, typer.Option(metavar="PROGRAM", help="Run this with each delivered file.")
    ] = None,
    http: options.Http = None,
    config: options.ConfigFile = None,
    listen: options.Listen = None,
    peer: options.Peers = None,
    no_discovery: options.NoDiscovery = False,
) -> None:
    """Run a gateway, which receives files, hands out receipts and serves the status page.

    Example: packmule gateway --state ./gateway --inbox ./inbox
    """
    from agent.network.address import parse_broker
    from infra_gateway.server import run_gateway

    folder = StateFolder.find(state)
    chosen = {
        "inbox": inbox,
        "mqtt": options.parsed("--mqtt", mqtt, parse_broker),
        "hook": None if hook is None else (hook,),
    }
    run_gateway(
        folder, options.settings(folder, config, listen, peer, no_discovery, http, **chosen)
    )
