"""gRPC's threads do not survive a fork. A child of a process that was using it would hang, so it
gets an error instead."""

from __future__ import annotations

import gc
import os
import weakref

import grpc

from ._errors import bad_input

_channels: weakref.WeakSet[grpc.aio.Channel] = weakref.WeakSet()
_is_broken = False


def track(channel: grpc.aio.Channel) -> grpc.aio.Channel:
    _channels.add(channel)
    return channel


def check(owner: int | None = None) -> None:
    """`owner` is the process that started a client's thread, which no child has."""
    if _is_broken or (owner is not None and owner != os.getpid()):
        raise bad_input(
            "this process was forked while a client was open, and gRPC does not survive that; "
            "close clients before a fork, or start processes with multiprocessing's 'spawn'"
        )


def _before() -> None:
    # gRPC stops its threads with its last channel, and a closed one may linger in a cycle.
    if _channels:
        gc.collect()


def _in_child() -> None:
    global _is_broken
    _is_broken = _is_broken or bool(_channels)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)
