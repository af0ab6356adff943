"""Checking the arguments that several calls share."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any, TypeAlias, TypeVar
from uuid import UUID

from . import _wire as wire
from ._errors import bad_input, wrong_type
from ._values import MISFITS, put_parameter, to_micros

T = TypeVar("T")

Duration: TypeAlias = float | timedelta
"""Seconds, or a timedelta."""
Key: TypeAlias = Any
"""A tuple of the key columns, the value of the only one, or a mapping that has them all."""


def text(what: str, value: object) -> str:
    if not isinstance(value, str):
        raise wrong_type(what, "a str", value)
    if not value.isascii():
        try:
            value.encode()
        except UnicodeError as why:
            raise bad_input(f"{what} is not valid Unicode: {why}") from None
    return value


def optional_text(what: str, value: object) -> str:
    return "" if value is None else text(what, value)


def number(what: str, value: object, least: int, bits: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        raise wrong_type(what, "an int", value)
    if not least <= value < 1 << bits:
        raise bad_input(f"{what} must be at least {least}, and fit in {bits} bits")
    return value


def flag(what: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise wrong_type(what, "a bool", value)
    return value


def seconds(what: str, value: object, *, zero: bool = False) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise wrong_type(what, "seconds or a timedelta", value)
    if not (value > 0 or (zero and value == 0)):
        raise bad_input(f"{what} must be {'at least' if zero else 'more than'} 0, not {value}")
    # Longer than any limit, and short enough for arithmetic.
    return float(min(value, 1e12))


def listed(what: str, values: Iterable[T]) -> list[T]:
    """A str or a dict can be iterated too, but here that is always a mistake."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise wrong_type(what, "a list", values)
    return list(values)


def named(what: str, values: Mapping[str, T] | None) -> dict[str, T]:
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise wrong_type(what, "a dict", values)
    return {text(f"a name in {what}", name): value for name, value in values.items()}


def snapshot(value: Any) -> Any:
    """A copy to encode later, since the caller may well fill the same dict or list again."""
    if isinstance(value, (str, int)):
        return value
    try:
        if isinstance(value, (list, tuple)):
            return [snapshot(item) for item in value]
        if isinstance(value, Mapping):
            return {name: snapshot(item) for name, item in value.items()}
    except RecursionError:
        raise bad_input("a value is nested too deeply, or contains itself") from None
    return bytes(value) if isinstance(value, (bytearray, memoryview)) else value


def predicate(where: str | None, params: Iterable[Any]) -> wire.Predicate | None:
    values = listed("params", params)
    if where is None:
        if values:
            raise bad_input("params were given without a `where` to put them in")
        return None
    test = wire.Predicate(text=text("where", where))
    for place, value in enumerate(values, 1):
        try:
            put_parameter(test.params.add(), value)
        except MISFITS as why:
            raise bad_input(f"parameter {place}: {why}") from None
    return test


def expiry(ttl: Duration | None, expires_at: datetime | None) -> dict[str, Any]:
    """The fields that say it in a Mutation or an Update."""
    if ttl is not None and expires_at is not None:
        raise bad_input("give ttl or expires_at, not both")
    if ttl is not None:
        return {"ttl_ms": math.floor(seconds("ttl", ttl) * 1000 + 1e-6)}
    if expires_at is None:
        return {}
    try:
        # On the wire, zero stands for never.
        return {"expires_at_us": max(1, to_micros(expires_at))}
    except MISFITS as why:
        raise bad_input(f"expires_at: {why}") from None


def new_request_id() -> str:
    """A fresh request id: a version 7 UUID, which carries its creation time.

    The client makes its own. Make one yourself to record it before a request is sent, so that the
    request can be sent again safely after a restart or a cancellation.
    """
    bits = bytearray((time.time_ns() // 1_000_000).to_bytes(6, "big") + os.urandom(10))
    bits[6] = bits[6] & 0x0F | 0x70
    bits[8] = bits[8] & 0x3F | 0x80
    return str(UUID(bytes=bytes(bits)))
