"""What a caller sees of a relation and of its rows."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, TypeAlias

Guarantee: TypeAlias = Literal["tunable", "linearizable", "serializable"]


class Row(dict[str, Any]):
    """A dict of a row's columns, by name. Its two attributes play no part in comparisons."""

    timestamp: int = 0
    """The stamp of the write that made this version. Greater is later."""
    expires_at: datetime | None = None


@dataclass(frozen=True, kw_only=True)
class Relation:
    """A relation as the catalog has it."""

    name: str
    key: dict[str, str]
    """The type of each key column, in the key's order."""
    value: dict[str, str]
    """The type of each value column."""
    guarantee: Guarantee
    dcs: list[str]
    replicas: int
    fragments: int
    hash_columns: int
    read_policy: str
    write_policy: str
    id: int
    """Never reused, so it tells a relation from an earlier one of its name."""
    schema_version: int
    """It rises whenever the columns or the name are altered."""
