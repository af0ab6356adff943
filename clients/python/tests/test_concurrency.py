"""Calls that are in flight together share messages, and each must still get its own answer."""

import asyncio
import sys

import pytest
from cluster import PATIENCE, eventually
from quorate import AsyncClient, BadInputError, NotAppliedError, QuorateError


@pytest.fixture
def run(cluster):
    def run(scenario):
        async def main():
            async with AsyncClient(cluster.endpoints, timeout=PATIENCE) as db:
                return await scenario(db)

        return asyncio.run(main())

    return run


def together(calls):
    return asyncio.gather(*calls, return_exceptions=True)


@pytest.mark.parametrize("guarantee", ["tunable", "linearizable", "serializable"])
def test_each_call_gets_its_own_answer(run, create, guarantee):
    left, right = create(guarantee), create(guarantee)
    places = [(name, id) for id in range(200) for name in (left, right)]

    async def scenario(db):
        stamps = await together(
            db.put(name, {"id": id, "n": id, "note": name}) for name, id in places if id % 3
        )
        return stamps, await together(db.get(name, id) for name, id in places * 2)

    stamps, rows = run(scenario)
    assert rows == [
        {"id": id, "n": id, "note": name} if id % 3 else None for name, id in places * 2
    ]
    assert [row.timestamp for row in rows if row] == stamps * 2
    # Only writes that carry no request id are merged.
    assert (len(set(stamps)) < len(stamps) / 10) == (guarantee != "serializable")


def test_a_refused_write_does_not_fail_its_neighbours(run, create, db):
    rows = create(key={"id": "string"})
    keys = ["a", "b", "x" * 5000, "c"]
    answers = run(lambda db: together(db.put(rows, {"id": key}) for key in keys))
    assert [type(answer) for answer in answers] == [int, int, BadInputError, int]
    assert [row["id"] for row in db.scan(rows)] == ["a", "b", "c"]


def test_each_write_keeps_its_policy_and_its_expiry(cluster, run, create, db):
    rows = create()
    cluster.kill("asia")

    def is_refused():
        # Until the server has noticed, such a write is sent, and has an unknown outcome.
        with pytest.raises(QuorateError) as failure:
            db.put(rows, {"id": 0}, policy="all")
        return failure.type is NotAppliedError

    eventually(is_refused)

    async def scenario(db):
        return await together(
            [
                db.put(rows, {"id": 1}, ttl=3600),
                db.put(rows, {"id": 2}, policy="all"),
                db.put(rows, {"id": 3}, policy="quorum"),
            ]
        )

    assert [type(answer) for answer in run(scenario)] == [int, NotAppliedError, int]
    assert [row and bool(row.expires_at) for row in db.get_many(rows, [1, 2, 3])] == [
        True,
        None,
        False,
    ]


def test_gets_that_pass_a_page_together_all_find_their_rows(run, create, db):
    rows = create()
    db.put_many(rows, [{"id": id, "note": "x" * 500_000} for id in range(12)])
    found = run(lambda db: together(db.get(rows, id) for id in range(12)))
    assert [row and row["id"] for row in found] == list(range(12))


def test_a_cancelled_call_leaves_the_others_alone(run, create):
    rows = create()

    async def scenario(db):
        await db.get(rows, 0)
        puts = [asyncio.create_task(db.put(rows, {"id": id})) for id in range(4)]
        # They are queued, and have not left.
        await asyncio.sleep(0)
        puts[1].cancel()
        await together(puts)
        return [row["id"] async for row in db.scan(rows)]

    assert run(scenario) == [0, 2, 3]


def test_more_calls_than_the_client_sends_at_once_wait_their_turn(run, create):
    rows = create()

    async def scenario(db):
        await asyncio.gather(*(db.put(rows, {"id": id}) for id in range(10_000)))
        return await db.count(rows)

    assert run(scenario) == 10_000


@pytest.mark.skipif(sys.version_info < (3, 12), reason="it has no eager tasks")
def test_a_loop_may_start_its_tasks_eagerly(run, create):
    rows = create()

    async def scenario(db):
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        await asyncio.gather(*(db.put(rows, {"id": id}) for id in range(3)))
        async with db.lock(rows), db.watch(rows, initial=True) as events:
            await anext(events)
            return [row["id"] async for row in db.scan(rows)]

    assert run(scenario) == [0, 1, 2]


@pytest.mark.parametrize("guarantee", ["tunable", "linearizable"])
def test_writes_of_one_key_get_their_own_stamps_and_the_greatest_stays(run, create, db, guarantee):
    rows = create(guarantee)
    stamps = run(lambda db: together(db.put(rows, {"id": 1, "n": n}) for n in range(8)))
    assert len(set(stamps)) == 8
    assert db.get(rows, 1)["n"] == stamps.index(max(stamps))


def test_threads_share_a_client(db, create, background):
    counters = create("serializable")

    def count():
        return [db.update(counters, 1, add={"n": 1})["n"] for _ in range(25)]

    threads = [background(count) for _ in range(8)]
    assert sorted(n for thread in threads for n in thread.result()) == list(range(1, 201))
