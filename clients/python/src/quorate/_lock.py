"""Locks: rows with a TTL in a serializable relation, which their holders renew.

The rows and the transactions are those of the Rust SDK and of `kvctl lock`, so all exclude each
other.
"""

from __future__ import annotations

import asyncio
import math
from contextlib import suppress

from . import _arguments as check
from . import _catalog
from . import _wire as wire
from ._arguments import Duration
from ._errors import (
    BadInputError,
    NotAppliedError,
    QuorateError,
    UnknownOutcomeError,
    bad_input,
    restated,
)
from ._relation import Row
from ._session import Session
from ._stream import AsyncStream
from ._time import backoff, completes, now, sleep_until
from ._transaction import LOCKS, Committed, Condition, Operation, only_row, transact, update_from
from ._values import to_micros
from ._watch import DEFAULT_PATIENCE, DeleteEvent, Event, Follower, PutEvent

DEFAULT_TTL = 10.0
_SHORTEST_TTL, _LONGEST_TTL = 0.1, 365 * 86_400
# So that a lock has surely expired when it is next tried.
_MARGIN = 0.002


def _time_left(row: Row, stamp: int) -> float:
    """By the log's time, so that this machine's clock plays no part."""
    if row.expires_at is None:
        return DEFAULT_TTL
    return max(to_micros(row.expires_at) - (stamp >> 8), 0) / 1e6


class _Grant:
    def __init__(self, session: Session, name: str, ttl: float, token: int, sent: float) -> None:
        self.token, self.condition = token, Condition.locked(name, token)
        self._session, self._name, self._ttl = session, name, ttl
        self._sent = sent
        """The TTL counts from no earlier than this."""

    @property
    def safe_until(self) -> float:
        """A fifth of the TTL is left for the holder to stop."""
        return self._sent + self._ttl / 5 * 4

    async def _if_held(self, operation: Operation, deadline: float) -> bool:
        return (await transact(self._session, deadline, [self.condition], [operation])).succeeded

    async def renew(self, deadline: float, *, unless_after: float = math.inf) -> bool:
        sent = now()
        held = await self._if_held(Operation.update(LOCKS, self._name, ttl=self._ttl), deadline)
        if not held or now() >= unless_after:
            return False
        self._sent = sent
        return True

    async def release(self) -> bool:
        return await self._if_held(Operation.delete(LOCKS, self._name), self._session.deadline())

    async def keep_renewing(self) -> None:
        """Returns once the lock may be lost."""
        ttl, failures = self._ttl, 0
        await sleep_until(self._sent + ttl / 5)
        while now() < self.safe_until:
            # One try that hangs must leave time for another.
            deadline = min(self.safe_until, self._session.deadline(), now() + ttl / 3)
            try:
                if not await self.renew(deadline, unless_after=self.safe_until):
                    return
            except (NotAppliedError, UnknownOutcomeError):
                failures += 1
                await asyncio.sleep(min(backoff(failures), ttl / 20))
            except QuorateError:
                return
            else:
                failures = 0
                await sleep_until(self._sent + ttl / 5)


class AsyncLock:
    """A named lock. While it is held, it is renewed in the background. It is not reentrant."""

    def __init__(self, session: Session, name: str, ttl: Duration) -> None:
        self._session, self._name = session, check.text("the lock's name", name)
        self._ttl = check.seconds("ttl", ttl)
        if not _SHORTEST_TTL <= self._ttl <= _LONGEST_TTL:
            raise bad_input(f"a lock's TTL must be from 0.1 s to a year, not {self._ttl:g} s")
        self._held: tuple[_Grant, asyncio.Task[None]] | None = None
        self._is_acquiring = False

    async def __aenter__(self) -> AsyncLock:
        await self.acquire()
        return self

    async def __aexit__(self, *_: object) -> None:
        # An error here would pass for that of the block's own work, and the lock expires anyway.
        with suppress(QuorateError):
            await self.release()

    @property
    def token(self) -> int:
        """The fencing token, which is greater than that of every earlier grant."""
        return self._holding()[0].token

    @property
    def held(self) -> bool:
        """False before `acquire`, after `release`, and once the lock may be lost: it has been taken
        away, or has not been renewed for four fifths of its TTL."""
        held = self._held
        return held is not None and not held[1].done() and now() < held[0].safe_until

    def condition(self) -> Condition:
        """Holds for as long as this grant does. A holder can be paused at any moment, so only a
        write that checks this, or the token, is safe."""
        return self._holding()[0].condition

    async def acquire(self, *, wait: Duration | None = None) -> bool:
        """Takes the lock once it is free, and says whether it did. It waits for at most `wait`, or
        for as long as it takes. With 0 it tries once. Waiters are in no order."""
        until = math.inf if wait is None else now() + check.seconds("wait", wait, zero=True)
        if self._held or self._is_acquiring:
            raise bad_input(f"this object has acquired {self._name} already; make one per holder")
        self._is_acquiring = True
        waiter = _Waiter(self._session, self._name)
        try:
            while not isinstance(grant := await self._attempt(), _Grant):
                if now() >= until:
                    return False
                await waiter.until_maybe_free(grant, until)
            # No wait may follow the start of the renewals, or a cancellation there would leave them
            # running for a caller that believes it has no lock.
            try:
                await waiter.close()
            except asyncio.CancelledError:
                with suppress(QuorateError):
                    self._session.tasks.spawn(grant.release())
                raise
            self._held = grant, self._session.tasks.spawn(grant.keep_renewing())
            return True
        finally:
            self._is_acquiring = False
            await waiter.close()

    async def release(self) -> bool:
        """Releases it, and says whether it was still held."""
        if self._held is None:
            return False
        (grant, renewal), self._held = self._held, None
        renewal.cancel()
        return await grant.release()

    async def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Waits until `held` is false, or for `timeout`, and says whether it is."""
        wait = math.inf if timeout is None else check.seconds("timeout", timeout, zero=True)
        until = now() + wait
        while self._held and self.held and now() < until:
            grant, renewal = self._held
            await completes(renewal, min(until, grant.safe_until))
        return not self.held

    def _holding(self) -> tuple[_Grant, asyncio.Task[None]]:
        if (held := self._held) is None:
            raise bad_input(f"the lock {self._name} is not acquired; use `with`, or call acquire")
        return held

    async def _attempt(self) -> _Grant | float:
        """The grant, or for how long another has the lock unless it renews."""
        session, sent = self._session, now()
        try:
            done = await self._ask()
        except BadInputError as error:
            if error.reason == "bad_input" and not session.tasks.is_closed:
                advice = f"if {LOCKS} has been altered, drop it: the next lock creates it again"
                raise restated(error, advice=advice) from None
            if error.reason != "unknown_relation":
                raise
            await self._create_relation()
            sent, done = now(), await self._ask()
        row = only_row(done)
        if not done.succeeded:
            return _time_left(row, done.timestamp)
        grant = _Grant(session, self._name, self._ttl, row["token"], sent)
        # The answer may have been so slow that the grant has run out.
        if now() - sent >= self._ttl / 3 and not await grant.renew(session.deadline()):
            return 0
        return grant if now() < grant.safe_until else 0

    async def _ask(self) -> Committed:
        name, update = (
            self._name,
            wire.Update(index_column="token", **check.expiry(self._ttl, None)),
        )
        return await transact(
            self._session,
            self._session.deadline(),
            when=[Condition.absent(LOCKS, name)],
            then=[update_from(LOCKS, name, update, {}, {})],
            otherwise=[Operation.get(LOCKS, name)],
        )

    async def _create_relation(self) -> None:
        relation = wire.Relation(
            name=LOCKS,
            key=_catalog.columns("key", {"name": "string"}),
            value=_catalog.columns("value", {"token": "int"}),
            guarantee=wire.GUARANTEE_SERIALIZABLE,
        )
        try:
            await _catalog.create(self._session, relation, self._session.deadline())
        except BadInputError as error:
            if error.reason != "already_exists":
                raise


class _Waiter:
    """Watches the row of a lock that another holds."""

    def __init__(self, session: Session, name: str) -> None:
        self._session, self._name = session, name
        self._events: AsyncStream[Event] | None = None
        self._is_in_place = False

    async def close(self) -> None:
        events, self._events, self._is_in_place = self._events, None, False
        if events:
            await events.close()

    async def until_maybe_free(self, left: float, until: float) -> None:
        if self._events is None:
            test = check.predicate("name = ?", [self._name])
            request = wire.WatchRequest(relation=LOCKS, predicate=test)
            follower = Follower(self._session, request, DEFAULT_PATIENCE)
            self._events = AsyncStream(follower.batches(), self._session.tasks)
        try:
            await self._follow(self._events, now() + left + _MARGIN, until)
        except QuorateError:
            # The next attempt at the lock says what is wrong, if that lasts.
            await self.close()
            await sleep_until(min(until, now() + backoff(100)))

    async def _follow(self, events: AsyncStream[Event], expiry: float, until: float) -> None:
        while await events._fill(min(expiry, until)):
            # All the events that have come are taken, since another may hold the lock by now.
            while events._ready:
                event = events._ready.popleft()
                if isinstance(event, PutEvent):
                    expiry = now() + _time_left(event.row, event.row.timestamp) + _MARGIN
                elif isinstance(event, DeleteEvent):
                    expiry = now()
                elif not self._is_in_place:
                    # It may have been released before the watch was in place.
                    self._is_in_place, expiry = True, now()
            if now() >= min(expiry, until):
                return
