"""A client's background tasks."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from ._errors import closed

T = TypeVar("T")


class Tasks:
    """Holds them, since an event loop does not, and ends them when the client closes."""

    def __init__(self) -> None:
        self.is_closed = False
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        if self.is_closed:
            work.close()
            raise closed()
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        # Those who waited for it may have given up, which is no cause for asyncio's warning.
        if not task.cancelled():
            task.exception()

    async def close(self) -> None:
        self.is_closed = True
        for task in self._running:
            task.cancel()
        if self._running:
            await asyncio.wait(self._running)


def result_of(task: asyncio.Future[T]) -> T:
    """Of a task that is done. Its cancellation must not pass for that of the caller."""
    if task.cancelled():
        raise closed()
    return task.result()
