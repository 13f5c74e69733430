"""Settings that are valid but seldom meant. They keep their meaning, and get a warning."""

from agent.base.problems import Problem
from agent.base.units import number_and_unit
from agent.base.values import key_of

_MOST_MONTHS = 24
_SIZE = 10_000, "byte", "{0}MB or {0}GB"
_RATE = 300, "bit a second", "{0}kbit or {0}Mbit"

# Below what a bare number is doubted, what it counts, and what may have been meant.
_BARE = {
    "deadline": (600, "second", "{0}s, {0}m, {0}h or {0}d"),
    **dict.fromkeys(("quota", "relay_quota", "peer_quota", "min_free"), _SIZE),
    **dict.fromkeys(("link_rate", "rate_limit"), _RATE),
}


def doubt(key: str, written: str) -> Problem | None:
    key, (number, unit) = key_of(key), number_and_unit(written) or (0, "")
    if key not in _BARE or not number:
        return None
    least, counted, examples = _BARE[key]
    if not unit and number < least:
        cure = f"give it a unit, as in {examples.format(f'{number:g}')}"
    elif (key, unit) == ("deadline", "M") and number <= _MOST_MONTHS:
        counted = "minute"
        cure = f"for months write {number * 30:g}d, and for minutes {number:g}m"
    else:
        return None
    noun, space, rest = counted.partition(" ")
    meaning = f"{number:g} {noun}{'s' * (number != 1)}{space}{rest}"
    return Problem("setting", f"{key} {written.strip()} means {meaning}", cure)
