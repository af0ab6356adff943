import signal
import threading

import pytest
from cluster import Cluster, eventually, free_address
from quorate import NotAppliedError


def under_load(background, work, disturb):
    """Calls `work` in four threads from before `disturb` until after it, and gives its answers."""
    answers, is_over = [], threading.Event()

    def repeat():
        while not is_over.is_set():
            answers.append(work())

    def wait_for_more():
        goal = len(answers) + 50
        eventually(lambda: len(answers) > goal or any(thread.done() for thread in threads))

    threads = [background(repeat) for _ in range(4)]
    try:
        wait_for_more()
        disturb()
        wait_for_more()
    finally:
        is_over.set()
    for thread in threads:
        thread.result()
    return answers


def test_updates_go_on_exactly_once_when_the_home_is_killed(cluster, db, create, background):
    counters = create("serializable")
    counts = under_load(
        background, lambda: db.update(counters, 1, add={"n": 1})["n"], lambda: cluster.kill("eu")
    )
    assert sorted(counts) == list(range(1, len(counts) + 1))
    assert db.get(counters, 1)["n"] == len(counts)
    assert db.home in ("us", "asia")


def test_a_server_that_stops_in_good_order_fails_no_write(cluster, db, create, background):
    rows, ids = create(), iter(range(10**9))
    stamps = under_load(
        background,
        lambda: db.put(rows, {"id": next(ids)}),
        lambda: cluster.kill("eu", signal.SIGTERM),
    )
    assert db.count(rows) == len(stamps)


def test_local_policies_go_on_meaning_the_first_home(cluster, db, connect, create):
    rows = create(read_policy="local_quorum")
    unpinned = connect(cluster.endpoints, pin_local_policies=False)
    db.put(rows, {"id": 1}, policy="all")
    assert unpinned.get(rows, 1) and db.home == unpinned.home == "eu"
    cluster.kill("eu")
    for call in (
        lambda: db.get(rows, 1),
        lambda: db.count(rows),
        lambda: db.put(rows, {"id": 2}, policy="Local-One"),
    ):
        with pytest.raises(NotAppliedError) as refusal:
            call()
        assert refusal.value.reason == "too_few_copies"
    assert db.get(rows, 1, policy="quorum") and unpinned.get(rows, 1)


def test_a_server_that_lacks_copies_gives_way_to_one_that_has_them(cluster, db, connect, create):
    rows = create()
    db.put(rows, {"id": 1}, policy="all")
    cluster.kvctl("node", "disable", "eu/1")
    try:
        # The second opinion is of the same copy, so the refusal stands and the client stays.
        with pytest.raises(NotAppliedError):
            db.get(rows, 1, policy="local_one")
        assert db.home == "eu"
        unpinned = connect(cluster.endpoints, pin_local_policies=False)
        assert unpinned.get(rows, 1, policy="local_one") and unpinned.home != "eu"
    finally:
        cluster.kvctl("node", "enable", "eu/1")
        cluster.wait()


def test_a_silent_connection_is_given_up_within_the_call(cluster, connect, create, proxy):
    rows, db = create(), connect([proxy.address, cluster.addresses["us"]], timeout=2.5)
    db.get(rows, 1, timeout=30)
    proxy.lose_answers()
    assert db.get(rows, 1, timeout=30) is None
    assert db.home == "us"


def test_dead_endpoints_are_passed_over_or_named(cluster, connect):
    dead = [free_address(), free_address()]
    db = connect([*dead, cluster.addresses["us"]])
    db.relations()
    assert db.home == "us"
    with pytest.raises(NotAppliedError, match=f"{dead[0]}: .*\n  {dead[1]}: ") as refusal:
        connect(",".join(dead)).put("kv", {"key": "a"})
    assert refusal.value.reason == "unreachable"


def test_the_homes_other_servers_come_first_and_another_cluster_never(cluster, connect, tmp_path):
    with Cluster(tmp_path, "eu-1", "eu-2", "us") as second:
        db = connect([second.addresses["eu-1"], second.addresses["us"], cluster.endpoints[0]])
        db.relations()
        second.kill("eu-1")
        db.relations()
        assert db.home == "eu"
        second.kill("eu-2")
        db.relations()
        assert db.home == "us"
        second.kill("us")
        with pytest.raises(NotAppliedError, match="belongs to the cluster"):
            db.relations()
