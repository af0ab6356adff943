"""Whole programs: how they start, fork and end."""

import asyncio
import inspect
import re
import subprocess
import sys

import pytest
import quorate
from cluster import PATIENCE, ROOT
from quorate import AsyncClient, BadInputError, Client


def run(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("name", ["Client", "Lock"])
def test_the_blocking_classes_have_the_same_calls(name):
    def calls(kind):
        members = {key: own for key, own in vars(kind).items() if not key.startswith("_")}
        return {
            key: callable(own) and inspect.signature(own).parameters for key, own in members.items()
        }

    assert calls(getattr(quorate, name)) == calls(getattr(quorate, f"Async{name}"))
    assert inspect.signature(Client) == inspect.signature(AsyncClient)


def test_a_closed_client_refuses_calls(db, create):
    rows = create()
    watch = db.watch(rows)
    next(watch)
    db.close()
    for call in (lambda: db.get(rows, 1), lambda: list(db.scan(rows)), lambda: list(watch)):
        with pytest.raises(BadInputError, match="closed"):
            call()
    watch.close()


def test_an_async_client_stays_in_its_loop(cluster):
    db = AsyncClient(cluster.endpoints)
    asyncio.run(db.relations())
    with pytest.raises(BadInputError, match="event loop"):
        asyncio.run(db.relations())


BLOCKING = """
db = quorate.Client(sys.argv[1])
watch = db.watch(sys.argv[2])
next(watch)
db.lock(sys.argv[2]).acquire()
"""
ASYNC = """
async def main():
    await anext(quorate.AsyncClient(sys.argv[1]).watch(sys.argv[2]))
asyncio.run(main())
"""
DAEMON = """
import threading
watch = quorate.Client(sys.argv[1]).watch(sys.argv[2])
next(watch)
thread = threading.Thread(target=list, args=[watch], daemon=True)
thread.start()
"""


@pytest.mark.parametrize("program", [BLOCKING, ASYNC, DAEMON], ids=["blocking", "async", "daemon"])
def test_a_program_that_closes_nothing_ends_quietly(cluster, create, program):
    # It runs after the clients have been closed, and gives a thread the time to complain.
    start = "import atexit\natexit.register(lambda: 'thread' in globals() and thread.join())\n"
    done = run(f"{start}import asyncio, sys, quorate{program}", cluster.endpoints[0], create())
    assert done.stderr == ""


COLLECTED = """
import gc, sys, quorate
db, name = quorate.Client(sys.argv[1], timeout=30), sys.argv[2]
def events():
    with db.lock(name, ttl=600), db.watch(name) as watch:
        try:
            yield from watch
        finally:
            try:
                db.get(name, 1)
            except quorate.BadInputError as error:
                print(error)
gc.disable()
cycle = [events()]
cycle.append(cycle)
next(cycle[0])
del cycle
db._thread._loop.call_soon_threadsafe(gc.collect)
assert db.lock(name).acquire(wait=30)
"""


def test_a_generator_that_is_collected_in_the_clients_thread_frees_its_lock(cluster, create):
    done = run(COLLECTED, cluster.endpoints[0], create())
    assert "own thread" in done.stdout and done.stderr == ""


FORKING = """
import os, sys, quorate
def in_child():
    if os.fork():
        return os.wait()
    try:
        with quorate.Client(sys.argv[1]) as own:
            own.relations()
        print("works", flush=True)
    except quorate.QuorateError as error:
        print(error, flush=True)
    os._exit(0)
with quorate.Client(sys.argv[1]) as db:
    db.relations()
    if sys.argv[2] == "closed":
        db.close()
    in_child()
"""


def test_a_child_that_is_forked_after_a_close_works(cluster):
    assert run(FORKING, cluster.endpoints[0], "closed").stdout == "works\n"


def test_a_child_that_is_forked_before_a_close_is_told_why_not(cluster, monkeypatch):
    # Otherwise gRPC restarts its threads in the child, and they sometimes abort it first.
    monkeypatch.setenv("GRPC_ENABLE_FORK_SUPPORT", "0")
    assert "forked while a client was open" in run(FORKING, cluster.endpoints[0], "open").stdout


UNUSED = """
import os, sys, quorate
db = quorate.Client(sys.argv[1])
if not os.fork():
    try:
        db.relations()
    except quorate.QuorateError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


def test_a_child_is_told_why_it_cannot_use_its_parents_unused_client(cluster):
    assert "forked while a client was open" in run(UNUSED, cluster.endpoints[0]).stdout


def test_the_manuals_examples_run(cluster):
    manual = (ROOT / "docs" / "python.md").read_text()
    examples = re.findall(r"^```python\n(.*?)^```", manual, re.MULTILINE | re.DOTALL)
    # The one with TLS needs a cluster of another kind.
    program = "\n".join(example for example in examples if "ca_certificate" not in example)
    for port, endpoint in enumerate(cluster.endpoints, 7401):
        program = program.replace(f"127.0.0.1:{port}", endpoint)
    assert len(examples) > 5
    expected = re.findall(r"print\(.*\)  # (.*)", program)
    assert run(program).stdout.splitlines() == expected
