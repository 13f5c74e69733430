"""The keys of the settings, how their values are read, and which the gateway may change."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from agent.base import address
from agent.base.errors import PackmuleError
from agent.base.units import format_duration, format_size, parse_duration, parse_rate, parse_size
from agent.base.values import flag, key_of, list_of, number, parsed, suggest, text
from agent.config import tables
from agent.config.settings import Config, check_deadline
from agent.routing.individual import Individual
from agent.routing.registry import order_name, policy_name
from agent.routing.terms import parse_redundancy

_LEAST_QUOTA_BYTES = 10**6
_MOST_MIN_FREE_BYTES = 10**9
_LEAST_DEADLINE_S = 1.0
_LOG_LEVELS = ("debug", "info", "warning", "error")


def read_path(value: object) -> Path:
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


def _packet_bytes(value: object) -> int:
    if (size_bytes := _bytes(value)) < 1000:
        raise PackmuleError("give at least 1kB, with its unit")
    return size_bytes


def _rate_limit(value: object) -> float:
    if (bits_per_s := parse_rate(text(value))) < 4000:
        raise PackmuleError("give at least 4kbit, with its unit: heartbeats alone take about 1kbit")
    return bits_per_s


def _interval(value: object) -> float:
    return number(0.01, 3600)(parse_duration(text(value)))


def _long_interval(value: object) -> float:
    return number(0.01, 86400)(parse_duration(text(value)))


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
    "listen": ("listen", parsed(address.parse_listen)),
    "peers": ("peers", lambda value: tuple(list_of(parsed(address.parse_peer))(value))),
    "discovery": ("discovery", flag),
    "discovery_interval": ("discovery_interval_s", _interval),
    "interfaces": ("interfaces", lambda value: tuple(list_of(parsed(str.strip))(value))),
    "quota": ("quota_bytes", _bytes),
    "relay_quota": ("relay_quota_bytes", _bytes),
    "peer_quota": ("peer_quota_bytes", _bytes),
    "min_free": ("min_free_bytes", _bytes),
    "link_rate": ("link_bits_per_s", parsed(parse_rate)),
    "rate_limit": ("rate_limit_bits_per_s", _rate_limit),
    "heartbeat": ("heartbeat_s", _interval),
    "timeout": ("timeout_s", _interval),
    "log_level": ("log_level", _log_level),
    "outbox": ("outbox", read_path),
    "outbox_settle": ("outbox_settle_s", _interval),
    "outbox_delete": ("outbox_delete", flag),
    "outbox_include": ("outbox_include", tables.patterns),
    "outbox_exclude": ("outbox_exclude", tables.patterns),
    "outbox_follow": ("outbox_follow", tables.patterns),
    "outbox_follow_interval": ("outbox_follow_interval_s", _long_interval),
    "outbox_priority": ("outbox_priority", tables.priorities),
    "outbox_expendable": ("outbox_expendable", tables.pattern_list),
    "vitals": ("vitals", read_path),
    "vitals_warn": ("vitals_warn", tables.bounds),
    "expect_files_every": ("expect_files_every", tables.intervals),
    "expect_visit_every": ("expect_visit_every_s", tables.long_duration),
    "inbox": ("inbox", read_path),
    "carry": ("carry", lambda value: tuple(list_of(read_path)(value))),
    "carry_done": ("carry_done", _command),
    "carrier_page": (
        "carrier_page",
        lambda value: address.parse_listen(text(value), address.DEFAULT_CARRIER_PORT),
    ),
    "http": ("http", lambda value: address.parse_http(str(value))),
    "http_require_token": ("http_require_token", flag),
    "mqtt": ("mqtt", parsed(address.parse_broker)),
    "mqtt_ca_file": ("mqtt_ca_file", read_path),
    "mqtt_password_file": ("mqtt_password_file", read_path),
    "mqtt_cert_file": ("mqtt_cert_file", read_path),
    "mqtt_key_file": ("mqtt_key_file", read_path),
    "mqtt_max_packet": ("mqtt_max_packet_bytes", _packet_bytes),
    "mqtt_heartbeat": ("mqtt_heartbeat_s", _interval),
    "mqtt_daily_limit": ("mqtt_daily_limit_bytes", _bytes),
    "mqtt_monthly_limit": ("mqtt_monthly_limit_bytes", _bytes),
    "hook": ("hook", _command),
    "hook_timeout": ("hook_timeout_s", _long_interval),
    "hook_attempts": ("hook_attempts", lambda value: int(number(1, 10**6)(value))),
    "clock_speed": ("clock_speed", number(0.01, 100_000)),
    "stop_on_eof": ("stop_on_eof", flag),
}

# None runs a program, names a path, or touches how the device finds and talks to its peers. Nor
# does any choose the files that go, where a slip would keep some on the device unnoticed.
_OF_ITEMS = "deadline", "redundancy", "policy", "order"
_OF_ROOM = "quota", "relay_quota", "peer_quota", "min_free"
_OF_THE_OUTBOX = "outbox_settle", "outbox_delete", "outbox_follow_interval"
_OF_A_RECORDER = "outbox_priority", "outbox_expendable"
_OF_HOOKS = "hook_timeout", "hook_attempts"
WARNINGS = "vitals_warn", "expect_files_every", "expect_visit_every"  # the gateway acts on these
REMOTE = *_OF_ITEMS, *_OF_ROOM, "log_level", *_OF_THE_OUTBOX, *_OF_A_RECORDER, *WARNINGS, *_OF_HOOKS
_MOST_CHARS, _MOST_TABLE_CHARS = 64, 300
_SHOWN_AS: Mapping[str, Callable[[Any], str]] = {
    "outbox_priority": lambda table: tables.show_priorities(table)[:_MOST_TABLE_CHARS],
    "outbox_expendable": lambda listed: tables.show_list(listed)[:_MOST_TABLE_CHARS],
    "vitals_warn": tables.show_bounds,
    "expect_files_every": tables.show_intervals,
}


def remote_key(written: str) -> str:
    if (key := key_of(written)) in REMOTE:
        return key
    if key in KEYS:
        raise PackmuleError(
            f"{key} can be set only on the device itself; from here, set {', '.join(REMOTE)}"
        )
    raise PackmuleError(f"there is no setting {written[:80]!r}; {suggest(key, REMOTE)}")


def most_chars(key: str) -> int:
    """Return how long a value from the gateway may be."""
    return _MOST_TABLE_CHARS if key in _SHOWN_AS else _MOST_CHARS


def read_remote(key: str, written: str) -> Any:
    """As in the file, but for values under which a device's files could never leave it."""
    read = KEYS[remote_key(key)][1]
    try:
        value = read(written)
        if (key, value) == ("policy", Individual.name) or (key == "redundancy" and value < 1):
            raise PackmuleError("no relay would then be given a whole file")
        if key == "quota" and value < _LEAST_QUOTA_BYTES:
            raise PackmuleError(f"give at least {format_size(_LEAST_QUOTA_BYTES)}, with its unit")
        if key == "deadline" and value < _LEAST_DEADLINE_S:
            raise PackmuleError("give at least a second")
        if key == "min_free" and value > _MOST_MIN_FREE_BYTES:
            raise PackmuleError(f"give at most {format_size(_MOST_MIN_FREE_BYTES)}")
    except PackmuleError as error:
        raise PackmuleError(f"{key}: {error}") from error
    return value


def overlay(config: Config, values: Mapping[str, str]) -> tuple[Config, dict[str, str]]:
    """With the gateway's values laid over it; and why any were refused. An empty one is unset."""
    changes, refused = {}, {}
    for key, written in values.items():
        try:
            if written:
                value = read_remote(key, written)
                changes[KEYS[key][0]] = value
        except PackmuleError as error:
            refused[key] = str(error)
    return dataclasses.replace(config, **changes), refused


def shown(config: Config) -> dict[str, str]:
    """Those that the gateway may change, as far as they have a value."""
    values = {key: getattr(config, KEYS[key][0]) for key in REMOTE}
    return {key: _show(KEYS[key][0], v) for key, v in values.items() if v not in (None, ())}


def _show(field: str, value: Any) -> str:
    if field in _SHOWN_AS:
        return _SHOWN_AS[field](value)
    if field.endswith("_s"):
        return format_duration(value)
    if field.endswith("_bytes"):
        return format_size(value)
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
