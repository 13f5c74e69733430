"""`status --watch` and the shell's completion."""

import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

from tests.daemons import PACKMULE, interruptible


def test_watch_prints_each_change_and_outlasts_a_restart(daemons):
    bus = daemons.device("bus").start()
    with interruptible("status", "--watch", "--json", *bus.state) as watch:
        try:
            reports = map(json.loads, watch.stdout)
            assert next(reports)["items"] == []
            bus.send("file", b"x")
            assert next(reports)["items"][0]["state"] == "queued"
            bus.stop()
            assert "error" in next(reports)
            bus.start("--peer", daemons.gateway.start().address)
            assert any(i["state"] == "delivered" for r in reports for i in r.get("items", ()))
        finally:
            watch.send_signal(signal.SIGINT)
    assert watch.returncode == 130


def test_on_a_terminal_watch_redraws_and_gives_the_screen_back(daemons):
    bus, (screen, terminal) = daemons.device("bus").start(), pty.openpty()
    bus.send("\x1b[31mred", b"x")
    with subprocess.Popen(
        [*PACKMULE, "status", "--watch", *bus.state],
        stdout=terminal,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as watch:
        shown = b""
        while shown.count(b"\x1b[J") < 2:
            shown += os.read(screen, 4096)
        watch.send_signal(signal.SIGINT)
    shown += os.read(screen, 4096)
    os.close(screen), os.close(terminal)
    assert b"\\x1b[31mred" in shown
    assert shown.endswith(b"\x1b[?1049l")


def test_bash_completes_commands_options_and_ids(daemons):
    bus = daemons.device("bus").start()
    item = bus.send("file", b"x")["id"][:8]
    script = """
        source <(_PACKMULE_COMPLETE=source_bash packmule)
        for line in "$@"; do
            read -ra COMP_WORDS <<<"$line"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
            _packmule_completion packmule; echo "${COMPREPLY[@]}"
        done
    """
    lines = (
        "packmule gat",
        "packmule send --dea",
        "packmule service un",
        f"packmule cancel {item[0]}",
    )
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PACKMULE_STATE": str(bus.folder.path)}
    said = subprocess.check_output(["bash", "-c", script, "-", *lines], env=environment, text=True)
    assert said.split() == ["gateway", "--deadline", "uninstall", item]
