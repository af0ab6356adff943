"""Rows by name, as the servers' rows by place.

A schema may be out of date. So every request that is shaped by one carries its id and its version,
and the server refuses it unless both still hold.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any, NamedTuple

from . import _wire as wire
from ._arguments import Key
from ._errors import QuorateError, bad_input, failure, wrong_type
from ._relation import Guarantee, Relation, Row
from ._values import MISFITS, ColumnType, from_micros, to_micros, type_of

if TYPE_CHECKING:
    from google.protobuf.internal.containers import RepeatedCompositeFieldContainer

    Values = RepeatedCompositeFieldContainer[wire.Value]

GUARANTEES: dict[int, Guarantee] = {
    wire.GUARANTEE_TUNABLE: "tunable",
    wire.GUARANTEE_LINEARIZABLE: "linearizable",
    wire.GUARANTEE_SERIALIZABLE: "serializable",
}
_LAST_TIME = to_micros(datetime.max.replace(tzinfo=timezone.utc))


class Column(NamedTuple):
    name: str
    type: ColumnType
    dropped: bool


class Schema:
    def __init__(self, described: wire.Relation) -> None:
        self.described = described
        self.name, self.id, self.version = described.name, described.id, described.schema_version
        if described.guarantee not in GUARANTEES:
            raise self._too_old()
        self.guarantee = GUARANTEES[described.guarantee]
        self.key = [self._column(column) for column in described.key]
        self.value = [self._column(column) for column in described.value]
        self._live = {own.name: own for own in self.key + self.value if not own.dropped}
        # A program that was written before an alteration may still use these names.
        self._dropped = {own.name for own in self.value if own.dropped}
        self._renamed = {
            own.former_name: own.name
            for own in described.value
            if own.former_name and not own.dropped and own.former_name not in self._live
        }

    def _too_old(self) -> QuorateError:
        return failure("internal", f"this client is too old to understand the relation {self.name}")

    def _column(self, column: wire.Column) -> Column:
        kind = type_of(column)
        if kind is None:
            raise self._too_old()
        return Column(column.name, kind, column.dropped)

    def differs_from(self, other: Schema) -> bool:
        return (self.id, self.version) != (other.id, other.version)

    def keeps_names_of(self, earlier: Schema) -> bool:
        """Whether a predicate for `earlier` means the same now, or else is refused."""
        places = {own.name: place for place, own in enumerate(self.value) if not own.dropped}
        return self.id == earlier.id and all(
            was.dropped or places.get(was.name, place) == place
            for place, was in enumerate(earlier.value)
        )

    def public(self) -> Relation:
        described = self.described
        return Relation(
            name=self.name,
            key={own.name: own.type.name for own in self.key},
            value={own.name: own.type.name for own in self.value if not own.dropped},
            guarantee=self.guarantee,
            dcs=list(described.dcs),
            replicas=described.replicas,
            fragments=described.fragments,
            hash_columns=described.hash_columns,
            read_policy=described.read_policy,
            write_policy=described.write_policy,
            id=self.id,
            schema_version=self.version,
        )

    def column(self, name: str) -> Column:
        if name not in self._live:
            columns = ", ".join(self._live)
            raise bad_input(f"{self.name} has no column {name!r}; its columns are {columns}")
        return self._live[name]

    def put_value(self, target: wire.Value, column: Column, value: Any) -> None:
        try:
            column.type.put(target, value)
        except MISFITS as why:
            where = f"the {column.type.name} column {column.name} of {self.name}"
            raise bad_input(f"{where}: {why}") from None

    def put_key(self, target: Values, key: Key) -> None:
        # The test for Mapping is slow, so the usual types are told apart without it.
        if isinstance(key, (tuple, list)):
            values = key
        elif isinstance(key, (str, int)) or not isinstance(key, (dict, Mapping)):
            values = (key,)
        else:
            values = [key.get(column.name) for column in self.key]
        if len(values) != len(self.key):
            names = ", ".join(column.name for column in self.key)
            raise bad_input(f"a key of {self.name} is ({names}), and this has {len(values)} values")
        for column, value in zip(self.key, values, strict=True):
            if value is None:
                raise bad_input(f"the key column {column.name} of {self.name} needs a value")
            self.put_value(target.add(), column, value)

    def put_row(self, target: wire.Mutation, row: Mapping[str, Any]) -> None:
        if not isinstance(row, (dict, Mapping)):
            raise wrong_type("a row", "a dict", row)
        if not row.keys() <= self._live.keys():
            row = self._by_present_names(row)
        self.put_key(target.key, row)
        for column in self.value:
            place = target.value.add()
            if not column.dropped:
                self.put_value(place, column, row.get(column.name))

    def _by_present_names(self, row: Mapping[str, Any]) -> dict[str, Any]:
        present = {}
        for name, value in row.items():
            if name in self._renamed:
                former, name = name, self._renamed[name]
                if name in row:
                    raise bad_input(f"the row has both {name} and its former name, {former}")
            elif name in self._dropped and name not in self._live:
                continue
            present[self.column(name).name] = value
        return present

    def row(self, source: wire.Row, value: Sequence[Column] | None = None) -> Row:
        """`value` has the columns of `source.value`, if a read has selected some."""
        row = Row()
        for (name, kind, _), held in zip(self.key, source.key, strict=False):
            row[name] = kind.take(held)
        # A row may have columns that were added after this description. They come last.
        columns = self.value if value is None else value
        for (name, kind, dropped), held in zip(columns, source.value, strict=False):
            if not dropped:
                row[name] = kind.take(held)
        row.timestamp = source.timestamp
        if source.expires_at_us:
            row.expires_at = from_micros(min(source.expires_at_us, _LAST_TIME))
        return row


def identity(key: Iterable[wire.Value]) -> tuple[bytes, ...]:
    """Equal for equal keys, since this client encodes each value as the servers do."""
    return tuple([value.SerializeToString() for value in key])
