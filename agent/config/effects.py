"""Where each setting has an effect, so that one which has none is warned of."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from agent.base.problems import Problem
from agent.config.keys import KEYS
from agent.config.settings import Config
from agent.routing.adaptive import Adaptive
from agent.routing.individual import Individual


class Role(NamedTuple):
    is_gateway: bool
    is_edge: bool


class _Need(NamedTuple):
    is_met: Callable[[Config, Role], object]
    otherwise: str  # it continues "has no effect"


_DEVICE = _Need(lambda _, role: not role.is_gateway, "on a gateway")
_GATEWAY = _Need(lambda _, role: role.is_gateway, "on a device")
_EDGE = _Need(lambda _, role: role.is_edge, "on any node but an edge gateway")
_NO_EDGE = _Need(lambda _, role: not role.is_edge, "on an edge gateway")
_ROUTES = _Need(
    lambda config, role: not role.is_gateway or config.policy == Individual.name, "on a gateway"
)
_BUDGETS = _Need(
    lambda config, _: config.policy == Adaptive.name or config.redundancy == 0,
    f"under any policy but {Adaptive.name}, unless it is 0",
)
_RELAYS = _Need(
    lambda config, role: role.is_gateway or config.relay_quota_bytes != 0,
    "while `relay_quota` is 0",
)
_DISCOVERY = _Need(lambda config, _: config.discovery, "while `discovery` is off")
_HTTP = _Need(
    lambda config, role: role.is_gateway if config.http is None else config.http,
    "while `http` is off",
)
_OUTBOX = _DEVICE, _Need(lambda config, _: config.outbox, "without `outbox`")
_HOOK = _NO_EDGE, _Need(lambda config, _: config.hook, "without `hook`")
_MQTT = _Need(lambda config, _: config.mqtt, "without `mqtt`")

# All that each setting needs. Every key is listed, so that a new one cannot be overlooked.
NEEDS: Mapping[str, tuple[_Need, ...]] = {
    "policy": (_ROUTES,),
    "order": (),
    "deadline": (_NO_EDGE,),
    "redundancy": (_DEVICE, _BUDGETS),
    "listen": (),
    "peers": (),
    "discovery": (),
    "discovery_interval": (_DISCOVERY,),
    "interfaces": (_DISCOVERY,),
    "quota": (),
    "relay_quota": (_DEVICE,),
    "peer_quota": (_RELAYS,),
    "min_free": (),
    "link_rate": (),
    "rate_limit": (),
    "heartbeat": (),
    "timeout": (),
    "log_level": (),
    "outbox": (_DEVICE,),
    "outbox_settle": _OUTBOX,
    "outbox_delete": _OUTBOX,
    "outbox_include": _OUTBOX,
    "outbox_exclude": _OUTBOX,
    "outbox_follow": _OUTBOX,
    "outbox_follow_interval": _OUTBOX,
    "outbox_priority": _OUTBOX,
    "outbox_expendable": _OUTBOX,
    "vitals": (_DEVICE,),
    "vitals_warn": (_DEVICE, _Need(lambda config, _: config.vitals, "without `vitals`")),
    "expect_files_every": _OUTBOX,
    "expect_visit_every": (),
    "inbox": (_NO_EDGE,),
    "carry": (),
    "carry_done": (),
    "carrier_page": (),
    "http": (),
    "http_require_token": (_HTTP,),
    "mqtt": (_GATEWAY,),
    "mqtt_ca_file": (_GATEWAY, _MQTT),
    "mqtt_password_file": (_GATEWAY, _MQTT),
    "mqtt_cert_file": (_GATEWAY, _MQTT),
    "mqtt_key_file": (_GATEWAY, _MQTT),
    "mqtt_max_packet": (_GATEWAY, _MQTT),
    "mqtt_heartbeat": (_GATEWAY, _MQTT),
    "mqtt_daily_limit": (_EDGE, _MQTT),
    "mqtt_monthly_limit": (_EDGE, _MQTT),
    "hook": (_NO_EDGE,),
    "hook_timeout": _HOOK,
    "hook_attempts": _HOOK,
    "clock_speed": (),
    "stop_on_eof": (),
}


def without_effect(config: Config, role: Role) -> dict[str, Problem]:
    """Return a problem, by key, for each setting that is not at its default and changes nothing."""
    found = {}
    for key, (field, _) in KEYS.items():
        unmet = [need for need in NEEDS[key] if not need.is_met(config, role)]
        if unmet and getattr(config, field) != getattr(Config, field):
            cause = f"`{key}` has no effect {unmet[0].otherwise}"
            found[key] = Problem("setting", cause, "remove it, or set it where it applies")
    return found
