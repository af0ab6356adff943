"""Deadlines and waits. A deadline is a reading of `now`."""

from __future__ import annotations

import asyncio
import math
import random
from time import monotonic as now
from typing import Any

__all__ = ["backoff", "completes", "now", "server_timeout", "sleep_until"]

_FIRST_BACKOFF = 0.01
_LONGEST_BACKOFF = 0.32


def backoff(failures: int) -> float:
    """The wait after so many failures in a row, with jitter so that clients spread out."""
    doubled = _FIRST_BACKOFF * (1 << min(max(failures - 1, 0), 10))
    # Not the module's generator, which the program may have seeded for its own ends.
    return min(doubled, _LONGEST_BACKOFF) * random.SystemRandom().uniform(0.5, 1)


def server_timeout(left: float) -> float:
    """The server gets less time than the caller, so that its answer, which says more, is first."""
    return max(left - min(left / 10, 0.5), 0.001)


async def sleep_until(time: float) -> None:
    await asyncio.sleep(time - now())


async def completes(future: asyncio.Future[Any], deadline: float) -> bool:
    """Whether it is done by the deadline. Neither that nor a cancellation disturbs it."""
    if not future.done():
        await asyncio.wait([future], timeout=None if deadline == math.inf else deadline - now())
    return future.done()
