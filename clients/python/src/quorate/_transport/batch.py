"""Merging the calls that wait to be sent into one request.

In Python a gRPC message costs far more than its contents, whether it is a call of its own or is on
a stream. So gets of one relation that wait at the same moment leave as one read of many keys, and
likewise writes of one row. No call waits for company.
"""

from __future__ import annotations

import asyncio
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from .. import _wire as wire
from .._errors import QuorateError, UnknownOutcomeError, restated
from .._schema import identity
from .._time import now

# With several smaller batches under way, the server works on one while the client reads another.
_MOST_CALLS = 64
_MOST_BYTES = 1 << 18

# These would meet each call by itself too. Any other refusal may be due to only one of them.
_SHARED_REASONS = {"overloaded", "not_ready", "relation_changed"}

Message = wire.ReadRequest | wire.WriteRequest | wire.TransactRequest


@dataclass(slots=True)
class Request:
    """A read of one key, a write or a transaction."""

    message: Message
    size: int
    key: Hashable | None = None
    """The identity of its one key, if it may be merged with others."""


@dataclass(slots=True)
class Call:
    request: Request
    deadline: float
    answer: asyncio.Future[Any]
    """Gets a read's row or None, a write's stamp, or a TransactResponse."""

    def succeed(self, answer: object) -> None:
        if not self.answer.done():
            self.answer.set_result(answer)

    def fail(self, error: QuorateError) -> None:
        if not self.answer.done():
            self.answer.set_exception(restated(error))


def group_of(request: Request) -> object:
    """Requests of one group differ only in their rows."""
    message = request.message
    if request.key is None or isinstance(message, wire.TransactRequest):
        return None
    return type(message), message.relation_id, message.schema_version, message.policy


class Batch:
    """The calls of one message."""

    timer: asyncio.TimerHandle
    """For its deadline. One for each call would be a fifth of what a call costs."""

    def __init__(self, first: Call, group: object) -> None:
        self.group = group
        self.id: int | None = None
        """That of its message, from the moment at which that may have left."""
        self.calls = [first]
        self.size = first.request.size
        self._keys = {first.request.key}
        # They share the first one's deadline, so none may lose much of its time by that.
        self.deadline, self._slack = first.deadline, (first.deadline - now()) / 20

    def admit(self, call: Call) -> bool:
        request = call.request
        if (
            len(self.calls) >= _MOST_CALLS
            or self.size + request.size > _MOST_BYTES
            or request.key in self._keys
            or not 0 <= call.deadline - self.deadline <= self._slack
        ):
            return False
        self.calls.append(call)
        self._keys.add(request.key)
        self.size += request.size
        return True

    def drop_abandoned(self) -> None:
        self.calls = [call for call in self.calls if not call.answer.done()]

    def merged(self, greatest_stamp: int) -> wire.PipelineRequest:
        first, *others = (call.request.message for call in self.calls)
        if isinstance(first, wire.TransactRequest):
            return wire.PipelineRequest(transact=first)
        if isinstance(first, wire.ReadRequest):
            merged = wire.PipelineRequest(read=first)
            target: Any = merged.read
        else:
            merged = wire.PipelineRequest(write=first)
            merged.write.after = greatest_stamp
            target = merged.write
        # That appends their keys or their rows, and every other field is alike.
        for other in others:
            target.MergeFrom(other)
        return merged

    def share_rows(self, page: wire.ReadResponse) -> list[Call]:
        """Returns the calls whose rows may lie beyond the page."""
        if len(self.calls) == 1:
            self.calls[0].succeed(page.rows[0] if page.rows else None)
            return []
        rows: dict[Hashable, wire.Row] = {identity(row.key): row for row in page.rows}
        is_whole, unanswered = not page.next_page_token, []
        for call in self.calls:
            row = rows.get(call.request.key)
            if row is not None or is_whole:
                call.succeed(row)
            else:
                unanswered.append(call)
        return unanswered

    def share_error(self, error: QuorateError) -> list[Call]:
        """Returns the calls that must be sent singly, to get their own answers."""
        unknown = isinstance(error, UnknownOutcomeError)
        if len(self.calls) > 1 and not unknown and error.reason not in _SHARED_REASONS:
            return self.calls
        self.fail(error)
        return []

    def fail(self, error: QuorateError) -> None:
        self.timer.cancel()
        for call in self.calls:
            call.fail(error)
