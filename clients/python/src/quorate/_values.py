"""Python values as the values of columns, and back."""

from __future__ import annotations

import json
import math
import numbers
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID

from . import _wire as wire

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MICROSECOND = timedelta(microseconds=1)
_RFC_3339 = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.(\d{1,6})0*)?(Z|[+-]\d\d:\d\d)")

# What the conversions below, and protobuf itself, raise for a value that does not fit.
MISFITS = (TypeError, ValueError, OverflowError, RecursionError)


def _misfit(wanted: str, value: Any) -> TypeError:
    return TypeError(f"it takes {wanted}, not {type(value).__name__}")


def to_micros(value: Any) -> int:
    if isinstance(value, str):
        # Before Python 3.11, fromisoformat reads only what isoformat writes.
        parts = _RFC_3339.fullmatch(value.upper())
        if not parts:
            raise ValueError(f"{value[:50]!r} is not a time such as 2026-01-31T09:30:00Z")
        day, time, fraction, zone = parts.groups("")
        value = datetime.fromisoformat(f"{day}T{time}.{fraction:0<6}{zone.replace('Z', '+00:00')}")
    if not isinstance(value, datetime):
        raise _misfit("a datetime", value)
    if value.utcoffset() is None:
        raise ValueError("the datetime has no time zone; give it one, such as timezone.utc")
    return (value - _EPOCH) // _MICROSECOND


def from_micros(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


def _to_string(value: Any) -> str:
    if not isinstance(value, str):
        raise _misfit("a str", value)
    return value


def _to_int(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise _misfit("an int", value)
    number = operator.index(value)
    if not -(1 << 63) <= number < 1 << 63:
        raise ValueError("the number does not fit in 64 bits")
    return number


def _to_float(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise _misfit("a float", value)
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"it takes a finite number, not {number}")
    if number != value:
        raise ValueError("a float can't hold the number exactly")
    return number


def _to_bool(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _misfit("a bool", value)
    return value


def _to_bytes(value: Any) -> bytes:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise _misfit("bytes", value)
    return bytes(value)


def _to_uuid(value: Any) -> bytes:
    if isinstance(value, str):
        value = UUID(value)
    if not isinstance(value, UUID):
        raise _misfit("a UUID", value)
    return value.bytes


def _to_json(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    _check_names(value)
    return text


def _check_names(value: Any) -> None:
    """json.dumps turns the key 1 into "1", even beside a key "1"."""
    if isinstance(value, dict):
        for name in value:
            if not isinstance(name, str):
                raise TypeError(f"the keys of a JSON object are str, not {type(name).__name__}")
        value = value.values()
    elif not isinstance(value, (list, tuple)):
        return
    for item in value:
        if isinstance(item, (dict, list, tuple)):
            _check_names(item)


def _from_json(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        # Python refuses an int of thousands of digits, and one such row must not end a scan.
        return json.loads(text, parse_int=Decimal)


@dataclass(frozen=True, slots=True)
class ColumnType:
    name: str
    base: int
    format: int
    field: str
    """The field of a wire Value that holds it."""
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any] | None = None

    def put(self, target: wire.Value, value: Any) -> None:
        if value is not None:
            setattr(target, self.field, self.encode(value))

    def take(self, source: wire.Value) -> Any:
        field = source.WhichOneof("kind")
        if field is None:
            return None
        value = getattr(source, field)
        return self.decode(value) if self.decode else value


_STRING, _INT, _BYTES = wire.COLUMN_TYPE_STRING, wire.COLUMN_TYPE_INT, wire.COLUMN_TYPE_BYTES
TYPES = {
    kind.name: kind
    for kind in (
        ColumnType("string", _STRING, 0, "string_value", _to_string),
        ColumnType("int", _INT, 0, "int_value", _to_int),
        ColumnType("bytes", _BYTES, 0, "bytes_value", _to_bytes),
        ColumnType("float", wire.COLUMN_TYPE_FLOAT, 0, "float_value", _to_float),
        ColumnType("bool", wire.COLUMN_TYPE_BOOL, 0, "bool_value", _to_bool),
        ColumnType(
            "timestamp", _INT, wire.COLUMN_FORMAT_TIMESTAMP, "int_value", to_micros, from_micros
        ),
        ColumnType(
            "uuid",
            _BYTES,
            wire.COLUMN_FORMAT_UUID,
            "bytes_value",
            _to_uuid,
            lambda raw: UUID(bytes=raw),
        ),
        ColumnType("json", _STRING, wire.COLUMN_FORMAT_JSON, "string_value", _to_json, _from_json),
    )
}
_BY_WIRE = {(kind.base, kind.format): kind for kind in TYPES.values()}


def type_of(column: wire.Column) -> ColumnType | None:
    """A format of a later release counts as its base type."""
    return _BY_WIRE.get((column.type, column.format)) or _BY_WIRE.get((column.type, 0))


def put_parameter(target: wire.Value, value: Any) -> None:
    """Only the server knows which column a parameter meets, so its Python type decides."""
    if isinstance(value, datetime):
        # As text, it is refused by an int column, where microseconds would silently be compared.
        target.string_value = from_micros(to_micros(value)).isoformat()
    elif isinstance(value, UUID):
        target.string_value = str(value)
    elif value is None:
        raise ValueError("no comparison with null holds; write `is null` in the test")
    else:
        for python_type, name in _PARAMETER_TYPES:
            if isinstance(value, python_type):
                return TYPES[name].put(target, value)
        raise TypeError(f"no column holds a {type(value).__name__}")


_PARAMETER_TYPES: list[tuple[Any, str]] = [
    (str, "string"),
    (bool, "bool"),
    (numbers.Integral, "int"),
    (numbers.Real, "float"),
    ((bytes, bytearray, memoryview), "bytes"),
    ((dict, list), "json"),
]
