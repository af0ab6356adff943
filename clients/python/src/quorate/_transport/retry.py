"""Whether, when and where a failed request is sent again."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from enum import Enum, auto
from typing import TypeVar

from .._errors import NotAppliedError, QuorateError, UnknownOutcomeError, failure, restated
from .._time import backoff, now
from .connection import Connection
from .servers import Servers

T = TypeVar("T")

# With the backoff, a request that keeps being refused fails in about a second.
_MOST_RETRIES = 8


class Repeat(Enum):
    """What makes it safe to send a request again."""

    READ = auto()
    """It changes nothing."""
    BY_ID = auto()
    """Its id lets it run only once."""
    ONLY_IF_NOT_APPLIED = auto()
    """A second run could undo another client's write."""


class Budget:
    """Keeps retries of an overloaded cluster to a tenth of the requests that succeed."""

    _FULL, _RETRY_COST = 1000, 10
    _left = _FULL

    def earn(self) -> None:
        if self._left < self._FULL:
            self._left += 1

    def spend(self) -> bool:
        if self._left < self._RETRY_COST:
            return False
        self._left -= self._RETRY_COST
        return True


class Attempts:
    """The attempts at one request."""

    _failures = 0
    _has_given_up = False
    _avoid: int | None = None
    """The next attempt is at another endpoint than this one."""
    _second_opinions = 0
    """How many other servers have been asked for what the first could not reach."""
    _error: QuorateError | None = None

    def __init__(self, servers: Servers, budget: Budget, repeat: Repeat, deadline: float) -> None:
        self._servers, self._budget = servers, budget
        self._repeat, self._deadline = repeat, deadline

    async def run(self, attempt: Callable[[Connection], Awaitable[T]]) -> T:
        connection = None if self._failures else self._servers.connected()
        while connection or (connection := await self._find_server()):
            try:
                answer = await attempt(connection)
            except QuorateError as error:
                self.failed(connection, error)
                connection = None
            else:
                self._budget.earn()
                if self._avoid is not None:
                    self._servers.adopt(connection)
                return answer
        raise self._error or failure("timeout", "no time was left to send the request")

    def failed(self, connection: Connection, error: QuorateError) -> None:
        if self._repeat is Repeat.READ:
            error = restated(error, unknown=False)
        if error.reason == "unreachable":
            connection.pipeline.retire()
        was_second_opinion = self._second_opinions and self._avoid is not None
        self._avoid = None
        self._has_given_up = not self._plan_retry(connection, error)
        if was_second_opinion and isinstance(error, NotAppliedError):
            # The caller wants to know what its own home could not reach.
            self._failures += 1
        else:
            self._record(error)

    def _plan_retry(self, connection: Connection, error: QuorateError) -> bool:
        unknown, reason = isinstance(error, UnknownOutcomeError), error.reason
        if unknown and self._repeat is Repeat.ONLY_IF_NOT_APPLIED:
            return False
        has_others = len(self._servers) > 1
        if reason == "not_ready" and has_others:
            self._avoid = connection.index
        if reason in ("unreachable", "not_ready"):
            return True
        if reason == "overloaded":
            return self._budget.spend()
        # The whole home may be cut off, so one more is asked outside it.
        may_ask = has_others and self._second_opinions < 1 + self._servers.has_neighbours
        if reason in ("too_few_copies", "clock", "no_majority") and may_ask:
            self._second_opinions += 1
            self._avoid = connection.index
            return True
        may_pass = reason in ("too_few_copies", "no_majority", "timeout")
        return may_pass and (unknown or self._is_in_doubt())

    async def _find_server(self) -> Connection | None:
        while not self._has_given_up:
            if self._failures:
                wait = backoff(self._failures)
                if self._failures > _MOST_RETRIES or now() + 2 * wait >= self._deadline:
                    break
                await asyncio.sleep(wait)
            if self._avoid is not None:
                try:
                    near = self._second_opinions <= 1
                    return await self._servers.other_than(self._avoid, self._deadline, near=near)
                except QuorateError:
                    if self._second_opinions and not self._is_in_doubt():
                        break
                    self._avoid = None
            try:
                return await self._servers.connect(self._deadline)
            except QuorateError as error:
                self._record(error)
            # With nobody there, only an open question is worth waiting for.
            if not self._is_in_doubt():
                break
        return None

    def _record(self, error: QuorateError) -> None:
        """Once an attempt may have been applied, no later refusal can say otherwise."""
        self._failures += 1
        if not self._is_in_doubt():
            self._error = error

    def _is_in_doubt(self) -> bool:
        return isinstance(self._error, UnknownOutcomeError)
