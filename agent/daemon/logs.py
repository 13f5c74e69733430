"""Log lines on standard error."""

import logging
import os

from agent.text import printable


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))  # a file's name cannot forge a line


def configure(level: str) -> None:
    date = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal adds its own
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(date + "%(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("agent", "infra_gateway"):
        logging.getLogger(package).setLevel(level.upper())
    # zeroconf warns, with a traceback, about every interface that goes down. Here that is normal.
    logging.getLogger("zeroconf").setLevel(
        logging.WARNING if level == "debug" else logging.CRITICAL
    )
    logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns of each write to a cut link
