"""Choosing a server among the endpoints.

The first to answer makes its data centre the client's home, and names that one's other servers.
When a server fails, those come before any of another data centre.
"""

from __future__ import annotations

import asyncio
import random
from collections.abc import Callable
from contextlib import suppress

from .._errors import DeniedError, QuorateError, bad_input, closed, failure, restated
from .._tasks import Tasks, result_of
from .._time import backoff, now, sleep_until
from .connection import Connection
from .endpoint import Endpoint, Settings
from .pipeline import Clock

# The head start of each endpoint over the next.
_LONGEST_HEAD_START = 0.5
# The same, among those that may be in the home, which is near.
_NEAR_HEAD_START = 0.01

_shuffle = random.SystemRandom().shuffle


class _Slot:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.dc: str | None = None
        """The data centre that it last led to."""
        self._dial: asyncio.Task[Connection] | None = None
        self._began, self._failures = 0.0, 0

    def dial(self, index: int, clock: Clock, tasks: Tasks) -> asyncio.Task[Connection]:
        """All callers share one task, so that it outlives those with short deadlines."""
        last, began = self._dial, now()
        if last is not None and not last.done():
            return last
        if last is None or last.cancelled():
            self._failures = 0
        elif last.exception():
            self._failures += 1
            began = max(began, self._began + backoff(self._failures))
        elif last.result().pipeline.is_open:
            return last
        else:
            self._failures = 0

        async def connect() -> Connection:
            await sleep_until(began)
            return await Connection.open(self.endpoint, index, clock, tasks)

        self._began, self._dial = began, tasks.spawn(connect())
        return self._dial


class Servers:
    def __init__(self, addresses: list[str], settings: Settings, tasks: Tasks) -> None:
        if not addresses:
            raise bad_input("no endpoint was given; name one as HOST:PORT")
        self.clock = Clock()
        self.first_home: str | None = None
        self.has_neighbours = False
        """Whether the first home has several servers."""
        self._settings, self._tasks = settings, tasks
        # Those that were given, and then the further servers of the first home.
        self._slots = [_Slot(Endpoint(address, settings)) for address in addresses]
        self._given = len(addresses)
        self._current: Connection | None = None
        self._preferred = 0
        """Where the next search begins."""
        self._cluster_id = ""

    def __len__(self) -> int:
        return len(self._slots)

    def connected(self) -> Connection | None:
        current = self._current
        return current if current is not None and current.pipeline.is_open else None

    def adopt(self, connection: Connection) -> None:
        # When this one fails, it is the last to be tried again.
        self._preferred, self._current = connection.index + 1, connection

    def forget(self) -> None:
        """Lets go of gRPC's objects, since it stops its threads only once all are gone."""
        self._current = None
        self._slots = [_Slot(slot.endpoint) for slot in self._slots]

    async def connect(self, deadline: float) -> Connection:
        """The server in use, or else another of the home, or else the first endpoint to answer."""
        if connection := self.connected():
            return connection
        if self._current:
            self._learn_neighbours(self._current)
        start, given = self._preferred, self._given
        found = await self._in_home(start - 1, deadline, as_last=True)
        if found is None:
            order = [(start + step) % given for step in range(given)]
            order += range(given, len(self))
            found = await self._race(order, _LONGEST_HEAD_START, deadline, lambda _: True)
        # Callers that searched at the same time must agree.
        self.first_home = self.first_home or found.dc
        self._learn_neighbours(found)
        if connection := self.connected():
            return connection
        self.adopt(found)
        return found

    async def other_than(self, index: int, deadline: float, *, near: bool) -> Connection:
        """Some other server, if one answers soon: in the home if `near` and if it can be, and
        otherwise outside it. The server in use stays as it is."""
        if near and (found := await self._in_home(index, deadline, as_last=False)):
            return found
        order = [other for other in range(self._given) if other != index]
        # Any of them may share the home's side of a partition.
        _shuffle(order)
        return await self._race(
            order,
            _LONGEST_HEAD_START,
            min(deadline, now() + 2 * _LONGEST_HEAD_START),
            lambda found: near or not self.has_neighbours or found.dc != self.first_home,
        )

    def _learn_neighbours(self, connection: Connection) -> None:
        if connection.dc != self.first_home:
            return
        for address in connection.neighbours:
            self.has_neighbours = True
            if all(slot.endpoint.address != address for slot in self._slots):
                with suppress(QuorateError):
                    self._slots.append(_Slot(Endpoint(address, self._settings)))

    async def _in_home(self, index: int, deadline: float, *, as_last: bool) -> Connection | None:
        """A server of the first home, if one answers soon. That at `index` is only `as_last`."""
        home = self.first_home
        if not self.has_neighbours:
            return None
        order = [
            at for at, slot in enumerate(self._slots) if at != index and slot.dc in (None, home)
        ]
        # So the clients of a server that has failed spread out.
        _shuffle(order)
        if as_last and index >= 0:
            order.append(index)
        until = now() + min(_LONGEST_HEAD_START, (deadline - now()) / 3)
        try:
            return await self._race(order, _NEAR_HEAD_START, until, lambda found: found.dc == home)
        except QuorateError:
            return None

    async def _race(
        self,
        order: list[int],
        head_start: float,
        deadline: float,
        will_do: Callable[[Connection], bool],
    ) -> Connection:
        """Tries each endpoint once those before it have failed, or have had their head start."""
        head_start = min(head_start, (deadline - now()) / (2 * max(len(order), 1)))
        untried = order[::-1]
        dials: dict[asyncio.Task[Connection], int] = {}
        errors: dict[int, QuorateError] = {}
        while untried or dials:
            if untried:
                index = untried.pop()
                dials[self._slots[index].dial(index, self.clock, self._tasks)] = index
            wait = head_start if untried else deadline - now()
            done, _ = await asyncio.wait(dials, timeout=wait, return_when=asyncio.FIRST_COMPLETED)
            if not done and not untried:
                break
            for dial in [dial for dial in dials if dial in done]:
                index = dials.pop(dial)
                try:
                    if will_do(found := self._vet(result_of(dial))):
                        return found
                except QuorateError as error:
                    errors[index] = error
        raise self._nobody_answered(order, errors)

    def _vet(self, connection: Connection) -> Connection:
        theirs = connection.cluster_id
        ours = self._cluster_id = self._cluster_id or theirs
        if ours == theirs:
            self._slots[connection.index].dc = connection.dc
            return connection
        connection.pipeline.retire()
        raise connection.endpoint.unreachable(
            f"it belongs to the cluster {theirs}, and this client to {ours}"
            if theirs
            else f"it has not joined this client's cluster {ours}"
        )

    def _nobody_answered(self, order: list[int], errors: dict[int, QuorateError]) -> QuorateError:
        if self._tasks.is_closed:
            return closed()
        # An endpoint that answered with a refusal says more than those that did not answer.
        if refusals := [error for error in errors.values() if error.reason != "unreachable"]:
            return restated(min(refusals, key=lambda error: not isinstance(error, DeniedError)))
        silent = "no answer within the timeout"
        causes = [errors.get(at) or self._slots[at].endpoint.unreachable(silent) for at in order]
        listing = "".join(f"\n  {cause}" for cause in causes)
        return failure("unreachable", f"no endpoint can be reached{listing}")
