"""The commands that need nothing from POSIX, run with what Windows lacks taken away."""

import json
import os

import pytest

from agent import __version__
from tests.daemons import fail, succeed

# As sitecustomize, so that it holds in the simulator's workers too.
NO_POSIX = """
import multiprocessing, os, signal, socket, sys

multiprocessing.set_start_method("spawn")
for name in "fcntl grp pty pwd readline resource syslog termios tty".split():
    sys.modules[name] = None
for module, names in (
    (os, "fork forkpty sched_getaffinity getuid geteuid getgid getegid killpg setsid chown fchown "
         "statvfs mkfifo getloadavg pread pwrite O_NOFOLLOW O_DIRECTORY O_NONBLOCK"),
    (signal, "SIGHUP SIGKILL SIGALRM SIGCHLD SIGPIPE SIGUSR1 SIGIO alarm pthread_sigmask"),
    (socket, "AF_UNIX"),
):
    for name in names.split():
        vars(module).pop(name, None)
"""


@pytest.fixture
def windows(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NO_POSIX)
    (tmp_path / "trace").write_text("a,b,start,end\nx,G,0,10\nx,G,50,60\nx,G,90,100\n")
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    return {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": os.pathsep.join(paths)}}


def test_planning_needs_no_posix(windows):
    arguments = ["--policy", "adaptive,oracle", "--items", 2, "--sizes", "1kB", "--deadlines", "1h"]
    report = json.loads(succeed("simulate", "trace", *arguments, "--jobs", 2, "--json", **windows))
    assert [result["delivered"] for result in report["results"]] == [2, 2]
    assert "G,x,50,60" in succeed("merge", "trace", **windows)
    path = "--hop", "2/h:2:5MB", "--size", "20MB", "--deadline", "6h"
    assert "Delivery probability" in succeed("estimate", *path, **windows)
    # A whole run takes too long. This one imports all that it needs before it finds the mistake.
    assert "once for each --trace" in fail("reproduce", "--out", "x", "--rate", "1", **windows)


def test_help_lists_what_runs(windows):
    assert succeed("--version", **windows) == f"packmule {__version__}\n"
    about, _, listed = succeed("--help", **windows).partition("Commands:")
    assert "Example" in about and "simulate" in listed and "invite" not in listed
    assert "docs/phones.md" in listed
    assert "No such command" in fail("simulat", **windows)


@pytest.mark.parametrize("command", ["status", "send x", "contacts", "gateway", "service install"])
def test_other_commands_say_what_is_supported(windows, command):
    error = fail(*command.split(), **windows)
    assert f"`{command.split()[0]}` needs Linux or macOS" in error
    assert "simulate" in error and "docs/phones.md" in error


@pytest.mark.parametrize("command", ["", "status", "gateway", "service install"])
def test_h_is_help(command):
    assert "-h, --help" in succeed(*command.split(), "-h")
