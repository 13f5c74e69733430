"""Typed records to and from msgpack. A record's annotations are its format and its limits.

A dataclass is a map: unknown keys are ignored and absent ones take their defaults. A NamedTuple
is an array, for records that come in numbers: further elements are ignored.

So that code can change while formats stay, a dataclass may have two class variables. `stored_as`
gives the key of a field that has been renamed, and `inlined` lists the fields that are themselves
dataclasses, and whose keys stand in the same map as its own.
"""

import dataclasses
import functools
import itertools
import math
import re
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import msgpack

T = TypeVar("T")
_Reader = Callable[[Any], Any]
_MAX_LENGTH = 4096  # of one array or map
_SIZED = tuple, dict, str, bytes
_ZEROS = itertools.repeat(0)


class FormatError(ValueError):
    """Bytes that are not a well-formed record within its limits."""


class Limit(NamedTuple):
    """Bounds on a number, or on the length of anything else."""

    low: float
    high: float


NAME_PATTERN = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9._-]{0,61}[A-Za-z0-9])?")
NodeName = Annotated[str, NAME_PATTERN]
ByteCount = Annotated[int, Limit(0, 2**62)]


def pack(record: object) -> bytes:
    data: bytes = msgpack.packb(record, default=_plain)
    return data


def unpack(kind: type[T], data: bytes | memoryview) -> T:
    return convert(kind, decode(data))


def decode(data: bytes | memoryview, max_depth: int = 32, max_values: int = 10**6) -> Any:
    """Plain msgpack, not yet checked against any type."""
    depths: dict[int, int] = {}  # of the containers made so far, which come innermost first

    def count(container: Any) -> Any:
        nonlocal max_values
        if type(container) is list:  # msgpack's pure Python would make a tuple later, with a new id
            container = tuple(container)
        max_values -= len(container) + 4
        values = container.values() if isinstance(container, dict) else container
        inner = max(map(depths.pop, map(id, values), _ZEROS), default=0) if depths else 0
        if max_values < 0 or inner >= max_depth:
            raise FormatError("too many values" if max_values < 0 else "nested too deeply")
        depths[id(container)] = inner + 1
        return container

    try:
        return msgpack.unpackb(
            data,
            use_list=False,
            list_hook=count,
            object_hook=count,
            max_array_len=_MAX_LENGTH,
            max_map_len=_MAX_LENGTH,
            max_ext_len=0,
        )
    except FormatError:
        raise
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise FormatError(f"not msgpack ({type(error).__name__})") from error


def convert(kind: type[T], value: object) -> T:
    record: T = _reader(typing.cast(Any, kind))(value)
    return record


def _plain(record: Any) -> Any:
    if hasattr(record, "to_plain"):
        return record.to_plain()
    plain = {key: getattr(record, name) for name, key in _keys(record.__class__).items()}
    for name in getattr(record, "inlined", ()):
        plain |= _plain(plain.pop(name))
    return plain


@functools.cache
def _keys(kind: Any) -> dict[str, str]:
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return {name: getattr(kind, "stored_as", {}).get(name, name) for name in names}


@functools.cache
def _reader(kind: Any) -> _Reader:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        return _limited(_reader(arguments[0]), arguments[1])
    if origin in (types.UnionType, typing.Union):
        present = _reader(arguments[0])
        return lambda value: None if value is None else present(value)
    if origin in (tuple, list):
        element = _reader(arguments[0])
        return lambda value: origin(map(element, _expect(tuple, value)))
    if origin is dict:
        key, entry = map(_reader, arguments)
        return lambda value: {key(k): entry(v) for k, v in _expect(dict, value).items()}
    if kind is float:
        return _finite
    if kind in (int, bool, str, bytes):
        return functools.partial(_expect, kind)
    if hasattr(kind, "from_plain"):
        return typing.cast(_Reader, kind.from_plain)
    return _record(kind)


def _expect(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise FormatError(f"expected {kind.__name__}, got {type(value).__name__}")
    return value


def _finite(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise FormatError("expected a finite number")
    return float(value)


def _limited(read: _Reader, limit: Limit | re.Pattern[str]) -> _Reader:
    def check(value: Any) -> Any:
        # Lengths are checked before elements are read, so an oversized list is refused at once.
        if isinstance(limit, Limit):
            measure = len(value) if isinstance(value, _SIZED) else value
            amount = measure if type(measure) is int else _finite(measure)
            if not limit.low <= amount <= limit.high:
                raise FormatError(f"{measure} is outside {limit.low} to {limit.high}")
        elif not limit.fullmatch(_expect(str, value)):
            raise FormatError("not a valid name")
        return read(value)

    return check


def _record(kind: Any) -> _Reader:
    hints = typing.get_type_hints(kind, include_extras=True)
    is_map, inlined = dataclasses.is_dataclass(kind), getattr(kind, "inlined", ())
    readers = {name: (key, _reader(hints[name])) for name, key in _keys(kind).items()}

    def read(value: Any) -> Any:
        given = _expect(dict if is_map else tuple, value)
        if not is_map:
            given = dict(zip(readers, given, strict=False))
        fields = {}
        for name, (key, read_field) in readers.items():
            if key in given or name in inlined:
                try:
                    fields[name] = read_field(given if name in inlined else given[key])
                except FormatError as error:
                    raise FormatError(f"{name}: {error}") from None
        try:
            return kind(**fields)
        except TypeError:
            missing = ", ".join(name for name in readers if name not in fields)
            raise FormatError(f"{kind.__name__} lacks {missing}") from None

    return read
