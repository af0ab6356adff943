"""Puts and deletes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from . import _limits
from . import _wire as wire
from ._arguments import Duration, Key, new_request_id, optional_text
from ._errors import BadInputError, QuorateError, bad_input, restated
from ._schema import Schema
from ._session import Session
from ._transport.connection import Connection
from ._transport.retry import Repeat


@dataclass(frozen=True)
class Deleted:
    """What a delete by predicate has done."""

    rows: int
    """How many it deleted."""
    skipped: int
    """On a serializable relation: how many passed the test and stay, since a write came first."""


async def write(
    session: Session,
    name: str,
    rows: Sequence[Mapping[str, Any] | Key],
    expiry: dict[str, Any] | None,
    policy: str | None,
    request_id: str | None,
    timeout: Duration | None,
) -> int:
    """Puts the rows with the fields in `expiry`. If that is None, they are keys to delete."""
    deadline = session.deadline(timeout)
    _limits.check_rows(len(rows))
    if not rows:
        return 0

    async def attempt(schema: Schema) -> int:
        request = wire.WriteRequest(
            relation=name,
            policy=optional_text("policy", policy),
            request_id=optional_text("request_id", request_id),
            relation_id=schema.id,
            schema_version=schema.version,
        )
        if schema.guarantee == "serializable" and not request_id:
            request.request_id = new_request_id()
        for place, row in enumerate(rows, 1):
            try:
                if expiry is None:
                    schema.put_key(request.mutations.add(delete=True).key, row)
                else:
                    schema.put_row(request.mutations.add(**expiry), row)
            except BadInputError as error:
                raise bad_input(f"row {place}: {error}" if len(rows) > 1 else str(error)) from None
        stamp: int = await session.send(request, deadline)
        return stamp

    return await session.with_schema(name, deadline, attempt)


async def delete_where(
    session: Session, request: wire.DeleteWhereRequest, timeout: Duration | None
) -> Deleted:
    _limits.check_bytes(request.ByteSize())
    deleted = skipped = 0
    earlier: Schema | None = None

    async def send(server: Connection) -> wire.DeleteWhereResponse:
        if request.policy and session.has_moved_to(server):
            request.policy = await session.pinned_policy(
                request.relation, request.policy, deadline, is_read=False
            )
        return await server.unary("Store/DeleteWhere", request, wire.DeleteWhereResponse, deadline)

    async def attempt(schema: Schema) -> tuple[Schema, wire.DeleteWhereResponse]:
        if earlier and not schema.keeps_names_of(earlier):
            why = f"{schema.name} was altered meanwhile, and the test may mean other columns now"
            raise BadInputError(why, "relation_changed")
        request.relation_id, request.schema_version = schema.id, schema.version
        return schema, await session.attempts(Repeat.ONLY_IF_NOT_APPLIED, deadline).run(send)

    while earlier is None or request.page_token:
        try:
            deadline = session.deadline(timeout)
            earlier, page = await session.with_schema(request.relation, deadline, attempt)
        except QuorateError as error:
            if not deleted:
                raise
            advice = f"at least {deleted} rows are deleted; run it again for the rest"
            raise restated(error, unknown=True, advice=advice) from None
        session.servers.clock.observe(page.timestamp)
        deleted += page.rows
        skipped += page.skipped
        request.page_token = page.next_page_token
    return Deleted(deleted, skipped)
