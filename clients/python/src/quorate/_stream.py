"""The iterators that scans and watches return."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import AsyncGenerator
from typing import Generic, TypeVar

from ._tasks import Tasks, result_of
from ._time import completes

T = TypeVar("T")


class AsyncStream(Generic[T]):
    """The rows of a scan, or the events of a watch. It ends after an error.

    A wait for the next item may be cancelled, as by a timeout, and no item is lost by that.
    """

    def __init__(self, batches: AsyncGenerator[list[T], None], tasks: Tasks) -> None:
        self._batches, self._tasks = batches, tasks
        self._ready: deque[T] = deque()
        self._fetch: asyncio.Task[list[T] | None] | None = None
        self._is_closed = False

    def __aiter__(self) -> AsyncStream[T]:
        return self

    async def __anext__(self) -> T:
        if not self._ready and not await self._fill():
            raise StopAsyncIteration
        return self._ready.popleft()

    async def __aenter__(self) -> AsyncStream[T]:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Ends it, and frees what it holds at the server."""
        self._is_closed = True
        self._ready.clear()
        if self._fetch:
            self._fetch.cancel()
            await completes(self._fetch, math.inf)
        await self._batches.aclose()

    async def _fill(self, deadline: float = math.inf) -> bool:
        """Waits until an item is ready, and says whether one is."""
        while not self._ready and not self._is_closed:
            # In a task of its own, since a cancellation would end the generator.
            fetch = self._fetch = self._fetch or self._tasks.spawn(_next_of(self._batches))
            if not await completes(fetch, deadline):
                break
            if fetch is self._fetch and not self._is_closed:
                self._fetch = None
                batch = result_of(fetch)
                self._is_closed = batch is None
                self._ready.extend(batch or ())
        return bool(self._ready)


async def _next_of(batches: AsyncGenerator[list[T], None]) -> list[T] | None:
    return await anext(batches, None)
