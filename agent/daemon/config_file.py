"""Reading a node's settings from config.toml."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from agent import tomlfile
from agent.address import (
    parse_broker,
    parse_http,
    parse_listen,
    parse_peer,
)
from agent.config import Config, check_deadline
from agent.errors import PackmuleError
from agent.routing.registry import order_name, policy_name
from agent.routing.terms import parse_redundancy
from agent.tomlfile import flag, list_of, number, parsed, text
from agent.units import parse_duration, parse_rate, parse_size

_LOG_LEVELS = ("debug", "info", "warning", "error")


def load(path: Path, required: bool) -> Config:
    """The file's settings over the defaults."""
    if not required and not path.exists():
        return Config()
    return from_table(tomlfile.load(path, "configuration"), str(path), path.parent)


def from_table(values: object, where: str, base: Path) -> Config:
    table = tomlfile.Table(values, where, KEYS)
    config = Config(**{f: table.require(k, read) for k, (f, read) in KEYS.items() if k in table})
    if config.timeout_s < 2 * config.heartbeat_s:
        raise table.error("timeout must be at least twice heartbeat")
    paths: dict[str, Any] = {k: base / v for k, v in vars(config).items() if isinstance(v, Path)}
    if config.hook and "/" in config.hook[0]:  # otherwise it is looked for on the PATH
        paths["hook"] = str(base.absolute() / _path(config.hook[0])), *config.hook[1:]
    return dataclasses.replace(config, **paths)


def _path(value: object) -> Path:
    if not text(value).strip() or "\0" in text(value):
        raise PackmuleError(f"{value!r} is not a path: give one, or leave the key out")
    return Path(os.path.expanduser(text(value)))


def _command(value: object) -> tuple[str, ...]:
    words = tuple(list_of(text)(value))
    if isinstance(value, str) and len(value.split()) > 1:
        raise PackmuleError('no shell is used, so write it as a list: ["program", "{path}"]')
    if any("\0" in word for word in words):
        raise PackmuleError("an argument cannot hold a zero byte")
    return words


def _bytes(value: object) -> int:
    return int(parse_size(text(value)))


def _interval(value: object) -> float:
    return number(0.01, 3600)(parse_duration(text(value)))


def _log_level(value: object) -> str:
    level = text(value).strip().lower()
    if level not in _LOG_LEVELS:
        raise PackmuleError(f"there is no level {value!r}; choose from {', '.join(_LOG_LEVELS)}")
    return level


KEYS: Mapping[str, tuple[str, Callable[[Any], Any]]] = {
    "policy": ("policy", parsed(policy_name)),
    "order": ("order", parsed(order_name)),
    "deadline": ("deadline_s", lambda value: check_deadline(parse_duration(text(value)))),
    "redundancy": ("redundancy", parsed(parse_redundancy)),
    "listen": ("listen", parsed(parse_listen)),
    "peers": ("peers", lambda value: tuple(list_of(parsed(parse_peer))(value))),
    "discovery": ("discovery", flag),
    "discovery_interval": ("discovery_interval_s", _interval),
    "interfaces": ("interfaces", lambda value: tuple(list_of(parsed(str.strip))(value))),
    "quota": ("quota_bytes", _bytes),
    "relay_quota": ("relay_quota_bytes", _bytes),
    "peer_quota": ("peer_quota_bytes", _bytes),
    "min_free": ("min_free_bytes", _bytes),
    "link_rate": ("link_bits_per_s", parsed(parse_rate)),
    "heartbeat": ("heartbeat_s", _interval),
    "timeout": ("timeout_s", _interval),
    "log_level": ("log_level", _log_level),
    "outbox": ("outbox", _path),
    "outbox_settle": ("outbox_settle_s", _interval),
    "outbox_delete": ("outbox_delete", flag),
    "inbox": ("inbox", _path),
    "http": ("http", lambda value: parse_http(str(value))),
    "http_require_token": ("http_require_token", flag),
    "mqtt": ("mqtt", parsed(parse_broker)),
    "mqtt_ca_file": ("mqtt_ca_file", _path),
    "mqtt_password_file": ("mqtt_password_file", _path),
    "hook": ("hook", _command),
    "hook_timeout": ("hook_timeout_s", lambda v: number(0.01, 86400)(parse_duration(text(v)))),
    "hook_attempts": ("hook_attempts", lambda value: int(number(1, 10**6)(value))),
    "clock_speed": ("clock_speed", number(0.01, 100_000)),
    "stop_on_eof": ("stop_on_eof", flag),
}
