"""A logger that is out of range until its outbox has the most files that a node takes."""

import contextlib
import os
import sqlite3
import time

from agent.storage.room import MAX_FILES
from tests.benchmarks.files import used_s
from tests.benchmarks.scoring import Bench
from tests.daemons import Daemons, eventually
from tests.rig import peak_mebibytes

FILES = int(os.environ.get("FILES", MAX_FILES))
IN_A_DAY = 1440


def queued(logger):
    with contextlib.closing(sqlite3.connect(f"file:{logger.folder.index}?mode=ro", uri=True)) as db:
        return db.execute("SELECT count(*) FROM outbox").fetchone()[0]


def goes_quiet(logger):
    before_s = used_s(logger)
    time.sleep(2)
    return used_s(logger) - before_s < 0.2


def backlog(bench):
    with Daemons(bench.path(), show_logs=False) as daemons:
        logger = daemons.device("logger")
        logger.folder.config.write_text('outbox = "outbox"\noutbox_settle = "100ms"')
        for number in range(FILES):
            day, minute = divmod(number, IN_A_DAY)
            folder = logger.folder.path / f"outbox/{day}"
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{minute}.csv").write_bytes(os.urandom(200))
        start_s = time.perf_counter()
        logger.start()
        eventually(lambda: time.sleep(2) or queued(logger) == FILES, 3600)
        took = {"in all": time.perf_counter() - start_s, "of the processor": used_s(logger)}
        bench.show(f"Queueing {FILES:,} files at once", took, "s")
        bench.at_most("  MiB meanwhile", peak_mebibytes(logger.process), 150)

        logger.kill()
        start_s = time.perf_counter()
        logger.start()
        bench.at_most("Seconds to start with them", time.perf_counter() - start_s, 5)
        eventually(lambda: goes_quiet(logger), 600)
        status = logger.ask("status")
        assert len(status["items"]) + status["unlisted_items"] == FILES
        bench.at_most("  MiB after a look and `status`", peak_mebibytes(logger.process), 150)

        daemons.gateway.start("--peer", logger.address)
        start_s, inbox = time.perf_counter(), daemons.inbox / "logger"
        eventually(inbox.exists)
        bench.at_most("  seconds until the first is in the inbox", time.perf_counter() - start_s, 5)
        time.sleep(20)
        rate = sum(len(names) for _, _, names in os.walk(inbox)) / 20
        bench.show("  and then", {"files a second": rate}, "")
        bench.at_most("  MiB meanwhile", peak_mebibytes(logger.process), 150)


if __name__ == "__main__":
    Bench.run(backlog)
