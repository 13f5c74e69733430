"""The `packmule` program: how it starts, and how it fails."""

import os
import sys
from pathlib import Path

from agent.base.errors import PackmuleError, UsageError, reason
from agent.base.text import printable
from agent.cli.portability import is_posix


def main() -> None:
    # Idle BLAS threads cost memory, and these matrices are far too small to gain from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        if not _run_plain(sys.argv[1:]):
            from agent.cli.app import run

            sys.exit(run())
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # as in `packmule status | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except PackmuleError as error:
        _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        _fail(f"{error.filename}: {reason(error)}" if error.filename else reason(error), 1)


def _run_plain(words: list[str]) -> bool:
    """Run a plain `agent` or `status` without typer, and return whether it was one of those.

    Importing typer takes most of the time of `status`, and 9 MiB of a service's memory.
    """
    state = os.environ.get("PACKMULE_STATE")
    if "--state" in words[1:-1]:
        place = words.index("--state")
        state, words = words[place + 1], words[:place] + words[place + 2 :]
    folder = Path(state) if state else None
    if is_posix() and words == ["agent"] and state != "":
        from agent.cli.device import start

        start(folder)
    elif words == ["agent", "--for-sync"]:
        from agent.cli.device import settings_for_sync, start

        start(folder, settings_for_sync)
    elif is_posix() and words[:1] == ["status"] and {*words[1:]} <= {"--json", "--all"}:
        from agent.cli.listing import show_status

        show_status(folder, None, "--all" in words, "--json" in words)
        sys.stdout.flush()
    else:
        return False
    return True


def _fail(message: str, code: int) -> None:
    print(f"packmule: {printable(message)}", file=sys.stderr)
    sys.exit(code)
