"""The commands of the `packmule` program."""

import sys

import typer

from agent import __version__
from agent.cli import (
    carry,
    emulate,
    estimate,
    explain,
    fleet,
    members,
    node,
    send,
    simulate,
    status,
    traces,
)
from agent.errors import UsageError

_COMMANDS = (
    members.init,
    members.invite,
    members.join,
    members.revoke,
    node.agent,
    send.send,
    carry.carry,
    status.status,
    fleet.fleet,
    fleet.configure,
    explain.explain,
    status.peers,
    status.cancel,
    status.retry,
    status.doctor,
    estimate.estimate,
    emulate.demo,
    emulate.emulate,
    simulate.simulate,
    simulate.reproduce,
    traces.contacts,
    traces.merge,
)


def _root(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Show the version and exit."),
) -> None:
    """Get files from devices that rarely see a gateway to that gateway, by a deadline.

    Example: packmule demo
    """
    if version:
        print("packmule", __version__)
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def build_app(wanted: str = "") -> typer.Typer:
    # Building only the wanted command, and searching for no plug-ins, makes it start sooner.
    chosen = [command for command in _COMMANDS if command.__name__ == wanted]
    app = typer.Typer(
        add_completion=not chosen, rich_markup_mode=None, pretty_exceptions_enable=False
    )
    app.callback(invoke_without_command=True)(_root)
    for command in chosen or _COMMANDS:
        app.command()(command)
    if not chosen:
        from importlib import metadata

        from agent.cli.service import service

        app.add_typer(service, name="service")
        for entry in metadata.entry_points(group="packmule.commands"):
            app.command(entry.name)(entry.load())
    return app


def run() -> int | None:
    first = "".join(sys.argv[1:2])
    try:
        code: int | None = build_app(first)(prog_name="packmule", standalone_mode=False)
        return code
    except typer.TyperException as error:
        command = getattr(getattr(error, "ctx", None), "command_path", "packmule")
        misplaced = command == "packmule" and first.startswith("--")
        cure = "Options go after the command" if misplaced else f"See `{command} --help`"
        raise UsageError(f"{error.format_message().rstrip('.')}. {cure}.") from error
