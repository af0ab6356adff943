import asyncio
import subprocess
from concurrent.futures import Future
from uuid import uuid4

import pytest
from cluster import PATIENCE, eventually
from quorate import AsyncClient, BadInputError, Condition, Operation


@pytest.fixture
def name():
    return uuid4().hex


def test_holders_take_turns_with_growing_tokens(cluster, name):
    tokens, holders = [], []

    async def hold(db):
        # With this TTL, a waiter that missed a release would outlast the test's patience.
        async with db.lock(name, ttl=600) as lock:
            holders.append(lock)
            await asyncio.sleep(0.01)
            assert holders == [lock] and lock.held
            tokens.append(holders.pop().token)

    async def scenario():
        async with AsyncClient(cluster.endpoints, timeout=PATIENCE) as db:
            await asyncio.wait_for(asyncio.gather(*(hold(db) for _ in range(8))), PATIENCE)

    asyncio.run(scenario())
    assert tokens == sorted(set(tokens)) and len(tokens) == 8


def test_a_lock_is_renewed_past_its_ttl(db, other, name):
    with db.lock(name, ttl=2) as lock:
        assert not other.lock(name).acquire(wait=2.3)
        assert lock.held and not lock.wait_lost(0)
    assert not lock.held
    assert other.lock(name).acquire(wait=0)


def test_a_holder_that_is_cut_off_learns_of_it_and_is_fenced(db, connect, create, proxy, name):
    rows, late = create("serializable"), connect(proxy.address).lock(name, ttl=1)
    late.acquire()
    proxy.close()
    with db.lock(name) as lock:
        assert not late.held and late.wait_lost(0)
        assert lock.token > late.token
        for holder, is_let in ((late, False), (lock, True)):
            step = Operation.put(rows, {"id": holder.token})
            assert db.transact(when=[holder.condition()], then=[step]).succeeded == is_let
        assert [row["id"] for row in db.scan(rows)] == [lock.token]


def test_a_former_holder_does_not_release_or_renew_the_next_ones_lock(db, other, name):
    former, present = db.lock(name, ttl=2), other.lock(name, ttl=600)
    former.acquire()
    other.delete("quorate_locks", name)
    present.acquire()
    assert former.wait_lost(PATIENCE)
    assert not former.release()
    assert present.release()


def test_kvctl_and_python_exclude_each_other(cluster, db, name):
    command = cluster.kvctl_command("lock", name, "--", "sh", "-c", "echo $QUORATE_LOCK_TOKEN; cat")
    lock = db.lock(name)
    lock.acquire()
    first = lock.token
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as kvctl:
        try:
            assert not lock.wait_lost(0.3) and lock.release()
            theirs = int(kvctl.stdout.readline())
            assert theirs > first and db.transact(when=[Condition.locked(name, theirs)])
            assert not lock.acquire(wait=0)
            kvctl.stdin.close()
            assert lock.acquire(wait=PATIENCE) and lock.token > theirs
            eventually(lambda: kvctl.poll() == 0)
        finally:
            kvctl.kill()


def test_misuse_is_refused(db, name):
    with pytest.raises(BadInputError, match="TTL"):
        db.lock(name, ttl=0.01)
    with pytest.raises(BadInputError, match="not acquired"):
        db.lock(name).condition()
    with db.lock(name) as lock, pytest.raises(BadInputError, match="already"):
        lock.acquire()


def test_a_waiter_that_is_cancelled_as_it_is_granted_keeps_no_lock(cluster, name, monkeypatch):
    async def cancelled(_):
        """Ending the waiter's watch is the last wait of `acquire`."""
        monkeypatch.undo()
        raise asyncio.CancelledError

    async def scenario():
        async with AsyncClient(cluster.endpoints, timeout=PATIENCE) as db:
            lock = db.lock(name, ttl=600)
            monkeypatch.setattr("quorate._lock._Waiter.close", cancelled)
            with pytest.raises(asyncio.CancelledError):
                await lock.acquire()
            assert not lock.held
            assert await lock.acquire(wait=PATIENCE)

    asyncio.run(scenario())


def test_an_interrupt_just_after_the_grant_keeps_no_lock(db, other, name, monkeypatch):
    lock, result = db.lock(name, ttl=600), Future.result

    def interrupted(future):
        result(future)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Future, "result", interrupted)
        lock.acquire()
    assert other.lock(name).acquire(wait=PATIENCE) and not lock.held
