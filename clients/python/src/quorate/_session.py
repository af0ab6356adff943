"""What all of a client's calls share: its servers, and the schemas that it remembers."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from google.protobuf.message import Message

from . import _limits
from . import _wire as wire
from ._arguments import Duration, seconds, text
from ._errors import (
    BadInputError,
    QuorateError,
    UnknownOutcomeError,
    bad_input,
    closed,
    failure,
    restated,
)
from ._schema import Schema, identity
from ._tasks import Tasks, result_of
from ._time import completes, now
from ._transport.batch import Request
from ._transport.connection import Connection
from ._transport.endpoint import Settings
from ._transport.retry import Attempts, Budget, Repeat
from ._transport.servers import Servers

T = TypeVar("T")
M = TypeVar("M", bound=Message)

# How long a client that has left its first home goes by the default policies that it knows.
_POLICY_AGE = 2.0


@dataclass
class _Question:
    """A request for a schema that has not left yet, so its answer is fresh for all who join it."""

    deadline: float
    answer: asyncio.Task[Schema]


def _follows_home(policy: str) -> bool:
    return policy.strip().lower().startswith("local") and "@" not in policy


def may_be_stale(error: QuorateError) -> bool:
    """Whether an out-of-date schema may explain the error."""
    return isinstance(error, BadInputError) and error.reason != "limit_exceeded"


class Session:
    def __init__(self, addresses: list[str], settings: Settings, pin_local_policies: bool) -> None:
        self.tasks = Tasks()
        self.servers = Servers(addresses, settings, self.tasks)
        self._timeout, self._pin_local_policies = settings.timeout, pin_local_policies
        self._budget = Budget()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._schemas: dict[str, Schema] = {}
        self._asked_at: dict[str, float] = {}
        self._questions: dict[str, _Question] = {}

    async def close(self) -> None:
        await self.tasks.close()
        self.servers.forget()

    def timeout(self, timeout: Duration | None) -> float:
        if timeout is None:
            return self._timeout
        return min(seconds("timeout", timeout), _limits.LONGEST_TIMEOUT)

    def deadline(self, timeout: Duration | None = None) -> float:
        """Every call begins by asking for this."""
        if self.tasks.is_closed:
            raise closed()
        loop = asyncio.get_running_loop()
        if loop is not self._loop:
            if self._loop is not None:
                raise bad_input("an AsyncClient works only in the event loop that first used it")
            self._loop = loop
        return now() + self.timeout(timeout)

    def attempts(self, repeat: Repeat, deadline: float) -> Attempts:
        return Attempts(self.servers, self._budget, repeat, deadline)

    async def unary(
        self, method: str, request: Message, answer: type[M], repeat: Repeat, deadline: float
    ) -> M:
        _limits.check_bytes(request.ByteSize())
        attempts = self.attempts(repeat, deadline)
        return await attempts.run(lambda server: server.unary(method, request, answer, deadline))

    async def send(
        self, message: wire.ReadRequest | wire.WriteRequest | wire.TransactRequest, deadline: float
    ) -> Any:
        """Runs a request on the pipeline. `Call.answer` says what it gives."""
        request, request_id = Request(message, message.ByteSize()), ""
        _limits.check_bytes(request.size)
        if isinstance(message, wire.ReadRequest):
            repeat, request.key = Repeat.READ, identity(message.keys[0].columns)
        elif request_id := message.request_id:
            repeat = Repeat.BY_ID
        else:
            repeat = Repeat.ONLY_IF_NOT_APPLIED
            if isinstance(message, wire.WriteRequest) and len(message.mutations) == 1:
                request.key = identity(message.mutations[0].key)

        async def attempt(server: Connection) -> Any:
            if self.has_moved_to(server) and not isinstance(message, wire.TransactRequest):
                is_read = repeat is Repeat.READ
                message.policy = await self.pinned_policy(
                    message.relation, message.policy, deadline, is_read=is_read
                )
            return await server.pipeline.call(request, deadline)

        try:
            return await self.attempts(repeat, deadline).run(attempt)
        except UnknownOutcomeError as error:
            error.request_id = request_id or None
            raise

    def has_moved_to(self, server: Connection) -> bool:
        return self._pin_local_policies and server.dc != self.servers.first_home

    async def pinned_policy(self, name: str, policy: str, deadline: float, *, is_read: bool) -> str:
        """The policy that means at any server what this one, or the default, meant at the first."""
        meant = policy
        if not policy:
            schema = self._schemas.get(name)
            if schema is None or now() - self._asked_at[name] > _POLICY_AGE:
                # One caller asks again, and the others don't wait for it.
                self._asked_at[name] = now()
                schema = await self.describe(name, deadline)
            if schema.guarantee == "tunable":
                meant = schema.described.read_policy if is_read else schema.described.write_policy
        return f"{meant.strip()}@{self.servers.first_home}" if _follows_home(meant) else policy

    def remember(self, described: wire.Relation) -> Schema:
        schema = self._schemas[described.name] = Schema(described)
        self._asked_at[described.name] = now()
        return schema

    def forget(self, name: str) -> None:
        self._schemas.pop(name, None)

    async def describe(self, name: str, deadline: float) -> Schema:
        """The schema as the server has it now."""
        question = self._questions.get(text("the relation's name", name))
        if question is None:
            question = self._questions[name] = _Question(0, self.tasks.spawn(self._ask(name)))
        question.deadline = max(question.deadline, deadline)
        # The asker's own error says more, so the caller whose deadline it has waits for that.
        await completes(question.answer, deadline + 0.05)
        if not question.answer.done():
            raise failure("timeout", f"{name} could not be described within the timeout")
        try:
            return result_of(question.answer)
        except QuorateError as error:
            raise restated(error) from None

    async def _ask(self, name: str) -> Schema:
        # An eager task factory gets here before `describe` has recorded the question.
        if name not in self._questions:
            await asyncio.sleep(0)
        deadline = self._questions.pop(name).deadline
        request = wire.DescribeRelationRequest(name=name)
        try:
            described = await self.unary(
                "Catalog/DescribeRelation", request, wire.Relation, Repeat.READ, deadline
            )
        except BadInputError:
            self.forget(name)
            raise
        return self.remember(described)

    async def schema(self, name: str, deadline: float) -> Schema:
        """One that may be out of date."""
        known = self._schemas.get(name) if isinstance(name, str) else None
        return known or await self.describe(name, deadline)

    async def with_schema(
        self, name: str, deadline: float, attempt: Callable[[Schema], Awaitable[T]]
    ) -> T:
        """Runs `attempt`, and again for as long as a newer schema may explain its refusal."""
        schema = await self.schema(name, deadline)
        while True:
            try:
                return await attempt(schema)
            except BadInputError as error:
                refusal = error
            schema = await self.newer_schema(schema, refusal, deadline)

    async def newer_schema(self, known: Schema, error: QuorateError, deadline: float) -> Schema:
        """A later one than `known`, if that may explain `error`. Otherwise it raises that."""
        if may_be_stale(error):
            latest = await self.describe(known.name, deadline)
            if latest.differs_from(known):
                return latest
        raise error
