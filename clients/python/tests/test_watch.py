import asyncio
import time

import pytest
from cluster import PATIENCE, eventually
from quorate import (
    AsyncClient,
    BadInputError,
    Bookmark,
    DeleteEvent,
    GapError,
    NotAppliedError,
    PutEvent,
)


def changes(watch, count):
    found, deadline = [], time.monotonic() + PATIENCE
    while len(found) < count:
        assert time.monotonic() < deadline, found
        if not isinstance(event := next(watch), Bookmark):
            found.append(event)
    return found


def put(id, n=None):
    return PutEvent({"id": id, "n": n, "note": None})


@pytest.mark.parametrize("guarantee", ["tunable", "linearizable", "serializable"])
def test_the_initial_rows_come_before_a_bookmark_and_then_each_change(db, create, guarantee):
    rows = create(guarantee)
    db.put_many(rows, [{"id": 1}, {"id": 100}])
    with db.watch(rows, where="id < ?", params=[100], initial=True) as watch:
        assert next(watch) == put(1)
        assert isinstance(next(watch), Bookmark)
        db.put(rows, {"id": 101})
        stamp = db.delete(rows, 1)
        while (event := changes(watch, 1)[0]) == put(1):
            assert guarantee != "serializable"
        assert event == DeleteEvent({"id": 1}) and event.row.timestamp == stamp
    assert list(watch) == []


def test_a_cursor_goes_on_at_another_server_and_a_bad_one_is_a_gap(db, other, create):
    rows = create("serializable")
    with db.watch(rows) as watch:
        cursor = next(watch).cursor
    db.put(rows, {"id": 1})
    assert changes(other.watch(rows, cursor=cursor), 1) == [put(1)]
    for watch in (db.watch(create("serializable"), cursor=cursor), db.watch(rows, cursor="junk")):
        with pytest.raises(GapError):
            next(watch)
        assert list(watch) == []


def test_a_watch_misses_nothing_when_its_server_is_killed(cluster, connect, other, create, proxy):
    db = connect([proxy.address, cluster.addresses["us"]])
    ordered, tunable = create("serializable"), create()
    watches = {rows: db.watch(rows) for rows in (ordered, tunable)}
    for rows, watch in watches.items():
        next(watch)
        other.put(rows, {"id": 0})
        assert changes(watch, 1) == [put(0)]
    # So these changes can only come from the next server.
    proxy.lose_answers()
    for rows in watches:
        for id in range(1, 6):
            other.put(rows, {"id": id})
    cluster.kill("eu")
    assert changes(watches[ordered], 5) == [put(id) for id in range(1, 6)]
    seen = {0}
    while len(seen) < 6:
        seen.add(changes(watches[tunable], 1)[0].row["id"])
    assert db.home == "us"


LARGE_ROWS = [{"id": id, "note": "x" * 100_000} for id in range(60)]


def test_a_transaction_that_is_cut_short_comes_once_and_whole(
    connect, other, create, proxy, background
):
    rows = create("serializable")
    watch = connect(proxy.address).watch(rows)
    next(watch)
    reader = background(changes, watch, 61)
    proxy.lose_answers_after(4_500_000)
    other.put_many(rows, LARGE_ROWS)
    eventually(lambda: proxy.is_losing)
    other.put(rows, {"id": 60})
    proxy.cut()
    assert sorted(event.row["id"] for event in reader.result()) == list(range(61))


def test_initial_rows_that_are_cut_short_are_an_error(connect, other, create, proxy):
    rows = create()
    other.put_many(rows, LARGE_ROWS)
    proxy.lose_answers_after(4_500_000)
    watch = connect(proxy.address).watch(rows, initial=True)
    next(watch)
    proxy.cut()
    with pytest.raises(NotAppliedError, match="initial rows are not whole"):
        changes(watch, 60)


def test_a_watch_gives_up_after_its_patience(connect, create, proxy):
    watch = connect(proxy.address).watch(create(), patience=0.2)
    next(watch)
    proxy.close()
    with pytest.raises(NotAppliedError):
        changes(watch, 1)


def test_a_watch_follows_an_alteration_and_ends_with_a_drop(db, other, create):
    rows = create("serializable")
    watch = db.watch(rows)
    next(watch)
    other.alter_relation(rows, drop=["n"], add={"n": "json"}, new_name=f"{rows}_renamed")
    other.put(f"{rows}_renamed", {"id": 1, "n": [1]})
    assert changes(watch, 1) == [put(1, [1])]
    other.drop_relation(f"{rows}_renamed")
    with pytest.raises(BadInputError):
        changes(watch, 1)


def test_closing_a_watch_ends_another_threads_wait(db, create, background):
    watch = db.watch(create())
    next(watch)
    reader = background(list, watch)
    watch.close()
    assert all(isinstance(event, Bookmark) for event in reader.result(PATIENCE))


def test_a_cancelled_wait_loses_no_event_and_many_watches_hold_up_no_call(cluster, create):
    rows = create("serializable")

    async def next_change(watch):
        async for event in watch:
            if not isinstance(event, Bookmark):
                return event

    async def scenario():
        async with AsyncClient(cluster.endpoints, timeout=PATIENCE) as db:
            watches = [db.watch(rows) for _ in range(260)]
            await asyncio.gather(*map(anext, watches))
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(next_change(watches[0]), 0.05)
            await db.put(rows, {"id": 1})
            return await asyncio.gather(*map(next_change, watches))

    assert asyncio.run(scenario()) == [put(1)] * 260
