"""In each test of an alteration, `db` knows the relation as it was, and `other` alters it."""

import threading

import pytest
from cluster import eventually
from quorate import BadInputError, Condition, Operation, new_request_id

PAIR = {"a": "string", "b": "string"}
SWAP = {"a": "b", "b": "a"}


def test_a_relation_is_created_described_altered_and_dropped(db):
    made = db.create_relation(
        "events",
        key={"device": "uuid", "at": "timestamp"},
        value={"body": "json", "level": "int"},
        dcs=["eu", "us"],
        hash_columns=1,
        read_policy="one",
    )
    assert db.relation("events") == made and made in db.relations()
    assert list(made.key.items()) == [("device", "uuid"), ("at", "timestamp")]
    assert (made.guarantee, made.dcs, made.hash_columns) == ("tunable", ["eu", "us"], 1)
    assert (made.read_policy, made.write_policy) == ("one", "quorum")
    with pytest.raises(BadInputError) as refusal:
        db.create_relation("events", key={"id": "int"})
    assert refusal.value.reason == "already_exists"

    altered = db.alter_relation(
        "events",
        add={"seen": "bool"},
        drop=["level"],
        rename={"body": "text"},
        new_name="log",
        write_policy="all",
    )
    assert altered.value == {"text": "json", "seen": "bool"} and altered.write_policy == "all"
    assert (altered.name, altered.id) == ("log", made.id)
    assert altered.schema_version > made.schema_version
    db.drop_relation("log")
    for name in ("events", "log"):
        with pytest.raises(BadInputError) as refusal:
            db.count(name)
        assert refusal.value.reason == "unknown_relation"


def test_every_call_notices_that_two_columns_have_swapped_names(db, other, create):
    rows = create("serializable", value=PAIR)
    row = {"id": 1, "a": "A", "b": "B"}
    db.put(rows, row)

    for write in (
        lambda: db.put(rows, row),
        lambda: db.transact(then=[Operation.put(rows, row)]),
    ):
        other.alter_relation(rows, rename=SWAP)
        write()
        assert other.get(rows, 1) == row

    for read in (
        lambda: db.get(rows, 1),
        lambda: db.get_many(rows, [1])[0],
        lambda: next(db.scan(rows)),
        lambda: db.update(rows, 1, never_expires=True),
        lambda: db.transact(when=[Condition.exists(rows, 1)], then=[Operation.get(rows, 1)]).reads[
            0
        ],
    ):
        other.alter_relation(rows, rename=SWAP)
        assert read() == other.get(rows, 1)


def test_a_program_goes_on_after_an_add_a_drop_and_a_rename(db, other, create):
    rows = create(value=PAIR)
    db.put(rows, {"id": 1, "a": "A", "b": "B"})
    other.alter_relation(rows, add={"c": "int"})
    db.put(rows, {"id": 2, "c": 3})
    other.alter_relation(rows, drop=["a"], rename={"b": "z"})
    db.put(rows, {"id": 3, "a": "A", "b": "B"})
    assert list(db.scan(rows)) == [
        {"id": 1, "z": "B", "c": None},
        {"id": 2, "z": None, "c": 3},
        {"id": 3, "z": "B", "c": None},
    ]
    with pytest.raises(BadInputError, match="both z and its former name"):
        db.put(rows, {"id": 4, "z": "new", "b": "old"})
    other.alter_relation(rows, add={"a": "int"})
    db.put(rows, {"id": 4, "a": 5})
    assert other.get(rows, 4) == {"id": 4, "z": None, "c": None, "a": 5}


def test_a_relation_that_is_created_again_is_not_written_in_the_old_order(db, other, create):
    rows, row = create(value=PAIR), {"id": 1, "a": "A", "b": "B"}
    db.put(rows, row)
    other.drop_relation(rows)
    other.create_relation(rows, key={"id": "int"}, value={"b": "string", "a": "string"})
    db.put(rows, row)
    assert other.get(rows, 1) == row


def test_writers_survive_alterations_under_load(db, other, create, background):
    rows, written, is_over = create(value={**PAIR, "spare": "string"}), [], threading.Event()

    def write(id):
        while not is_over.is_set():
            db.put(rows, {"id": id, "a": "A", "b": "B"})
            row = db.get(rows, id)
            assert (row["a"], row.get("spare")) == ("A", None) and row["b"] in ("B", None)
            written.append(id)

    writers = [background(write, id) for id in range(4)]
    try:
        for _ in range(5):
            other.alter_relation(rows, drop=["b", "spare"], add={"spare": "string", "b": "string"})
            goal = len(written) + 20
            eventually(lambda goal=goal: len(written) > goal or any(w.done() for w in writers))
    finally:
        is_over.set()
    for writer in writers:
        writer.result()


def test_a_request_that_is_sent_again_after_an_alteration_does_not_run_twice(db, other, create):
    rows, put_id, update_id = create("serializable"), new_request_id(), new_request_id()
    stamp = db.put(rows, {"id": 1, "n": 1}, request_id=put_id)
    db.update(rows, 1, add={"n": 1}, request_id=update_id)
    other.alter_relation(rows, add={"more": "int"})
    for client in (db, other):
        assert client.put(rows, {"id": 1, "n": 1}, request_id=put_id) == stamp
        assert client.update(rows, 1, add={"n": 1}, request_id=update_id)["n"] == 2
    assert db.get(rows, 1)["n"] == 2
