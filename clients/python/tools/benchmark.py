"""Compares AsyncClient with plain unary grpc.aio calls, with 256 calls in flight.

The two take turns, so that both meet the same machine. It needs a cluster without TLS, such as
`quorate dev`, in which it creates and drops a relation.
"""

import argparse
import asyncio
import itertools
import statistics
import time
import uuid
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from quorate import AsyncClient
from quorate import _wire as wire

IN_FLIGHT = 256
KEYS = [f"key-{number:05}" for number in range(10_000)]
VALUE = "v" * 100

Call = Callable[[str], Awaitable[object]]


def unary_calls(channel: grpc.aio.Channel, relation: str) -> dict[str, Call]:
    """What a generated stub does, with no retries and no dicts."""

    def method(name: str, request: Any, response: Any) -> Any:
        path = f"/quorate.v1.Store/{name}"
        return channel.unary_unary(path, request.SerializeToString, response.FromString)

    read = method("Read", wire.ReadRequest, wire.ReadResponse)
    write = method("Write", wire.WriteRequest, wire.WriteResponse)

    def get(key: str) -> Any:
        keys = [wire.Key(columns=[wire.Value(string_value=key)])]
        return read(wire.ReadRequest(relation=relation, keys=keys))

    def put(key: str) -> Any:
        row = wire.Mutation(
            key=[wire.Value(string_value=key)], value=[wire.Value(string_value=VALUE)]
        )
        return write(wire.WriteRequest(relation=relation, mutations=[row]))

    return {"get": get, "put": put}


async def rate(call: Call, seconds: float) -> float:
    keys, began = itertools.cycle(KEYS), time.monotonic()

    async def caller() -> int:
        calls = 0
        while time.monotonic() < began + seconds:
            await call(next(keys))
            calls += 1
        return calls

    calls = await asyncio.gather(*(caller() for _ in range(IN_FLIGHT)))
    return sum(calls) / (time.monotonic() - began)


async def compare(name: str, ours: Call, plain: Call, rounds: int, seconds: float) -> None:
    pairs = [(await rate(ours, seconds), await rate(plain, seconds)) for _ in range(rounds)]
    client, unary = (statistics.median(rates) for rates in zip(*pairs, strict=True))
    ratios = [client / unary for client, unary in pairs]
    print(
        f"{name}: AsyncClient {client:,.0f}/s, unary {unary:,.0f}/s, "
        f"ratio {statistics.median(ratios):.1f} (from {min(ratios):.1f} to {max(ratios):.1f})"
    )


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("endpoint", nargs="?", default="127.0.0.1:7401")
    parser.add_argument("--guarantee", default="tunable")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1, help="of each turn")
    options = parser.parse_args()
    relation = f"benchmark_{uuid.uuid4().hex[:8]}"
    async with (
        AsyncClient(options.endpoint) as db,
        grpc.aio.insecure_channel(options.endpoint) as channel,
    ):
        await db.create_relation(
            relation, key={"key": "string"}, value={"value": "string"}, guarantee=options.guarantee
        )
        try:
            await db.put_many(relation, ({"key": key, "value": VALUE} for key in KEYS))
            ours: dict[str, Call] = {
                "get": lambda key: db.get(relation, key),
                "put": lambda key: db.put(relation, {"key": key, "value": VALUE}),
            }
            for name, plain in unary_calls(channel, relation).items():
                await compare(name, ours[name], plain, options.rounds, options.seconds)
        finally:
            await db.drop_relation(relation)


if __name__ == "__main__":
    asyncio.run(main())
