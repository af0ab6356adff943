"""Following the changes to some rows."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import TypeAlias

from . import _limits
from . import _wire as wire
from ._errors import NotAppliedError, QuorateError, restated, unexpected_answer
from ._relation import Row
from ._schema import Schema
from ._session import Session
from ._time import backoff, now
from ._transport.connection import Connection, Responses
from ._transport.retry import Repeat

DEFAULT_PATIENCE = 15.0
# A server sends something, if only its failure, well within this.
_LONGEST_SILENCE = 15.0


@dataclass(frozen=True)
class PutEvent:
    """A row has been written. Its expiry is no event."""

    row: Row


@dataclass(frozen=True)
class DeleteEvent:
    """A row has been deleted, or a key that had none."""

    row: Row
    """Only the key columns, and the delete's timestamp."""


@dataclass(frozen=True)
class Bookmark:
    """A place among the events. The first says that the watch is in place, and follows the initial
    rows. On a serializable relation, whole transactions lie between two."""

    cursor: str
    """With this, a later watch goes on from here."""


Event: TypeAlias = PutEvent | DeleteEvent | Bookmark


class Follower:
    """Its request always asks for what follows the last bookmark."""

    def __init__(self, session: Session, request: wire.WatchRequest, patience: float) -> None:
        _limits.check_bytes(request.ByteSize())
        self._session, self._request, self._policy = session, request, request.policy
        self._patience = min(patience, _limits.LONGEST_TIMEOUT)
        self._source: Responses[wire.WatchResponse] | None = None
        self._schema: Schema | None = None
        self._has_begun = self._is_in_place = False

    async def batches(self) -> AsyncGenerator[list[Event], None]:
        try:
            while True:
                yield await self._next_batch()
        finally:
            if self._source:
                self._source.close()

    async def _next_batch(self) -> list[Event]:
        session, broken = self._session, None
        if self._source:
            try:
                return await self._receive(self._source)
            except QuorateError as error:
                if self._has_begun and not self._request.cursor:
                    advice = "the initial rows are not whole; start the watch again"
                    raise restated(error, unknown=False, advice=advice) from None
                broken = self._source.connection, error
        since, rounds = now(), 0
        while True:
            attempts = session.attempts(Repeat.READ, session.deadline())
            if broken and not rounds:
                attempts.failed(*broken)
            try:
                return await attempts.run(self._open)
            except NotAppliedError:
                if not self._is_in_place or now() - since >= self._patience:
                    raise
            rounds += 1
            await asyncio.sleep(backoff(rounds))

    async def _open(self, server: Connection) -> list[Event]:
        session, request = self._session, self._request
        request.policy = self._policy
        if session.has_moved_to(server):
            request.policy = await session.pinned_policy(
                request.relation, self._policy, session.deadline(), is_read=True
            )
        if self._source:
            self._source.close()
        self._source = server.stream("Store/Watch", request, wire.WatchResponse)
        return await self._receive(self._source)

    async def _receive(self, source: Responses[wire.WatchResponse]) -> list[Event]:
        """Waits for events that may be given. Those of a serializable relation are held until
        their bookmark, so that none comes twice."""
        request = self._request
        batch: list[Event] = []
        while True:
            message = await source.next(now() + _LONGEST_SILENCE)
            if message.HasField("relation"):
                self._schema = Schema(message.relation)
                request.relation_id, request.relation = self._schema.id, self._schema.name
            schema = self._schema
            if schema is None:
                raise unexpected_answer()
            for event in message.events:
                row = schema.row(event.row)
                batch.append(DeleteEvent(row) if event.deleted else PutEvent(row))
            is_held = schema.guarantee == "serializable" and request.cursor and not message.cursor
            if message.cursor:
                request.cursor, self._is_in_place = message.cursor, True
                batch.append(Bookmark(message.cursor))
            if batch and not is_held:
                self._has_begun = True
                return batch
