"""The request arrives and runs, and then the connection breaks before its answer is back."""

import asyncio
import pickle

import pytest
from cluster import PATIENCE, eventually
from quorate import AsyncClient, Condition, NotAppliedError, Operation, UnknownOutcomeError


@pytest.fixture
def db(cluster, proxy, connect):
    return connect([proxy.address, cluster.addresses["us"]])


@pytest.fixture
def unanswered(proxy, other, background):
    """Starts a call that writes the row 1, and returns its future once it has done so."""

    def unanswered(db, rows, call):
        db.get(rows, 1)
        assert db.home == "eu"
        proxy.lose_answers()
        future = background(call)
        eventually(lambda: other.get(rows, 1))
        assert not future.done()
        return future

    return unanswered


def test_an_update_is_applied_once(db, create, proxy, unanswered):
    rows = create("serializable")
    call = unanswered(db, rows, lambda: db.update(rows, 1, add={"n": 1}))
    proxy.cut()
    assert call.result()["n"] == db.get(rows, 1)["n"] == 1


def test_a_transaction_gets_its_first_answer(db, create, proxy, unanswered):
    rows = create("serializable")
    steps = [Operation.put(rows, {"id": 1}), Operation.update(rows, 2, add={"n": 1})]
    call = unanswered(db, rows, lambda: db.transact(when=[Condition.absent(rows, 1)], then=steps))
    proxy.cut()
    assert call.result().succeeded
    assert db.get(rows, 2)["n"] == 1


def test_a_serializable_put_does_not_undo_a_later_write(db, other, create, proxy, unanswered):
    rows = create("serializable")
    call = unanswered(db, rows, lambda: db.put(rows, {"id": 1, "note": "first"}))
    later = other.put(rows, {"id": 1, "note": "later"})
    other.alter_relation(rows, add={"more": "int"})
    proxy.cut()
    assert call.result() < later
    assert db.get(rows, 1)["note"] == "later"


@pytest.mark.parametrize("guarantee", ["tunable", "linearizable"])
def test_any_other_write_is_unknown_and_not_sent_again(
    db, other, create, proxy, unanswered, guarantee
):
    rows = create(guarantee)
    call = unanswered(db, rows, lambda: db.put(rows, {"id": 1, "note": "first"}))
    other.put(rows, {"id": 1, "note": "later"})
    proxy.cut()
    error = pickle.loads(pickle.dumps(call.exception()))
    assert isinstance(error, UnknownOutcomeError)
    assert (error.reason, error.request_id, len(error.trace_id)) == ("unreachable", None, 16)
    assert db.get(rows, 1)["note"] == "later"


def test_all_the_writes_of_one_message_are_unknown(cluster, other, create, proxy):
    rows = create()

    async def scenario():
        async with AsyncClient([proxy.address, cluster.addresses["us"]], timeout=PATIENCE) as db:
            await db.get(rows, 1)
            proxy.lose_answers()
            puts = [asyncio.create_task(db.put(rows, {"id": id})) for id in range(10)]
            await asyncio.to_thread(eventually, lambda: other.count(rows) == 10)
            proxy.cut()
            return await asyncio.gather(*puts, return_exceptions=True)

    assert [type(answer) for answer in asyncio.run(scenario())] == [UnknownOutcomeError] * 10


def test_an_outcome_stays_unknown_when_the_retries_reach_nobody(
    connect, other, create, proxy, unanswered
):
    rows, db = create("serializable"), connect(proxy.address)
    call = unanswered(db, rows, lambda: db.update(rows, 1, add={"n": 1}))
    proxy.close()
    error = call.exception()
    assert isinstance(error, UnknownOutcomeError)
    assert other.update(rows, 1, add={"n": 1}, request_id=error.request_id)["n"] == 1
    with pytest.raises(NotAppliedError):
        db.update(rows, 1, add={"n": 1})


def test_a_timeout_is_unknown_for_a_write_and_not_for_a_read(db, create, proxy):
    rows = create()
    db.get(rows, 1)
    proxy.lose_answers()
    with pytest.raises(UnknownOutcomeError) as write:
        db.put(rows, {"id": 1}, timeout=0.3)
    with pytest.raises(NotAppliedError) as read:
        db.get(rows, 1, timeout=0.3)
    assert write.value.reason == read.value.reason == "timeout"


def test_closing_the_client_leaves_a_sent_write_unknown(db, create, unanswered):
    rows = create("serializable")
    call = unanswered(db, rows, lambda: db.update(rows, 1, add={"n": 1}))
    db.close()
    assert isinstance(call.exception(), UnknownOutcomeError)


@pytest.fixture
def interrupted_scan(db, create, proxy):
    """The ids from a scan whose connection breaks after its first page."""

    def scan(guarantee):
        rows = create(guarantee)
        db.put_many(rows, [{"id": id, "note": "x" * 1000} for id in range(4000)])
        proxy.lose_answers_after(2_500_000)
        for row in db.scan(rows, limit=3500):
            if row["id"] == 0:
                proxy.cut()
            yield row["id"]

    return scan


def test_a_scan_goes_on_elsewhere_with_every_row_once(db, interrupted_scan):
    assert list(interrupted_scan("tunable")) == list(range(3500))
    assert db.home == "us"


def test_a_scan_of_a_snapshot_fails_instead(interrupted_scan):
    with pytest.raises(NotAppliedError, match="snapshot is lost"):
        list(interrupted_scan("serializable"))
