"""Starting a device's daemon. It imports no typer, which would stay in the daemon's memory."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from agent.host.state_folder import StateFolder

if TYPE_CHECKING:
    from agent.config.settings import Config

log = logging.getLogger(__name__)


def stored_settings(folder: StateFolder, file: Path | None = None) -> "Config":
    """Load the settings file, start the log, and warn in the log of doubtful values."""
    from agent.config import config_file
    from agent.daemon import logs

    folder.require_node()
    stored = config_file.load(file or folder.config, required=file is not None)
    logs.configure(stored.log_level)
    for problem in config_file.doubts(file or folder.config):
        log.warning("%s", problem)
    return stored


def settings_for_sync(folder: StateFolder) -> "Config":
    """The daemon that `sync` starts says little, and ends when that command does."""
    return dataclasses.replace(stored_settings(folder), stop_on_eof=True, for_sync=True)


def start(
    state: Path | None, settings: Callable[[StateFolder], "Config"] = stored_settings
) -> None:
    folder = StateFolder.find(state)
    with folder.announced():  # before the slow imports, so that a client knows to wait
        from agent.daemon.run import run_device

        run_device(folder, settings(folder))
