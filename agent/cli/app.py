"""The commands of the `packmule` program."""

import importlib
import keyword
import sys
from typing import TYPE_CHECKING

import typer

from agent import __version__
from agent.base.errors import PackmuleError, UsageError
from agent.cli.portability import PORTABLE, SUPPORTED, is_posix

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints

# Each command's module in agent.cli. A module is imported only if needed: most need POSIX.
_COMMANDS = {
    "init": "members",
    "invite": "members",
    "join": "members",
    "revoke": "members",
    "pass": "passes",
    "agent": "node",
    "send": "send",
    "carry": "carry",
    "sync": "sync",
    "status": "status",
    "fleet": "fleet",
    "configure": "fleet",
    "deliveries": "deliveries",
    "explain": "explain",
    "peers": "status",
    "cancel": "status",
    "retry": "status",
    "doctor": "status",
    "estimate": "estimate",
    "demo": "emulate",
    "emulate": "emulate",
    "simulate": "simulate",
    "reproduce": "simulate",
    "contacts": "traces",
    "merge": "traces",
}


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
    alone, posix = wanted in _COMMANDS, is_posix()
    if not posix and wanted not in PORTABLE and _is_command(wanted):
        raise PackmuleError(f"`{wanted}` needs Linux or macOS. {SUPPORTED}")
    app = typer.Typer(
        add_completion=not alone,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True, epilog=None if posix else SUPPORTED)(_root)
    for name in [wanted] if alone else _COMMANDS if posix else PORTABLE:
        module = importlib.import_module(f"agent.cli.{_COMMANDS[name]}")
        app.command(name)(getattr(module, name + "_" * keyword.iskeyword(name)))
    if posix and not alone:
        from agent.cli.deliveries import hook
        from agent.cli.service import service

        app.add_typer(hook, name="hook")
        app.add_typer(service, name="service")
        for entry in _plug_ins():
            app.command(entry.name)(entry.load())
    return app


def _plug_ins() -> "EntryPoints":
    from importlib import metadata

    return metadata.entry_points(group="packmule.commands")


def _is_command(word: str) -> bool:
    return word in (*_COMMANDS, "hook", "service", *_plug_ins().names)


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
