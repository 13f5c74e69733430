"""`packmule gateway` and `inbox`, which the command line finds through entry points."""

import os
from pathlib import Path
from typing import Annotated

from agent.api.client import ControlConnection
from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.cli import options, output
from agent.cli.options import flag, option
from agent.host.state_folder import StateFolder


def gateway(
    state: options.State = None,
    inbox: Annotated[Path | None, option("DIR", "Files land in DIR/<sender>/<name>.")] = None,
    mqtt: Annotated[
        str | None, option("URL", "A broker, for events and edges: mqtt://HOST:PORT.")
    ] = None,
    hook: options.Hook = None,
    http: options.Http = None,
    config: options.ConfigFile = None,
    listen: options.Listen = None,
    peer: options.Peers = None,
    no_discovery: options.NoDiscovery = False,
) -> None:
    """Run a gateway, which receives files, hands out receipts and serves the status page.

    Example: packmule gateway --state ./gateway --inbox ./inbox
    """
    folder = StateFolder.find(state)
    with folder.announced():
        from agent.base.address import parse_broker
        from infra_gateway.server import run_gateway

        chosen = {
            "inbox": inbox,
            "mqtt": options.parsed("--mqtt", mqtt, parse_broker),
            "hook": None if hook is None else (hook,),
        }
        settings = options.settings(folder, config, listen, peer, no_discovery, http, **chosen)
        run_gateway(folder, settings)


def inbox(
    accept: Annotated[
        bool, flag("--accept", "Take the folder as it now is: moved, emptied or replaced.")
    ] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Try whether files can land in the gateway's inbox; or accept a new folder in its place.

    Example: packmule inbox --accept
    """
    with ControlConnection(StateFolder.find(state), starting=True) as client:
        if "inbox" not in client.request("status", ids=[]):
            raise PackmuleError("this node has no inbox: pick the collector with --state")
        report = client.request("inbox", accept=accept)
    if json:
        output.print_json(report)
    elif not report["problem"]:
        path = Path(report["path"]).resolve()
        drive = next(each for each in (path, *path.parents) if os.path.ismount(each))
        output.say(f"Files land in {report['path']}, on the drive that is mounted at {drive}.")
    if report["problem"]:
        raise PackmuleError(str(Problem(**report["problem"])))
