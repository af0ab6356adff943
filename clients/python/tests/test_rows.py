import json
import pickle
import threading
from datetime import datetime, timedelta, timezone
from uuid import UUID, uuid4

import pytest
from cluster import eventually
from quorate import BadInputError, Deleted

EVERY_TYPE = {
    "text": "string",
    "number": "int",
    "blob": "bytes",
    "real": "float",
    "flag": "bool",
    "at": "timestamp",
    "device": "uuid",
    "body": "json",
}


@pytest.mark.parametrize("guarantee", ["tunable", "linearizable", "serializable"])
def test_a_row_is_put_read_and_deleted(db, create, guarantee):
    users = create(
        guarantee, {"region": "string", "id": "int"}, {"name": "string", "score": "float"}
    )
    ada = {"region": "eu", "id": 7, "name": "Ada", "score": 9.5}
    stamp = db.put(users, ada)
    row = db.get(users, ("eu", 7))
    assert row == ada and isinstance(row, dict) and row.timestamp == stamp
    assert db.get(users, ada) == ada
    assert pickle.loads(pickle.dumps(row)).timestamp == stamp
    db.put(users, {"region": "eu", "id": 7})
    assert db.get(users, ("eu", 7)) == {**ada, "name": None, "score": None}
    assert db.delete(users, ("eu", 7)) > stamp
    assert db.get(users, ("eu", 7)) is None


def test_every_type_comes_back_as_it_went_and_as_kvctl_shows_it(cluster, db, create):
    things = create(value=EVERY_TYPE)
    row = {
        "id": -(2**63),
        "text": "żółw 🐢",
        "number": 2**63 - 1,
        "blob": b"\x00\xff",
        "real": 0.1,
        "flag": True,
        "at": datetime(1969, 12, 31, 23, 0, 0, 1, timezone(timedelta(hours=2))),
        "device": UUID("67e55044-10b1-426f-9247-bb680e5fe0c8"),
        "body": {"list": [1, 2.5, None, "é"], "large": 2**70},
    }
    zeros = {"id": 0, "text": "", "number": 0, "blob": b"", "real": 0.0, "flag": False, "body": ""}
    zeros |= {"at": datetime.fromtimestamp(0, timezone.utc), "device": UUID(int=0)}
    db.put_many(things, [row, zeros])
    assert list(db.scan(things)) == [row, zeros]
    shown = json.loads(cluster.kvctl("read", things, "--limit=1", "-o", "json"))
    assert shown == {
        **row,
        "blob": "AP8=",
        "at": "1969-12-31T21:00:00.000001Z",
        "device": str(row["device"]),
    }
    for name, value in row.items():
        assert db.count(things, where=f"{name} = ?", params=[value]) == 1, name


def test_times_and_uuids_are_keys_also_as_text(db, create):
    events = create(key={"device": "uuid", "at": "timestamp"})
    device, at = uuid4(), datetime(2026, 1, 31, 9, 30, 0, 500_000, timezone.utc)
    db.put(events, {"device": str(device).upper(), "at": "2026-01-31T10:30:00.5+01:00", "n": 1})
    rows = db.get_many(events, [(device, at), (str(device), "2026-01-31T09:30:00.500000000Z")])
    assert rows == [{"device": device, "at": at, "n": 1, "note": None}] * 2


def test_get_many_answers_each_key_in_order(db, create):
    rows = create()
    db.put_many(rows, ({"id": id, "n": id * 2} for id in range(3000)))
    keys = [2999, -1, 5, 5, *range(2000)]
    assert [row and row["n"] for row in db.get_many(rows, keys)] == [
        key * 2 if key >= 0 else None for key in keys
    ]
    assert db.get_many(rows, []) == []


@pytest.mark.parametrize("guarantee", ["tunable", "serializable"])
def test_scans_counts_and_deletes_go_through_several_pages(db, create, guarantee):
    rows = create(guarantee)
    db.put_many(rows, [{"id": id, "n": id % 10, "note": "x"} for id in range(2500)])

    def ids(**options):
        return [row["id"] for row in db.scan(rows, **options)]

    assert ids() == list(range(2500))
    assert ids(limit=2000) == list(range(2000))
    assert ids(limit=0) == []
    assert ids(where="id < ? and n = ?", params=[35, 3], reverse=True, limit=3) == [33, 23, 13]
    assert list(db.scan(rows, select=["note", "id"], limit=1)) == [{"id": 0, "note": "x"}]
    assert list(db.scan(rows, select=[], limit=1)) == [{"id": 0}]
    assert (db.count(rows), db.count(rows, where="n = 3")) == (2500, 250)
    assert db.delete_where(rows, "id >= ?", [4]) == Deleted(rows=2496, skipped=0)
    db.delete_many(rows, [0, 2])
    assert ids() == [1, 3]


def test_a_scan_can_feed_a_write_of_the_same_client(db, create):
    source, copy = create(), create()
    db.put_many(source, [{"id": id} for id in range(5)])
    db.put_many(copy, (db.get(source, row) for row in db.scan(source)))
    assert db.count(copy) == 5


def test_rows_expire(db, create):
    rows, tomorrow = create(), datetime.now(timezone.utc) + timedelta(days=1)
    db.put(rows, {"id": 1}, ttl=0.05)
    db.put(rows, {"id": 2}, expires_at=tomorrow)
    db.put(rows, {"id": 3}, ttl=timedelta(days=1))
    eventually(lambda: db.get(rows, 1) is None)
    assert db.get(rows, 2).expires_at == tomorrow
    assert abs(db.get(rows, 3).expires_at - tomorrow) < timedelta(minutes=1)


def test_bad_input_is_named_and_changes_nothing(db, create):
    rows = create(value=EVERY_TYPE)

    def put(**columns):
        return lambda: db.put(rows, {"id": 1, **columns})

    cases = [
        (put(nmae=1), "no column 'nmae'; its columns are id, text"),
        (put(id=None), "key column id .* needs a value"),
        (put(id="1"), "int column id .* takes an int, not str"),
        (put(number=True), "takes an int, not bool"),
        (put(number=2**63), "64 bits"),
        (put(real=float("nan")), "finite"),
        (put(real=2**53 + 1), "exactly"),
        (put(text=b"a"), "takes a str, not bytes"),
        (put(text="\ud800"), "string column text"),
        (put(blob="a"), "takes bytes, not str"),
        (put(at=datetime(2026, 1, 1)), "no time zone"),
        (put(at=1767225600), "takes a datetime"),
        (put(device="nonsense"), "uuid column device"),
        (put(body={1, 2}), "json column body"),
        (put(text="x" * (2 << 20)), "1 MiB"),
        (put(text="x" * (17 << 20)), "16 MiB"),
        (lambda: db.put(rows, [1]), "a row must be a dict"),
        (lambda: db.put(rows, {"id": 1}, policy="most"), "not a policy"),
        (lambda: db.put(rows, {"id": 1}, ttl=0), "ttl must be more than 0"),
        (lambda: db.put(rows, {"id": 1}, timeout=float("nan")), "timeout must be more than 0"),
        (lambda: db.put_many(rows, [{"id": 1}, {"id": "2"}]), "row 2: "),
        (lambda: db.put_many(rows, [{"id": 1}, {"id": 1}]), "twice"),
        (lambda: db.put_many(rows, {"id": 1}), "rows must be a list"),
        (lambda: db.put_many(rows, [{"id": id} for id in range(10_001)]), "at most 10,000"),
        (lambda: db.get(rows, (1, 2)), r"is \(id\), and this has 2"),
        (lambda: db.get("missing", 1), "missing"),
        (lambda: db.get(None, 1), "name must be a str"),
        (lambda: db.scan(rows, where="text = ?", params="eu"), "params must be a list"),
        (lambda: db.scan(rows, where="text = ?", params=[None]), "is null"),
        (lambda: db.scan(rows, params=[1]), "without a `where`"),
        (lambda: db.scan(rows, limit=-1), "limit must be at least 0"),
        (lambda: list(db.scan(rows, select=["nope"])), "no column 'nope'"),
        (lambda: list(db.scan(rows, where="nope = 1")), "nope"),
        (lambda: db.delete_where(rows, ""), "predicate"),
        (lambda: db.update(rows, 1, add={"number": 1}), "serializable"),
        (lambda: db.transact(then=[{"id": 1}]), "must be a quorate.Operation"),
        (lambda: db.create_relation("r", key={"id": int}), "the types are"),
        (lambda: db.create_relation("r", key={"id": "int"}, replicas=0), "at least 1"),
        (lambda: db.create_relation("r", key={"id": "int"}, guarantee="acid"), "no guarantee"),
    ]
    for call, words in cases:
        with pytest.raises(BadInputError, match=words):
            call()
    assert db.count(rows) == 0


def test_json_keys_are_not_silently_turned_into_text(db, create):
    rows = create(value={"body": "json"})
    for body in ({1: "a", "1": "b"}, [{"deep": ({None: 1},)}]):
        with pytest.raises(BadInputError, match="keys of a JSON object"):
            db.put(rows, {"id": 1, "body": body})
    assert db.get(rows, 1) is None


def test_a_lazy_iterable_with_a_length_runs_in_its_callers_thread(db, create):
    rows, caller = create(), threading.current_thread()

    class Query:
        def __len__(self):
            return 1

        def __iter__(self):
            assert threading.current_thread() is caller
            yield {"id": 1, "n": db.count(rows)}

    db.put_many(rows, Query())
    assert db.get(rows, 1)["n"] == 0
