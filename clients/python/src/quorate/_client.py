"""The blocking client. It has no logic of its own: it runs `AsyncClient` in a background thread."""

from __future__ import annotations

import functools
import os
import weakref
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from ._arguments import Duration
from ._async_client import AsyncClient
from ._errors import BadInputError, QuorateError
from ._lock import DEFAULT_TTL, AsyncLock
from ._loop_thread import LoopThread
from ._stream import AsyncStream
from ._transaction import Condition

P = ParamSpec("P")
T = TypeVar("T")

_PLAIN = (str, dict, tuple, list, bytes, bytearray, memoryview, set, frozenset, Mapping)


def _drained(argument: Any) -> Any:
    """A lazy iterable must run in its caller's thread, since it may block, or call this client. It
    may well have a length, as a progress bar or an ORM's query does."""
    is_lazy = not isinstance(argument, _PLAIN) and isinstance(argument, Iterable)
    return list(argument) if is_lazy else argument


def _blocking(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Client, P], T]:
    @functools.wraps(method)
    def call(self: Client, /, *args: Any, **kwargs: Any) -> T:
        named = {name: _drained(argument) for name, argument in kwargs.items()}
        return self._thread.run(method(self._inner, *map(_drained, args), **named))

    return call


def _streaming(
    method: Callable[Concatenate[AsyncClient, P], AsyncStream[T]],
) -> Callable[Concatenate[Client, P], Stream[T]]:
    @functools.wraps(method)
    def call(self: Client, /, *args: P.args, **kwargs: P.kwargs) -> Stream[T]:
        return Stream(self, method(self._inner, *args, **kwargs))

    return call


class Client:
    """A connection to a cluster. Make one, and share it among threads.

    It has the arguments and the calls of `AsyncClient`, and each call blocks until it is done.
    """

    def __init__(
        self,
        endpoints: str | Iterable[str],
        *,
        timeout: Duration = 5.0,
        ca_certificate: str | os.PathLike[str] | bytes | None = None,
        token: str | None = None,
        pin_local_policies: bool = True,
    ) -> None:
        self._inner = AsyncClient(
            endpoints,
            timeout=timeout,
            ca_certificate=ca_certificate,
            token=token,
            pin_local_policies=pin_local_policies,
        )
        self._thread = LoopThread(self._inner.close)
        # For a client that is dropped, or is still open when the program ends.
        weakref.finalize(self, self._thread.stop)

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connections. Calls under way fail, and held locks are left to expire."""
        self._thread.stop()

    @property
    def home(self) -> str | None:
        """The data centre that the client is connected to now."""
        return self._inner.home

    def lock(self, name: str, *, ttl: Duration = DEFAULT_TTL) -> Lock:
        """The lock `name`, which `with` or `acquire` then takes. `ttl` is how long it outlasts a
        holder that has stopped renewing it."""
        return Lock(self, self._inner.lock(name, ttl=ttl))

    get = _blocking(AsyncClient.get)
    get_many = _blocking(AsyncClient.get_many)
    scan = _streaming(AsyncClient.scan)
    count = _blocking(AsyncClient.count)
    put = _blocking(AsyncClient.put)
    put_many = _blocking(AsyncClient.put_many)
    delete = _blocking(AsyncClient.delete)
    delete_many = _blocking(AsyncClient.delete_many)
    delete_where = _blocking(AsyncClient.delete_where)
    update = _blocking(AsyncClient.update)
    transact = _blocking(AsyncClient.transact)
    watch = _streaming(AsyncClient.watch)
    relations = _blocking(AsyncClient.relations)
    relation = _blocking(AsyncClient.relation)
    create_relation = _blocking(AsyncClient.create_relation)
    alter_relation = _blocking(AsyncClient.alter_relation)
    drop_relation = _blocking(AsyncClient.drop_relation)


class Stream(Generic[T]):
    """The rows of a scan, or the events of a watch. It ends after an error."""

    def __init__(self, client: Client, inner: AsyncStream[T]) -> None:
        self._client, self._inner = client, inner

    def __iter__(self) -> Stream[T]:
        return self

    def __next__(self) -> T:
        # It goes to the other thread only once for each page.
        while True:
            try:
                return self._inner._ready.popleft()
            except IndexError:
                pass
            if self._inner._is_closed or not self._client._thread.run(self._inner._fill()):
                raise StopIteration

    def __enter__(self) -> Stream[T]:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends it, also for another thread that waits for its next item."""
        if self._client._thread.is_current:
            return self._client._thread.start(self._inner.close())
        # Closing the client has ended it already.
        with suppress(BadInputError):
            self._client._thread.run(self._inner.close())


class Lock:
    """A named lock. While it is held, it is renewed in the background. It is not reentrant."""

    def __init__(self, client: Client, inner: AsyncLock) -> None:
        self._client, self._inner = client, inner

    def __enter__(self) -> Lock:
        self.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(QuorateError):
            self.release()

    @property
    def token(self) -> int:
        """The fencing token, which is greater than that of every earlier grant."""
        return self._inner.token

    @property
    def held(self) -> bool:
        """False before `acquire`, after `release`, and once the lock may be lost."""
        return self._inner.held

    def condition(self) -> Condition:
        """Holds for as long as this grant does. Only a write that checks it is safe."""
        return self._inner.condition()

    def acquire(self, *, wait: Duration | None = None) -> bool:
        """Takes the lock once it is free, and says whether it did. It waits for at most `wait`, or
        for as long as it takes. With 0 it tries once."""
        was_acquired = self._inner._held is not None
        try:
            return self._client._thread.run(self._inner.acquire(wait=wait))
        except QuorateError:
            raise
        except BaseException:
            # An interrupt may come just after the grant, which nobody would ever release.
            if not was_acquired:
                self._client._thread.start(self._inner.release())
            raise

    def release(self) -> bool:
        """Releases it, and says whether it was still held."""
        if self._client._thread.is_current:
            self._client._thread.start(self._inner.release())
            return self.held
        return self._client._thread.run(self._inner.release())

    def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Waits until `held` is false, or for `timeout`, and says whether it is."""
        return not self.held or self._client._thread.run(self._inner.wait_lost(timeout))
