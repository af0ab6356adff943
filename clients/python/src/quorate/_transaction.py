"""Transactions over serializable relations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from . import _arguments as check
from . import _limits
from . import _wire as wire
from ._arguments import Duration, Key
from ._errors import BadInputError, bad_input, unexpected_answer, wrong_type
from ._relation import Row
from ._schema import Schema
from ._session import Session, may_be_stale

LOCKS = "quorate_locks"


@dataclass(frozen=True, eq=False)
class Condition:
    """A test on one row. Make one with a static method."""

    _relation: str
    _key: Key
    _test: wire.Condition = field(repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_key", check.snapshot(self._key))

    @staticmethod
    def exists(relation: str, key: Key) -> Condition:
        """The key has a row."""
        return Condition(relation, key, wire.Condition(exists=True))

    @staticmethod
    def absent(relation: str, key: Key) -> Condition:
        """The key has no row."""
        return Condition(relation, key, wire.Condition(exists=False))

    @staticmethod
    def matches(relation: str, key: Key, where: str, params: Iterable[Any] = ()) -> Condition:
        """The key has a row, and its value columns pass the test `where`."""
        test = check.predicate(check.text("where", where), params)
        return Condition(relation, key, wire.Condition(matches=test))

    @staticmethod
    def unchanged(relation: str, key: Key, timestamp: int) -> Condition:
        """The key has the row with this `Row.timestamp`, so nobody has written it since."""
        stamp = check.number("timestamp", timestamp, 0, 64)
        return Condition(relation, key, wire.Condition(timestamp=stamp))

    @staticmethod
    def locked(name: str, token: int) -> Condition:
        """The lock `name` is held, by the grant that has this fencing token."""
        return Condition.matches(LOCKS, name, "token = ?", [check.number("token", token, 0, 63)])

    def _shape(self, target: wire.Condition, schema: Schema) -> None:
        target.CopyFrom(self._test)
        schema.put_key(target.key, self._key)


@dataclass(frozen=True, eq=False)
class Operation:
    """One step of a transaction. Make one with a static method."""

    _relation: str
    _shape: Callable[[wire.Operation, Schema], None] = field(repr=False)

    @staticmethod
    def get(relation: str, key: Key) -> Operation:
        """Reads the row as it was before the transaction, into `Committed.reads`."""
        key = check.snapshot(key)
        return Operation(relation, lambda step, schema: schema.put_key(step.read.columns, key))

    @staticmethod
    def put(
        relation: str,
        row: Mapping[str, Any],
        *,
        ttl: Duration | None = None,
        expires_at: datetime | None = None,
    ) -> Operation:
        """Replaces a whole row."""
        expiry = wire.Mutation(**check.expiry(ttl, expires_at))
        columns = check.snapshot(check.named("a row", row))

        def shape(step: wire.Operation, schema: Schema) -> None:
            step.write.CopyFrom(expiry)
            schema.put_row(step.write, columns)

        return Operation(relation, shape)

    @staticmethod
    def delete(relation: str, key: Key) -> Operation:
        """Deletes the row at `key`, if there is one."""
        key = check.snapshot(key)

        def shape(step: wire.Operation, schema: Schema) -> None:
            step.write.delete = True
            schema.put_key(step.write.key, key)

        return Operation(relation, shape)

    @staticmethod
    def update(
        relation: str,
        key: Key,
        *,
        set: Mapping[str, Any] | None = None,
        add: Mapping[str, float] | None = None,
        ttl: Duration | None = None,
        expires_at: datetime | None = None,
        never_expires: bool = False,
    ) -> Operation:
        """Changes some columns, as `Client.update` does, and puts the row in `Committed.reads`."""
        base = wire.Update(**check.expiry(ttl, expires_at))
        if check.flag("never_expires", never_expires):
            if base.WhichOneof("expiry"):
                raise bad_input("never_expires goes with neither ttl nor expires_at")
            base.never_expires = True
        return update_from(relation, key, base, check.named("set", set), check.named("add", add))


def update_from(
    relation: str, key: Key, base: wire.Update, to_set: dict[str, Any], to_add: dict[str, Any]
) -> Operation:
    key, to_set = check.snapshot(key), check.snapshot(to_set)

    def shape(step: wire.Operation, schema: Schema) -> None:
        update = step.update
        update.CopyFrom(base)
        schema.put_key(update.key, key)
        for assignments, values in ((update.set, to_set), (update.add, to_add)):
            for name, value in values.items():
                target = assignments.add(column=name).value
                target.SetInParent()
                schema.put_value(target, schema.column(name), value)

    return Operation(relation, shape)


@dataclass(frozen=True)
class Committed:
    """A transaction that has run, whichever branch it took. It is true if it `succeeded`."""

    succeeded: bool
    """Whether every condition held."""
    reads: list[Row | None]
    """One for each get and each update of the branch that ran, in order."""
    timestamp: int
    """The stamp of its writes."""

    def __bool__(self) -> bool:
        return self.succeeded


async def transact(
    session: Session,
    deadline: float,
    when: Iterable[Condition] = (),
    then: Iterable[Operation] = (),
    otherwise: Iterable[Operation] = (),
    request_id: str | None = None,
) -> Committed:
    conditions = _all_of(Condition, "when", when)
    branches = _all_of(Operation, "then", then), _all_of(Operation, "otherwise", otherwise)
    parts: list[Condition | Operation] = [*conditions, *branches[0], *branches[1]]
    _limits.check_rows(len(parts))
    request_id = check.optional_text("request_id", request_id) or check.new_request_id()
    names = {check.text("the relation's name", part._relation) for part in parts}
    schemas = {name: await session.schema(name, deadline) for name in names}
    while True:
        try:
            request = wire.TransactRequest(request_id=request_id)
            _shape(request.conditions, conditions, schemas)
            _shape(request.on_success, branches[0], schemas)
            _shape(request.on_failure, branches[1], schemas)
            return _committed(request, await session.send(request, deadline), schemas)
        except BadInputError as error:
            if not may_be_stale(error):
                raise
            latest = {name: await session.describe(name, deadline) for name in names}
            if not any(latest[name].differs_from(schemas[name]) for name in names):
                raise
            schemas = latest


def _all_of(kind: type[Any], what: str, parts: Iterable[Any]) -> list[Any]:
    parts = check.listed(what, parts)
    for part in parts:
        if not isinstance(part, kind):
            raise wrong_type(f"each item of `{what}`", f"a quorate.{kind.__name__}", part)
    return parts


def _shape(targets: Any, parts: list[Any], schemas: dict[str, Schema]) -> None:
    for part in parts:
        schema, target = schemas[part._relation], targets.add()
        part._shape(target, schema)
        target.relation = schema.name
        target.relation_id, target.schema_version = schema.id, schema.version


def _committed(
    request: wire.TransactRequest, done: wire.TransactResponse, schemas: dict[str, Schema]
) -> Committed:
    branch = request.on_success if done.succeeded else request.on_failure
    read = [schemas[step.relation] for step in branch if not step.HasField("write")]
    if len(read) != len(done.reads):
        raise unexpected_answer()
    rows = [
        schema.row(result.row) if result.HasField("row") else None
        for schema, result in zip(read, done.reads, strict=True)
    ]
    return Committed(done.succeeded, rows, done.timestamp)


def only_row(done: Committed) -> Row:
    """That of a branch which can't fail to give one."""
    if len(done.reads) != 1 or done.reads[0] is None:
        raise unexpected_answer()
    return done.reads[0]
