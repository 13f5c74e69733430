"""Sizes, rates and durations, as people write and read them."""

import contextlib
import datetime
import math
import re

from agent.base.errors import PackmuleError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([a-z/]*)\s*", re.IGNORECASE | re.ASCII)
_MAX_CHARS = 64

_PREFIXES = {
    "": 1.0,
    **{letter: 1000.0**power for power, letter in enumerate("kmgt", 1)},
    **{letter + "i": 1024.0**power for power, letter in enumerate("kmgt", 1)},
}
_SECONDS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms"),
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
        (604800.0, "w week weeks"),
    )
    for name in names.split()
}


def _terms(text: str) -> list[tuple[float, str]]:
    """Split `1h 30m` into numbers and units. Empty when any part is not a finite quantity."""
    text = " ".join(text.split())
    terms: list[tuple[float, str]] = []
    position = 0
    while position < len(text) <= _MAX_CHARS:
        match = _QUANTITY.match(text, position)
        if match is None or float(match[1]) > 1e30:
            return []
        terms.append((float(match[1]), match[2]))
        position = match.end()
    return terms


def number_and_unit(text: str) -> tuple[float, str] | None:
    """Split a single quantity into its number and its unit as written; None for other text.

    A bare number has the empty string as its unit.
    """
    terms = _terms(text)
    return terms[0] if len(terms) == 1 else None


def _bad(kind: str, text: str, examples: str) -> PackmuleError:
    return PackmuleError(f"{text[:_MAX_CHARS]!r} is not a {kind}: write it like {examples}")


def parse_size(text: str) -> float:
    """Read a size, and return it in bytes. `MB` is 10⁶ and `MiB` is 2²⁰."""
    match _terms(text):
        case [(number, unit)]:
            prefix = re.sub(r"b(ytes?)?$", "", unit.lower())
            if prefix in _PREFIXES:
                return number * _PREFIXES[prefix]
    raise _bad("size", text, "500kB, 20MB or 1.5GiB")


def parse_rate(text: str) -> float:
    """Bits per second. Only a capital B with `/s` or `ps`, as in `2MB/s`, means bytes."""
    match _terms(text):
        case [(number, unit)] if number > 0:
            in_bytes = re.fullmatch(r"(.*)B(?:/s|ps)", unit)
            in_bits = re.fullmatch(r"(.*?)(?:bits?(?:/s)?|bps|b/s)?", unit.lower())
            found = in_bytes or in_bits
            if found and found[1].lower() in _PREFIXES:
                return number * _PREFIXES[found[1].lower()] * (8 if in_bytes else 1)
    raise _bad("rate", text, "240kbit or 50Mbit")


def parse_duration(text: str) -> float:
    """Read a duration such as `1h30m`, and return it in seconds. A bare number is seconds."""
    terms = _terms(text)
    if len(terms) == 1 and not terms[0][1]:
        return terms[0][0]
    if not terms or any(unit.lower() not in _SECONDS for _, unit in terms):
        raise _bad("duration", text, "90s, 30m, 6h, 1h30m or 2d")
    return sum(number * _SECONDS[unit.lower()] for number, unit in terms)


def parse_since(text: str, now_s: float) -> float:
    """Read a date, which is local unless it names its zone, or a duration before `now_s`."""
    with contextlib.suppress(ValueError, OverflowError):
        if re.match(r"\d{4}-", text := text.strip()):
            return datetime.datetime.fromisoformat(text.upper()).timestamp()
    with contextlib.suppress(PackmuleError):
        if not text.isdigit():  # a bare year would count as seconds
            return now_s - parse_duration(text)
    raise _bad("time", text, "7d, 2026-05-04 or 2026-05-04T09:30")


def format_date(date_s: float) -> str:
    moment = datetime.datetime.fromtimestamp(date_s, datetime.UTC)
    return moment.isoformat(timespec="seconds").replace("+00:00", "Z")


def parse_frequency(text: str) -> float:
    """Events per second, from a bare number or from a count per unit of time such as `3/h`."""
    match _terms(text):
        case [(number, "")]:
            return number
        case [(number, unit)] if unit[0] == "/" and unit[1:].lower() in _SECONDS:
            return number / _SECONDS[unit[1:].lower()]
    raise _bad("contact rate", text, "0.02 (per second) or 3/h")


def format_size(size_bytes: float) -> str:
    return _scaled(size_bytes, "B")


def format_rate(bits_per_s: float) -> str:
    return _scaled(bits_per_s, "bit/s")


def _scaled(value: float, unit: str) -> str:
    if value < 999.5:
        return f"{value:.0f} {unit}"
    power = min(int(math.log10(value / 0.99995)) // 3, 4) or 1
    return f"{value / 1000**power:.1f} {' kMGT'[power]}{unit}"


def format_duration(seconds: float) -> str:
    """The two largest units, such as `5h 20m`."""
    if seconds < 9.95:
        return f"{max(seconds, 0):.1f}s"
    days, rest = divmod(round(seconds), 86400)
    parts = [(days, "d"), (rest // 3600, "h"), (rest // 60 % 60, "m"), (rest % 60, "s")]
    first = next(place for place, (count, _) in enumerate(parts) if count)
    return " ".join(f"{count}{unit}" for count, unit in parts[first : first + 2] if count)
