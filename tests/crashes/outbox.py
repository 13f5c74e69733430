"""Stops a real daemon at each point of sending and deleting an outbox file: `outbox.py FOLDER`.

It runs under stop.c, and prints each point that it tried. A daemon's threads take turns as chance
has it. So the points of each file or folder in the state folder are counted apart, and the index
may have a few more or fewer than in the clean run.
"""

import contextlib
import importlib
import io
import itertools
import os
import re
import signal
import sys
from collections import Counter
from pathlib import Path

import runs

from agent.api.client import NotRunningError
from agent.cli import main as program
from tests.daemons import LOOPBACK_ONLY, Daemons, eventually
from tests.world import content

DATA = content(10_000)
SLOW_TO_IMPORT = "agent.daemon.run", "infra_gateway.server"


class Forked:
    def __init__(self, daemon, *arguments, prepare=lambda: None):
        self._daemon, self._status = daemon, None
        sys.argv[1:] = *daemon.role, *daemon.state, *LOOPBACK_ONLY, *arguments
        self._pid = runs.fork(lambda: (prepare(), program.main()))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if not self.has_ended():
            os.kill(self._pid, signal.SIGKILL)
            runs.wait(self._pid)

    def has_ended(self):
        if self._status is None and (ended := os.waitpid(self._pid, os.WNOHANG))[0]:
            self._status = os.waitstatus_to_exitcode(ended[1])
            assert runs.was_killed(self._status)
        return self._status is not None

    def status(self):
        with contextlib.suppress(NotRunningError):
            return self._daemon.ask("status")
        return {}


class Sweep:
    def __init__(self, folder):
        self._live, self._fresh, self._listing = (folder / n for n in ("live", "fresh", "listing"))
        self._live.mkdir()
        self._fleet = Daemons(self._live)
        self._source = self._fleet.device("source")
        self._source.folder.config.write_text(
            'outbox = "outbox"\noutbox_settle = "10ms"\noutbox_delete = true\n'
            'policy = "individual"\nlog_level = "error"\n'  # the others are slow to start
        )
        self._fleet.gateway.folder.config.write_text('log_level = "error"\n')
        for daemon in self._fleet.all:  # so that each has its store
            with Forked(daemon) as running:
                eventually(running.status)
        self._outbox = self._source.folder.path / "outbox"
        (self._outbox / "file.bin").write_bytes(DATA)
        runs.copy(self._live, self._fresh)

    def run(self, stop_at, part=""):
        """Returns the points that it came to."""
        runs.copy(self._fresh, self._live)

        def watch():
            runs.watch(self._source.folder.path, self._listing, stop_at, part)

        with Forked(self._fleet.gateway) as gateway:
            peer = "--peer", f"127.0.0.1:{eventually(gateway.status)['port']}"
            with Forked(self._source, *peer, prepare=watch) as source:
                eventually(lambda: source.has_ended() or self._is_done(source))
            points = self._listing.read_text().splitlines()
            print(f"recovering from {points[-1:]}", file=sys.stderr)
            assert (self._outbox / "file.bin").exists() or self._arrived(), "deleted too soon"
            with Forked(self._source, *peer) as source:
                eventually(lambda: self._is_done(source))
        assert self._arrived() == {"file.bin": DATA}, "it came twice, or altered"
        return points

    def _is_done(self, source):
        has_gone = not any(self._outbox.iterdir())
        states = {item["state"] for item in source.status().get("items", ())}
        assert self._arrived() or not (has_gone or "delivered" in states), "never in the inbox"
        return (
            has_gone and states == {"delivered"} and not any(self._source.folder.payload.iterdir())
        )

    def _arrived(self):
        return {path.name: path.read_bytes() for path in self._fleet.inbox.glob("source/*")}


def main(folder):
    for name in SLOW_TO_IMPORT:
        importlib.import_module(name)
    sys.argv[1:] = "gateway", "--help"  # which loads the rest
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        program.main()
    sweep = Sweep(folder)
    parts = Counter(re.match(r"\S+ (\w*)", point)[1] for point in sweep.run(stop_at=0))
    for part, count in parts.items():
        for number in itertools.count(1):
            if len(points := sweep.run(number, part)) >= number:
                print(points[number - 1])
            elif number > count:
                break


if __name__ == "__main__":
    main(Path(sys.argv[1]))
