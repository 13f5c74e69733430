"""Reading a node's settings from config.toml."""

import dataclasses
from pathlib import Path
from typing import Any

from agent.base.problems import Problem
from agent.config import tomlfile
from agent.config.doubts import doubt
from agent.config.keys import KEYS, read_path
from agent.config.settings import Config


def load(path: Path, required: bool) -> Config:
    """The file's settings over the defaults."""
    if not required and not path.exists():
        return Config()
    return from_table(tomlfile.load(path, "configuration"), str(path), path.parent)


def doubts(path: Path) -> list[Problem]:
    """The file's values that are valid but seldom meant, such as `deadline = 30`."""
    values = tomlfile.load(path, "configuration") if path.exists() else {}
    found = (doubt(key, str(value)) for key, value in values.items())
    return [problem.about(path.name) for problem in found if problem]


def from_table(values: object, where: str, base: Path) -> Config:
    table = tomlfile.TomlTable(values, where, KEYS)
    config = Config(**{f: table.require(k, read) for k, (f, read) in KEYS.items() if k in table})
    if config.timeout_s < 2 * config.heartbeat_s:
        raise table.error("timeout must be at least twice heartbeat")
    paths: dict[str, Any] = {k: base / v for k, v in vars(config).items() if isinstance(v, Path)}
    paths["carry"] = tuple(base / each for each in config.carry)
    for key, command in (("hook", config.hook), ("carry_done", config.carry_done)):
        if command and "/" in command[0]:  # otherwise it is looked for on the PATH
            paths[key] = str(base.absolute() / read_path(command[0])), *command[1:]
    return dataclasses.replace(config, **paths)
