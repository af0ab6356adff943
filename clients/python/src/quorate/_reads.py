"""Reads of one row, and of many."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from . import _limits
from . import _wire as wire
from ._arguments import Duration, Key
from ._errors import QuorateError, bad_input, restated
from ._relation import Row
from ._schema import Column, Schema, identity
from ._session import Session
from ._time import server_timeout
from ._transport.connection import Connection, Responses
from ._transport.retry import Repeat


async def get(session: Session, name: str, key: Key, policy: str, deadline: float) -> Row | None:
    async def attempt(schema: Schema) -> Row | None:
        request = wire.ReadRequest(
            relation=name, policy=policy, relation_id=schema.id, schema_version=schema.version
        )
        schema.put_key(request.keys.add().columns, key)
        row = await session.send(request, deadline)
        return None if row is None else schema.row(row)

    return await session.with_schema(name, deadline, attempt)


async def get_many(
    session: Session, name: str, keys: list[Key], policy: str, timeout: Duration | None
) -> list[Row | None]:
    _limits.check_rows(len(keys))
    if not keys:
        return []
    request = wire.ReadRequest(relation=name, policy=policy, page_size=_limits.REQUEST_ROWS)
    cursor = Cursor(session, request, timeout, keys)
    async with aclosing(cursor.pages()) as pages:
        found = {identity(row.key): row async for page in pages for row in page.rows}
    return [cursor.decode(found[key]) if key in found else None for key in cursor.identities]


async def scan(cursor: Cursor) -> AsyncGenerator[list[Row], None]:
    async with aclosing(cursor.pages()) as pages:
        async for page in pages:
            yield [cursor.decode(row) for row in page.rows]


async def count(cursor: Cursor) -> int:
    async with aclosing(cursor.pages()) as pages:
        return sum([page.count async for page in pages])


class Cursor:
    """The rest of a read: its request always asks for what has not been delivered."""

    _schema: Schema
    """That by which the first page was read."""

    def __init__(
        self,
        session: Session,
        request: wire.ReadRequest,
        timeout: Duration | None,
        keys: Sequence[Key] = (),
        *,
        is_empty: bool = False,
    ) -> None:
        self.identities: list[tuple[bytes, ...]] = []
        """Of each of `keys`."""
        self._session, self._request, self._keys = session, request, keys
        self._timeout, self._is_empty = session.timeout(timeout), is_empty
        self._selected: list[Column] | None = None
        self._source: Responses[wire.ReadResponse] | None = None
        request.page_timeout_ms = int(server_timeout(self._timeout) * 1000)

    def decode(self, row: wire.Row) -> Row:
        return self._schema.row(row, self._selected)

    async def pages(self) -> AsyncGenerator[wire.ReadResponse, None]:
        if self._is_empty:
            return
        session, request = self._session, self._request
        try:
            deadline = session.deadline(self._timeout)
            page = await session.with_schema(
                request.relation, deadline, lambda schema: self._fetch_first(schema, deadline)
            )
            # A read that names no column goes on across an alteration, since each keeps its place.
            if not request.HasField("predicate") and not request.HasField("select"):
                request.schema_version = 0
            while True:
                session.servers.clock.observe(page.clock)
                # On the wire a limit of zero means none, so a read must never go on with that.
                is_last = not page.next_page_token or 0 < request.limit <= len(page.rows)
                request.limit = max(request.limit - len(page.rows), 0)
                request.page_token = page.next_page_token
                yield page
                if is_last:
                    return
                page = await self._fetch(session.deadline(self._timeout))
        finally:
            if self._source:
                self._source.close()

    async def _fetch_first(self, schema: Schema, deadline: float) -> wire.ReadResponse:
        request, self._schema = self._request, schema
        request.relation_id, request.schema_version = schema.id, schema.version
        # A server from before schema versions would silently ignore these.
        if not schema.version and (request.reverse or request.count or request.HasField("select")):
            raise bad_input("this cluster is too old to reverse, select or count; upgrade it")
        if request.HasField("select"):
            named = [schema.column(name) for name in request.select.names]
            self._selected = [column for column in named if column not in schema.key]
        keys = [wire.Key() for _ in self._keys]
        for target, key in zip(keys, self._keys, strict=True):
            schema.put_key(target.columns, key)
        self.identities = [identity(key.columns) for key in keys]
        request.ClearField("keys")
        request.keys.extend(dict(zip(self.identities, keys, strict=True)).values())
        _limits.check_bytes(request.ByteSize())
        self._source = None
        return await self._fetch(deadline)

    async def _fetch(self, deadline: float) -> wire.ReadResponse:
        attempts = self._session.attempts(Repeat.READ, deadline)
        if self._source:
            try:
                return await self._source.next(deadline)
            except QuorateError as error:
                if self._schema.guarantee == "serializable":
                    advice = "the read's snapshot is lost, so it can't go on; start it again"
                    raise restated(error, unknown=False, advice=advice) from None
                attempts.failed(self._source.connection, error)
        return await attempts.run(lambda server: self._open(server, deadline))

    async def _open(self, server: Connection, deadline: float) -> wire.ReadResponse:
        session, request = self._session, self._request
        if session.has_moved_to(server):
            request.policy = await session.pinned_policy(
                request.relation, request.policy, deadline, is_read=True
            )
        self._source = server.stream("Store/Scan", request, wire.ReadResponse)
        return await self._source.next(deadline)
