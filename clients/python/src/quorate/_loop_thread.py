"""An event loop in a thread of its own, on which blocking callers run coroutines."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from . import _fork
from ._errors import QuorateError, bad_input, closed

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
        self._is_stopped = self._is_exiting = False
        self._owner = os.getpid()
        self._thread = threading.Thread(target=self._serve, name="quorate", daemon=True)
        self._thread.start()

    @property
    def is_current(self) -> bool:
        """A program's own code can run here too: the garbage collector runs it in any thread."""
        return threading.current_thread() is self._thread

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        if self.is_current:
            work.close()
            raise bad_input(
                "a finalizer or a log handler called the client from the client's own thread, "
                "which can't wait for itself"
            )
        try:
            future = self._submit(work)
            try:
                return future.result()
            finally:
                # It is still under way after a KeyboardInterrupt.
                future.cancel()
        except QuorateError:
            # Such a thread is about to be ended anyway, and this ends it with no traceback.
            if self._is_exiting and threading.current_thread().daemon:
                raise SystemExit from None
            raise

    def start(self, work: Coroutine[Any, Any, object]) -> None:
        """Nobody waits for it, or learns whether it failed."""
        with suppress(QuorateError):
            self._submit(work)

    def _submit(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        try:
            _fork.check(self._owner)
            with self._mutex:
                if self._is_stopped or not self._thread.is_alive():
                    raise closed()
                return asyncio.run_coroutine_threadsafe(work, self._loop)
        except QuorateError:
            work.close()
            raise

    def stop(self) -> None:
        if not self._thread.is_alive():
            return
        with self._mutex:
            if not self._is_stopped:
                main = threading.main_thread()
                self._is_exiting = threading.current_thread() is main and not main.is_alive()
                self._is_stopped = True
                self._loop.call_soon_threadsafe(self._stopping.set_result, None)
        if not self.is_current:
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
