"""Log lines on standard error."""

import contextlib
import contextvars
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from agent.base.text import printable

_own_handler = contextvars.ContextVar[logging.Handler | None]("log", default=None)


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))  # a file's name cannot forge a line


class _Standard(logging.StreamHandler):  # type: ignore[type-arg]
    def emit(self, record: logging.LogRecord) -> None:
        if (own := _own_handler.get()) is None:
            super().emit(record)
        elif record.levelno >= own.level:
            own.handle(record)


@contextlib.contextmanager
def own_file(path: Path, level: str) -> Iterator[None]:
    """Send this task's lines, and those of the tasks that it starts, to a file of their own."""
    with contextlib.closing(logging.FileHandler(path, errors="backslashreplace")) as handler:
        handler.setFormatter(logging.root.handlers[0].formatter)
        handler.setLevel(level.upper())
        _own_handler.set(handler)
        yield


def configure(level: str) -> None:
    date = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal adds its own
    handler = _Standard()
    handler.setFormatter(_OneLine(date + "%(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("agent", "infra_gateway"):
        logging.getLogger(package).setLevel(level.upper())
    debug = level == "debug"
    # zeroconf warns, with a traceback, about every interface that goes down. Here that is normal.
    logging.getLogger("zeroconf").setLevel(logging.WARNING if debug else logging.CRITICAL)
    # These two are as noisy as zeroconf. We log what matters in our own words.
    for library in ("aiomqtt", "aiohttp"):
        logging.getLogger(library).setLevel(logging.INFO if debug else logging.CRITICAL)
    # The asyncio logger warns of each write to a cut link.
    logging.getLogger("asyncio").setLevel(logging.ERROR)
