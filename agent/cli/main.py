"""The `packmule` program: its commands, and how it fails."""

import os
import sys

import typer

from agent.cli import emulate, estimate, explain, fleet, node, send, simulate, status, traces
from agent.errors import PackmuleError, reason
from agent.text import printable

_COMMANDS = (
    fleet.init,
    fleet.invite,
    fleet.join,
    fleet.revoke,
    node.agent,
    send.send,
    status.status,
    explain.explain,
    status.peers,
    status.cancel,
    status.retry,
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
        from importlib import metadata

        print("packmule", metadata.version("packmule"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def build_app(wanted: str = "") -> typer.Typer:
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback(invoke_without_command=True)(_root)
    # Building only the wanted command, and searching for no plug-ins, makes it start sooner.
    chosen = [command for command in _COMMANDS if command.__name__ == wanted]
    for command in chosen or _COMMANDS:
        app.command()(command)
    if not chosen:
        from importlib import metadata

        for entry in metadata.entry_points(group="packmule.commands"):
            app.command(entry.name)(entry.load())
    return app


def main() -> None:
    # Idle BLAS threads cost memory, and these matrices are far too small to gain from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        app = build_app("".join(sys.argv[1:2]))
        sys.exit(app(prog_name="packmule", standalone_mode=False))
    except PackmuleError as error:
        _fail(str(error), 1)
    except typer.TyperException as error:
        command = getattr(getattr(error, "ctx", None), "command_path", "packmule")
        misplaced = command == "packmule" and "".join(sys.argv[1:2]).startswith("--")
        cure = "Options go after the command" if misplaced else f"See `{command} --help`"
        _fail(f"{error.format_message().rstrip('.')}. {cure}.", 2)
    except OSError as error:
        _fail(f"{error.filename}: {reason(error)}" if error.filename else reason(error), 1)


def _fail(message: str, code: int) -> None:
    print(f"packmule: {printable(message)}", file=sys.stderr)
    sys.exit(code)
