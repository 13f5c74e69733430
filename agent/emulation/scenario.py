"""Scenarios, and the TOML files that describe them. docs/emulation.md gives the format."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from agent.base.errors import PackmuleError
from agent.base.units import parse_duration, parse_rate, parse_size
from agent.base.values import flag, list_of, number, parsed, suggest, text
from agent.config import config_file, tomlfile
from agent.config.settings import check_deadline
from agent.config.tomlfile import TomlTable
from agent.emulation import schedule
from agent.emulation.schedule import Window
from agent.routing.registry import DEFAULT_POLICY, policy_name
from agent.routing.terms import parse_priority, parse_redundancy
from agent.security.certificates import node_name

MAX_NODES = 500
MAX_SPEED = 10_000

_TOP_KEYS = ("duration", "warmup", "speed", "seed", "rate", "policy", "node", "link", "send")
_NODE_SETTINGS = ("policy", "redundancy", "quota", "relay_quota", "log_level")
_STATISTICS_KEYS = ("mean_gap", "min_duration", "alpha")
_LINK_KEYS = ("between", "rate", "contacts", "every", *_STATISTICS_KEYS)
_WISHES: dict[str, Callable[[object], object]] = {
    "drop_late": flag,
    "priority": parsed(parse_priority),
    "redundancy": parsed(parse_redundancy),
}
_SEND_KEYS = ("from", "to", "file", "size", "name", "at", "deadline", *_WISHES)
_DEFAULT_BITS_PER_S = 10e6


@dataclass(frozen=True)
class NodeSpec:
    name: str
    is_gateway: bool = False
    settings: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class LinkSpec:
    ends: tuple[str, str]
    bits_per_s: float
    windows: list[Window]


@dataclass(frozen=True)
class SendSpec:
    source: str
    name: str
    size_bytes: int
    deadline_s: float
    file: Path | None = None  # None sends random bytes
    at_s: float = 0.0
    wishes: dict[str, object] = field(default_factory=dict)  # as `send` takes them
    to: str | None = None  # a device, if the source is the gateway


@dataclass(frozen=True)
class Scenario:
    """All that an emulation plays: nodes, links and sends. Exactly one node is the gateway.

    Times are scenario seconds, of which `speed` pass in each real second.
    """

    nodes: list[NodeSpec]
    links: list[LinkSpec]
    sends: list[SendSpec]
    duration_s: float
    warmup_s: float = 0.0
    speed: float = 1.0
    seed: int = 1
    policy: str = DEFAULT_POLICY

    @property
    def gateway(self) -> str:
        return next(node.name for node in self.nodes if node.is_gateway)


def load(path: Path) -> Scenario:
    top = TomlTable(tomlfile.load(path, "scenario"), str(path), _TOP_KEYS)
    nodes = _nodes(top)
    find = _finder(nodes)
    sends = [_send(table, find, path.parent) for table in top.tables("send", _SEND_KEYS)]
    if "duration" not in top and not sends:
        raise top.error("there is nothing to do: add a [[send]], or a duration")
    last_deadline_s = max((send.at_s + send.deadline_s for send in sends), default=0.0)
    duration_s = top.get("duration", _span_s, last_deadline_s)
    if any(send.at_s >= duration_s for send in sends):
        raise top.error("a send comes after the end: lengthen duration")
    warmup_s = top.get("warmup", parsed(parse_duration), 0.0)
    seed = int(top.get("seed", number(0, 2**53), 1))
    bits_per_s = top.get("rate", parsed(parse_rate), _DEFAULT_BITS_PER_S)

    links: dict[frozenset[str], LinkSpec] = {}
    for table in top.tables("link", _LINK_KEYS):
        link = _link(table, find, bits_per_s, Window(-warmup_s, duration_s), seed)
        if links.setdefault(frozenset(link.ends), link) is not link:
            raise table.error(f"{' and '.join(link.ends)} already have a link: keep one")
    speed = top.get("speed", number(0.01, MAX_SPEED), 1.0)
    policy = top.get("policy", parsed(policy_name), DEFAULT_POLICY)
    return Scenario(nodes, list(links.values()), sends, duration_s, warmup_s, speed, seed, policy)


def _span_s(value: object) -> float:
    return number(0.001, 1e9)(parse_duration(text(value)))


def _nodes(top: TomlTable) -> list[NodeSpec]:
    nodes: dict[str, NodeSpec] = {}
    for table in top.tables("node", ("name", "gateway", *_NODE_SETTINGS)):
        name = table.require("name", lambda value: node_name(text(value).strip()))
        if name.lower() in nodes:
            raise table.error(f"there is already a node named {name}: rename one")
        if len(nodes) >= MAX_NODES:
            raise top.error(f"a scenario can have {MAX_NODES} nodes at most")
        settings = {key: table.require(key, text) for key in _NODE_SETTINGS if key in table}
        config_file.from_table(settings, table.where, Path())  # fails here, not in the agent
        nodes[name.lower()] = NodeSpec(name, table.get("gateway", flag, False), settings)
    if sum(node.is_gateway for node in nodes.values()) != 1:
        raise top.error("exactly one [[node]] must have gateway = true")
    return list(nodes.values())


def _finder(nodes: list[NodeSpec]) -> Callable[[object], NodeSpec]:
    by_name = {node.name.lower(): node for node in nodes}

    def find(value: object) -> NodeSpec:
        name = text(value).strip().lower()
        if name not in by_name:
            raise PackmuleError(f"there is no node {value!r}; {suggest(name, by_name)}")
        return by_name[name]

    return find


def _link(
    table: TomlTable, find: Callable[[object], NodeSpec], bits_per_s: float, span: Window, seed: int
) -> LinkSpec:
    names = [node.name for node in table.require("between", list_of(find))]
    if len(names) != 2 or names[0] == names[1]:
        raise table.error('between: expected two different nodes, as in ["bus", "depot"]')
    statistical = any(key in table for key in _STATISTICS_KEYS)
    if statistical == ("contacts" in table) or (statistical and "every" in table):
        raise table.error("give either contacts (and every), or mean_gap and min_duration")
    if statistical:
        gap_s, least_s = table.require("mean_gap", _span_s), table.require("min_duration", _span_s)
        alpha = table.get("alpha", number(0.1, 1000), 2.0)
        chance = random.Random(f"{seed}/{sorted(names)}")
        windows = table.require(
            "mean_gap", lambda _: schedule.drawn(gap_s, alpha, least_s, span, chance)
        )
    else:
        every_s = table.get("every", _span_s, None)
        windows = table.require(
            "contacts", lambda value: schedule.repeated(list_of(_window)(value), every_s, span)
        )
    bits_per_s = table.get("rate", parsed(parse_rate), bits_per_s)
    return LinkSpec((names[0], names[1]), bits_per_s, windows)


def _window(value: object) -> Window:
    times = list_of(parsed(parse_duration))(value)
    if len(times) != 2 or times[0] >= times[1]:
        raise PackmuleError(f'{value!r} is not a start and a later end, as in [["1m", "90s"]]')
    return Window(times[0], times[1])


def _send(table: TomlTable, find: Callable[[object], NodeSpec], base: Path) -> SendSpec:
    source = table.require("from", find)
    to = table.get("to", find, None)
    if source.is_gateway and (to is None or to.is_gateway):
        raise table.error(f"from: {source.name} is the gateway; send from a device, or `to` one")
    if to and not (source.is_gateway or to.is_gateway):
        raise table.error("to: only the gateway sends to devices")
    if ("file" in table) == ("size" in table):
        raise table.error("give either file or size")
    file = table.get("file", lambda value: base / Path(text(value)).expanduser(), None)
    if file is not None and not file.is_file():
        raise table.error(f"file: there is no file {file}")
    return SendSpec(
        source.name,
        table.get("name", text, file.name if file else "sample.bin"),
        file.stat().st_size if file else int(table.require("size", parsed(parse_size))),
        table.require("deadline", lambda value: check_deadline(parse_duration(text(value)))),
        file,
        table.get("at", parsed(parse_duration), 0.0),
        {key: table.require(key, read) for key, read in _WISHES.items() if key in table},
        to.name if to and source.is_gateway else None,
    )
