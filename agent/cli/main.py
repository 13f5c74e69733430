"""The `packmule` program: how it starts, and how it fails."""

import os
import sys
from pathlib import Path

from agent.cli.portability import is_posix
from agent.errors import PackmuleError, UsageError, reason
from agent.text import printable


def main() -> None:
    # Idle BLAS threads cost memory, and these matrices are far too small to gain from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        if not _plain_status(sys.argv[1:]):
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


def _plain_status(words: list[str]) -> bool:
    """Scripts poll `status`, and importing typer would take most of its time."""
    state = os.environ.get("PACKMULE_STATE")
    if "--state" in words[1:-1]:
        place = words.index("--state")
        state, words = words[place + 1], words[:place] + words[place + 2 :]
    if words[:1] != ["status"] or not {*words[1:]} <= {"--json", "--all"} or not is_posix():
        return False
    from agent.cli.listing import show_status

    show_status(Path(state) if state else None, None, "--all" in words, "--json" in words)
    sys.stdout.flush()
    return True


def _fail(message: str, code: int) -> None:
    print(f"packmule: {printable(message)}", file=sys.stderr)
    sys.exit(code)
