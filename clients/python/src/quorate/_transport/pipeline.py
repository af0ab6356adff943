"""Many requests on one gRPC stream.

A request waits in a queue until the stream takes it. So when the stream ends, what is still in the
queue is known never to have left, and everything else has an unknown outcome.
"""

from __future__ import annotations

import asyncio
from collections import deque
from contextlib import suppress
from typing import Any

import grpc

from .. import _wire as wire
from .._errors import QuorateError, broken, failure, restated, silence, unexpected_answer
from .._limits import MIB
from .._time import now, server_timeout
from .batch import Batch, Call, Request, group_of
from .status import from_failure, from_status, traced

# A call that timed out sooner than this says nothing about the connection.
_SUSPICIOUS_SILENCE = 1.0

_IN_FLIGHT_BYTES = 32 * MIB
# What a call costs beyond its encoding, so that tiny ones are bounded too.
_CALL_OVERHEAD_BYTES = 4096

_ANSWERS = {wire.ReadRequest: "read", wire.WriteRequest: "write", wire.TransactRequest: "transact"}


class Clock:
    """The greatest stamp that the client has seen. Its writes are stamped above that, and so stay
    in order across servers."""

    greatest = 0

    def observe(self, stamp: int) -> None:
        if stamp > self.greatest:
            self.greatest = stamp


def _cost(batch: Batch) -> int:
    return batch.size + len(batch.calls) * _CALL_OVERHEAD_BYTES


class Pipeline:
    def __init__(
        self,
        stream: grpc.aio.StreamStreamCall[wire.PipelineRequest, wire.PipelineResponse],
        endpoint: str,
        trace_id: int | None,
        clock: Clock,
    ) -> None:
        self.is_open = True
        self.last_neighbours: list[str] | None = None
        """The addresses that came with the farewell."""
        self._stream, self._endpoint, self._clock = stream, endpoint, clock
        self._trace_id = trace_id
        self._loop = asyncio.get_running_loop()
        self._queue: deque[Batch] = deque()
        self._filling: dict[object, Batch] = {}
        """The last batch of each group in the queue."""
        self._sent: dict[int, Batch] = {}
        self._sent_cost = self._last_id = self._answers = 0
        self._may_send = asyncio.Event()

    def call(self, request: Request, deadline: float) -> asyncio.Future[Any]:
        if now() >= deadline:
            raise failure("timeout", "the timeout passed before the request could be sent")
        call = Call(request, deadline, self._loop.create_future())
        self._enqueue(call, group_of(request))
        return call.answer

    def retire(self) -> None:
        """Takes no more requests, and closes our side. Those that have left are still answered."""
        self.is_open = False
        self._filling.clear()
        while self._queue:
            self._queue.popleft().fail(self._never_left())
        self._may_send.set()

    async def run(self) -> None:
        """Sends the requests, and hands each answer to its caller, until the stream ends."""
        sender = asyncio.create_task(self._send())
        error = broken(self._endpoint, "the stream ended")
        try:
            while isinstance(response := await self._stream.read(), wire.PipelineResponse):
                self._deliver(response)
        except grpc.aio.AioRpcError as status:
            error = from_status(status, self._endpoint)
        finally:
            sender.cancel()
            self._stream.cancel()
            self.retire()
            # The stream's own status says nothing of what each request did.
            for batch in self._sent.values():
                batch.fail(self._traced(restated(error, unknown=True), batch))
            self._sent.clear()

    def _never_left(self) -> QuorateError:
        return broken(self._endpoint, "it closed before the request was sent")

    def _traced(self, error: QuorateError, batch: Batch) -> QuorateError:
        if self._trace_id is None or batch.id is None:
            return error
        return traced(error, self._trace_id + batch.id)

    def _enqueue(self, call: Call, group: object) -> None:
        if not self.is_open:
            return call.fail(self._never_left())
        batch = self._filling.get(group)
        if batch is None or not batch.admit(call):
            batch, began = Batch(call, group), now()
            batch.timer = self._loop.call_later(
                batch.deadline - began, self._expire, batch, began, self._answers
            )
            self._queue.append(batch)
            if group is not None:
                self._filling[group] = batch
            self._may_send.set()

    def _stop_filling(self, batch: Batch) -> None:
        if self._filling.get(batch.group) is batch:
            del self._filling[batch.group]

    def _expire(self, batch: Batch, began: float, answers_before: int) -> None:
        self._stop_filling(batch)
        batch.fail(self._traced(silence(self._endpoint, unknown=batch.id is not None), batch))
        if now() - began >= _SUSPICIOUS_SILENCE and self._answers == answers_before:
            self.retire()

    async def _send(self) -> None:
        # If the stream has ended, its reader learns why.
        with suppress(grpc.RpcError, asyncio.InvalidStateError):
            try:
                while self.is_open:
                    if not self._queue or self._sent_cost >= _IN_FLIGHT_BYTES:
                        self._may_send.clear()
                        await self._may_send.wait()
                    elif (message := self._take()) is not None:
                        await self._stream.write(message)
                await self._stream.done_writing()
            finally:
                self.retire()

    def _take(self) -> wire.PipelineRequest | None:
        batch = self._queue.popleft()
        self._stop_filling(batch)
        batch.drop_abandoned()
        if not batch.calls:
            batch.timer.cancel()
            return None
        message = batch.merged(self._clock.greatest)
        message.id = batch.id = self._last_id = self._last_id + 1
        message.timeout_ms = int(server_timeout(batch.deadline - now()) * 1000)
        self._sent[self._last_id] = batch
        self._sent_cost += _cost(batch)
        return message

    def _deliver(self, response: wire.PipelineResponse) -> None:
        kind = response.WhichOneof("response")
        if kind == "farewell":
            self.last_neighbours = list(response.farewell.neighbours)
            return self.retire()
        if kind in (None, "welcome") or response.id not in self._sent:
            return
        batch = self._sent.pop(response.id)
        batch.timer.cancel()
        self._answers += 1
        self._sent_cost -= _cost(batch)
        if self._queue:
            self._may_send.set()
        for call in self._share(batch, kind, response):
            self._enqueue(call, None)

    def _share(self, batch: Batch, kind: str | None, response: wire.PipelineResponse) -> list[Call]:
        """Returns the calls that have had no effect and no answer."""
        if kind != _ANSWERS[type(batch.calls[0].request.message)]:
            error = from_failure(response.failure) if kind == "failure" else unexpected_answer()
            return batch.share_error(self._traced(error, batch))
        if kind == "read":
            self._clock.observe(response.read.clock)
            return batch.share_rows(response.read)
        stamp = response.write.timestamp if kind == "write" else response.transact.timestamp
        self._clock.observe(stamp)
        for call in batch.calls:
            call.succeed(stamp if kind == "write" else response.transact)
        return []
