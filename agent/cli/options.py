"""Options that several commands share. Importing it needs nothing from POSIX."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from agent.base.errors import PackmuleError
from agent.base.units import parse_duration
from agent.cli import output
from agent.config.doubts import doubt
from agent.routing.terms import parse_priority, parse_redundancy

if TYPE_CHECKING:
    from agent.config.settings import Config
    from agent.host.state_folder import StateFolder

T = TypeVar("T")


def flag(name: str, meaning: str) -> object:
    return typer.Option(name, help=meaning)


def option(placeholder: str, meaning: str, *names: str) -> object:
    """An option that takes a value. Without `names`, it is named after its parameter."""
    return typer.Option(*names, metavar=placeholder, help=meaning)


def argument(placeholder: str, meaning: str) -> object:
    return typer.Argument(metavar=placeholder, help=meaning)


def _ids(context: typer.Context) -> list[str]:
    """The ids of undelivered items, for shell completion, which must never show an error."""
    from agent.api.client import ask_status
    from agent.host.state_folder import StateFolder

    chosen = context.params.get("state") or os.environ.get("PACKMULE_STATE")
    try:
        items = ask_status(StateFolder.find(Path(chosen) if chosen else None), None, 2)["items"]
    except PackmuleError:
        return []
    return [item["id"][:8] for item in items if item["state"] != "delivered"]


State = Annotated[
    Path | None,
    typer.Option("--state", metavar="DIR", envvar="PACKMULE_STATE", help="The node's folder."),
]
Json = Annotated[bool, flag("--json", "Print JSON.")]
ConfigFile = Annotated[
    Path | None, option("FILE", "Settings, if not config.toml in the folder.", "--config")
]
Listen = Annotated[str | None, option("[HOST:]PORT", "Where peers can dial.", "--listen")]
Peers = Annotated[
    list[str] | None, option("HOST[:PORT]", "Also dial this address. Repeatable.", "--peer")
]
_ITEM = "An item's id, its first digits, or the file's name as `status` shows it."
ItemId = Annotated[str, typer.Argument(metavar="ID", help=_ITEM, autocompletion=_ids)]
ItemIds = Annotated[list[str] | None, typer.Argument(metavar="ID", help=_ITEM, autocompletion=_ids)]
Priority = Annotated[
    str | None, option("LEVEL", "low, normal, high or urgent; or a weight, 1 being normal.")
]
Redundancy = Annotated[
    str | None, option("N", "A budget for relay traffic: N times the size. 0 uses no relay.")
]
Http = Annotated[
    str | None,
    option("[HOST:]PORT", "Where to serve HTTP, on loopback by default; or off.", "--http"),
]
Hook = Annotated[str | None, option("PROGRAM", "Run this with each delivered file.")]
NoDiscovery = Annotated[bool, flag("--no-discovery", "Do not use mDNS.")]


def parsed(option: str, text: str | None, parse: Callable[[str], T]) -> T | None:
    try:
        return None if text is None else parse(text)
    except PackmuleError as error:
        raise PackmuleError(f"{option}: {error}") from error


def deadline_s(text: str | None) -> float | None:
    seconds = parsed("--deadline", text, parse_duration)
    warn_of({"deadline": text or ""})
    return seconds


def warn_of(values: Mapping[str, str]) -> None:
    """Print a warning for each setting whose value is valid but seldom meant."""
    for key, written in values.items():
        if problem := doubt(key, written):
            output.say(f"Warning: {problem}.", aside=True)


def wishes(priority: str | None, redundancy: str | None) -> dict[str, float | None]:
    return {
        "priority": parsed("--priority", priority, parse_priority),
        "redundancy": parsed("--redundancy", redundancy, parse_redundancy),
    }


def settings(
    folder: "StateFolder",
    file: Path | None,
    listen: str | None,
    peers: list[str] | None,
    no_discovery: bool,
    http: str | None,
    **others: Any,
) -> "Config":
    """The configuration file, with the options that were given laid over it."""
    from agent.base.address import parse_http, parse_listen, parse_peer
    from agent.cli.device import stored_settings

    stored = stored_settings(folder, file)
    others["http"] = parsed("--http", http, parse_http)
    return dataclasses.replace(
        stored,
        listen=stored.listen if listen is None else parse_listen(listen),
        peers=(*stored.peers, *map(parse_peer, peers or ())),
        discovery=stored.discovery and not no_discovery,
        **{key: value for key, value in others.items() if value is not None},
    )
