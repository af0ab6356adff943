"""An event loop in a thread of its own, on which blocking callers run coroutines."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from . import _fork
from ._errors import closed

T = TypeVar("T")

# Far longer than a call's retries can take once its client is closed.
_CLOSING_PATIENCE = 10.0


class LoopThread:
    def __init__(self, clean_up: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._clean_up = clean_up
        self._loop = asyncio.new_event_loop()
        self._stopping = self._loop.create_future()
        # Held to submit and to stop, so that nothing is submitted that would never run. The garbage
        # collector may stop the loop in a thread that holds it.
        self._mutex = threading.RLock()
        self._is_stopped = False
        self._thread = threading.Thread(target=self._serve, name="quorate", daemon=True)
        self._thread.start()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            _fork.check()
            future = self._submit(work)
        except BaseException:
            work.close()
            raise
        try:
            return future.result()
        finally:
            # It is still under way after a KeyboardInterrupt.
            future.cancel()

    def _submit(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        with self._mutex:
            # A thread is gone after a fork.
            if self._is_stopped or not self._thread.is_alive():
                raise closed()
            return asyncio.run_coroutine_threadsafe(work, self._loop)

    def stop(self) -> None:
        if not self._thread.is_alive():
            return
        with self._mutex:
            if not self._is_stopped:
                self._is_stopped = True
                self._loop.call_soon_threadsafe(self._stopping.set_result, None)
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _serve(self) -> None:
        try:
            self._loop.run_until_complete(self._until_stopped())
        finally:
            self._loop.close()

    async def _until_stopped(self) -> None:
        await self._stopping
        await self._clean_up()
        # The calls under way now fail by themselves, each with its true outcome.
        if calls := asyncio.all_tasks() - {asyncio.current_task()}:
            _, stuck = await asyncio.wait(calls, timeout=_CLOSING_PATIENCE)
            for task in stuck:
                task.cancel()
            await asyncio.gather(*stuck, return_exceptions=True)
        await self._loop.shutdown_asyncgens()
