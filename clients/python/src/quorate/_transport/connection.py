"""One connection to one server."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

import grpc
from google.protobuf.message import Message

from .. import _wire as wire
from .._errors import DeniedError, QuorateError, broken, restated, silence
from .._tasks import Tasks
from .._time import completes, now, server_timeout
from .endpoint import Endpoint
from .pipeline import Clock, Pipeline
from .status import from_status, trace_id_in

M = TypeVar("M", bound=Message)

# A server takes 256 calls at once on a connection.
_STREAMS_PER_CHANNEL = 250


def _serialize(message: Any) -> bytes:
    encoded: bytes = message.SerializeToString()
    return encoded


async def _finish(call: grpc.aio.Call, step: Awaitable[Any], endpoint: str, deadline: float) -> Any:
    """Waits for one step of a call, and ends the call if the wait ends first."""
    task = asyncio.ensure_future(step)
    try:
        if not await completes(task, deadline):
            raise silence(endpoint, unknown=True)
        if task.cancelled():
            raise broken(endpoint, "the client closed it", unknown=True)
        return task.result()
    except grpc.aio.AioRpcError as status:
        raise from_status(status, endpoint) from None
    finally:
        if not task.done():
            call.cancel()
            task.cancel()
        task.add_done_callback(lambda done: done.cancelled() or done.exception())


class Responses(Generic[M]):
    """Those of a call that streams them. It must be closed."""

    def __init__(
        self,
        connection: Connection,
        call: grpc.aio.UnaryStreamCall[Any, M],
        release: Callable[[], None],
    ) -> None:
        self.connection = connection
        self._call = call
        self._release: Callable[[], None] | None = release

    async def next(self, deadline: float) -> M:
        """No reader goes past the last one that it expects, so the end is an error."""
        address = self.connection.endpoint.address
        try:
            response: M = await _finish(self._call, self._call.read(), address, deadline)
            if not isinstance(response, Message):
                raise broken(address, "the stream ended early")
        except BaseException:
            self.close()
            raise
        return response

    def close(self) -> None:
        if self._release:
            self._call.cancel()
            self._release()
            self._release = None


class Connection:
    """A server that has welcomed us."""

    def __init__(
        self,
        endpoint: Endpoint,
        index: int,
        channel: grpc.aio.Channel,
        welcome: wire.Welcome,
        pipeline: Pipeline,
    ) -> None:
        self.endpoint, self.pipeline = endpoint, pipeline
        self.index = index
        """Its place in the client's list of endpoints."""
        self.dc, self.cluster_id = welcome.home, welcome.cluster_id
        self._neighbours = list(welcome.neighbours)
        self._channel = channel
        # Streams have channels of their own, so that they never hold up a call.
        self._streams: dict[grpc.aio.Channel, int] = {}
        self._calls: set[grpc.aio.Call] = set()
        """Those beside the pipeline."""
        self._call_ended = asyncio.Event()
        self._is_closed = False

    @classmethod
    async def open(cls, endpoint: Endpoint, index: int, clock: Clock, tasks: Tasks) -> Connection:
        channel = endpoint.open_channel()
        try:
            method: Any = channel.stream_stream(
                "/quorate.v1.Store/Pipeline", _serialize, wire.PipelineResponse.FromString
            )
            stream = method(metadata=endpoint.metadata)
            welcome = await cls._welcome(stream, endpoint)
            trace_id = trace_id_in(await stream.initial_metadata())
            pipeline = Pipeline(stream, endpoint.address, trace_id, clock)
            connection = cls(endpoint, index, channel, welcome, pipeline)
            tasks.spawn(connection._run())
        except BaseException:
            await channel.close(None)
            raise
        return connection

    @staticmethod
    async def _welcome(stream: Any, endpoint: Endpoint) -> wire.Welcome:
        try:
            first = await _finish(
                stream, stream.read(), endpoint.address, now() + endpoint.patience
            )
        except QuorateError as status:
            error = restated(status, unknown=False)
            if isinstance(error, DeniedError) or error.reason == "not_ready":
                raise error from None
            cause = str(error).removeprefix(str(broken(endpoint.address, "")))
            if error.reason == "timeout":
                cause = f"no answer in {endpoint.patience:g} s"
            elif not endpoint.has_tls and "refused" not in cause and "resol" not in cause:
                cause += "; if it uses TLS, give its CA certificate"
            raise endpoint.unreachable(cause) from None
        if not isinstance(first, wire.PipelineResponse) or not first.HasField("welcome"):
            raise endpoint.unreachable("it sent no welcome, so it may be stopping")
        return first.welcome

    async def _run(self) -> None:
        try:
            await self.pipeline.run()
            # A server that stops in good order finishes the other calls too.
            while self._calls:
                self._call_ended.clear()
                await self._call_ended.wait()
        finally:
            self._is_closed = True
            # Closing a channel does not end a stream that nobody is reading.
            for call in self._calls:
                call.cancel()
            for channel in [self._channel, *self._streams]:
                await channel.close(None)

    @property
    def neighbours(self) -> list[str]:
        """The addresses of its data centre's other servers, as it last named them."""
        last = self.pipeline.last_neighbours
        return self._neighbours if last is None else last

    def _check_open(self) -> None:
        if self._is_closed:
            raise broken(self.endpoint.address, "it closed before the request was sent")

    def _end_call(self, call: grpc.aio.Call) -> None:
        self._calls.discard(call)
        self._call_ended.set()

    async def unary(self, method: str, request: Message, answer: type[M], deadline: float) -> M:
        self._check_open()
        if now() >= deadline:
            raise silence(self.endpoint.address, unknown=False)
        path, timeout = f"/quorate.v1.{method}", server_timeout(deadline - now())
        start: Any = self._channel.unary_unary(path, _serialize, answer.FromString)
        call = start(request, metadata=self.endpoint.metadata, timeout=timeout)
        self._calls.add(call)
        try:
            response: M = await _finish(call, call, self.endpoint.address, deadline)
            return response
        finally:
            self._end_call(call)

    def stream(self, method: str, request: Message, answer: type[M]) -> Responses[M]:
        self._check_open()
        with_room = (own for own, count in self._streams.items() if count < _STREAMS_PER_CHANNEL)
        channel = next(with_room, None) or self.endpoint.open_channel()
        self._streams[channel] = self._streams.get(channel, 0) + 1
        start: Any = channel.unary_stream(f"/quorate.v1.{method}", _serialize, answer.FromString)
        call = start(request, metadata=self.endpoint.metadata)
        self._calls.add(call)

        def release() -> None:
            self._streams[channel] -= 1
            self._end_call(call)

        return Responses(self, call, release)
