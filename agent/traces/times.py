"""Moments and durations in a table's cells: numbers in some unit, and dates."""

import contextlib
import datetime
import re

from agent.base.errors import PackmuleError
from agent.base.units import parse_duration
from agent.traces.tabular import Row

SERIAL = "serial"  # a spreadsheet's dates: days since 30 December 1899
DATE_ORDERS = ("dmy", "mdy", "ymd")

_SERIAL_OF_1970 = 25569
_DAY_S = 86400
# As fractions, since 0.001 is not exact and contacts that touch must still do so.
_UNIT_S = {
    "ns": (1, 10**9),
    "us": (1, 10**6),
    "ms": (1, 1000),
    "s": (1, 1),
    "min": (60, 1),
    "h": (3600, 1),
    "d": (_DAY_S, 1),
}
_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "ns": "nanoseconds",
        "us": "\u03bcs microseconds",
        "ms": "msec millis milliseconds",
        "s": "sec secs seconds",
        "min": "mins minutes",
        "h": "hours",
        "d": "days",
        SERIAL: "excel",
    }.items()
    for spelling in (unit, *spellings.split())
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(?P<date>\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}"
    rf"|\d\d?[- ](?:{'|'.join(_MONTHS)})[a-z]*[- ]\d{{2,4}}"
    rf"|(?:{'|'.join(_MONTHS)})[a-z]* \d\d?,? \d{{4}})(?!\d)",
    re.IGNORECASE | re.ASCII,
)
_TIME = re.compile(
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)?)? ?(?:z|utc|gmt)?(?P<zone>[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_ELAPSED = re.compile(r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII)


def known_unit(text: str) -> str | None:
    return _SPELLINGS.get(text.strip().casefold())


def parse_unit(text: str) -> str:
    if unit := known_unit(text):
        return unit
    raise PackmuleError(
        f"there is no unit {text[:40]!r}; choose from {', '.join(_UNIT_S)}, {SERIAL}"
    )


def parse_date_order(text: str) -> str:
    if (order := text.strip().lower()) not in DATE_ORDERS:
        raise PackmuleError(f"expected one of {', '.join(DATE_ORDERS)}, not {text[:40]!r}")
    return order


def is_moment(row: Row, column: int) -> bool:
    """Whether the cell looks like a number or a date. The date may still not exist."""
    return row.is_number(column) or bool(_DATE.match(row.cell(column)))


def moment_s(
    row: Row, column: int, what: str, unit: str | None = None, date_order: str | None = None
) -> float:
    """Read a cell as seconds. A date counts from 1970, and is in UTC unless it has an offset."""
    text = row.cell(column)
    if not text.isdigit():
        if _DATE.match(text):
            return _date_s(row, text, what, date_order)
        if _ELAPSED.match(text):
            raise row.error(f"{what} {text[:40]!r} has no date: put it in the same column")
    number = row.number(column, what)
    if unit == SERIAL:
        return round((number - _SERIAL_OF_1970) * _DAY_S, 3)
    return _in_seconds(number, unit)


def duration_s(row: Row, column: int, unit: str | None) -> float:
    text = row.cell(column)
    if elapsed := _ELAPSED.fullmatch(text):
        if not elapsed[3]:
            raise row.error(f"duration {text!r} may be hours or minutes: write it as H:MM:SS")
        return int(elapsed[1]) * 3600 + int(elapsed[2]) * 60 + float(elapsed[3])
    if text[-1:].isalpha():
        return row.quantity(column, "duration", parse_duration)
    if (number := row.number(column, "duration")) < 0:
        raise row.error("duration is negative")
    if unit == SERIAL:
        raise row.error(f"duration {text!r} may be days or seconds: give --duration-unit d, or s")
    return _in_seconds(number, unit)


def _in_seconds(number: float, unit: str | None) -> float:
    if unit is None:
        return number
    times, over = _UNIT_S[unit]
    return round(number * times / over, 6)


def _date_s(row: Row, text: str, what: str, order: str | None) -> float:
    if re.match(r"\d{4}-", text):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    shown = f"{what} {text[:40]!r}"
    if evident := _evident_order(text):
        if (seconds := _read_date(text, evident)) is None:
            raise row.error(f"{shown} is not a date: write it like 2026-03-02 08:00:00")
    elif order:
        if (seconds := _read_date(text, order)) is None:
            raise row.error(f"{shown} is not a date in the order {order}: check --date-order")
    else:
        # Even where this date fits one order only: the file's other dates must not be guessed.
        fitting = [each for each in DATE_ORDERS if _read_date(text, each) is not None]
        if not fitting:
            raise row.error(f"{shown} is not a date: write it like 2026-03-02 08:00:00")
        why = "may have its day or its month first" if fitting[1:] else "is not an ISO 8601 date"
        raise row.error(f"{shown} {why}: give --date-order {' or '.join(fitting)}")
    return seconds


def _evident_order(text: str) -> str | None:
    if re.match(r"\d{4}", text):
        return "ymd"
    if text[0].isalpha():
        return "mdy"
    return "dmy" if re.match(r"\d+[- ][^\W\d]", text) else None


def _read_date(text: str, order: str) -> float | None:
    date = _DATE.match(text)
    time = date and _TIME.fullmatch(" ".join(("x" + text[date.end() :]).split())[1:])
    if not date or not time:
        return None
    parts = dict(zip(order, re.findall(r"\w+", date["date"].lower()), strict=True))
    year, month, hour = parts["y"], parts["m"], int(time["hour"] or 0)
    if len(year) not in (2, 4) or (time["half"] and not 1 <= hour <= 12):
        return None
    if time["half"]:
        hour = hour % 12 + 12 * (time["half"].lower() == "pm")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as in POSIX
    try:
        moment = datetime.datetime(
            century + int(year),
            int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1,
            int(parts["d"]),
            hour,
            int(time["minute"] or 0),
            tzinfo=datetime.time.fromisoformat("00:00" + (time["zone"] or "Z")).tzinfo,
        )
    except ValueError:
        return None
    return moment.timestamp() + float((time["second"] or "0").replace(",", "."))
