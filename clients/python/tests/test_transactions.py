import pytest
from quorate import BadInputError, Condition, Operation, new_request_id


def test_an_update_sets_adds_and_changes_the_expiry(db, create):
    counters = create("serializable")
    assert db.update(counters, 1, add={"n": 2}) == {"id": 1, "n": 2, "note": None}
    row = db.update(counters, 1, add={"n": -5}, set={"note": "hello"}, ttl=3600)
    assert row == {"id": 1, "n": -3, "note": "hello"} and row.expires_at
    assert db.update(counters, 1, set={"note": None}).expires_at == row.expires_at
    row = db.update(counters, 1, never_expires=True)
    assert row == {"id": 1, "n": -3, "note": None} and row.expires_at is None


def test_each_condition_chooses_the_branch(db, create):
    rows = create("serializable")
    stamp = db.put(rows, {"id": 1, "n": 5})
    for condition, holds in [
        (Condition.exists(rows, 1), True),
        (Condition.exists(rows, 2), False),
        (Condition.absent(rows, 1), False),
        (Condition.absent(rows, 2), True),
        (Condition.matches(rows, 1, "n >= ?", [5]), True),
        (Condition.matches(rows, 1, "n >= ?", [6]), False),
        (Condition.unchanged(rows, 1, stamp), True),
        (Condition.unchanged(rows, 1, stamp - 1), False),
    ]:
        done = db.transact(
            when=[condition],
            then=[Operation.put(rows, {"id": 9, "note": "then"})],
            otherwise=[Operation.put(rows, {"id": 9, "note": "otherwise"})],
        )
        assert done.succeeded == bool(done) == holds, condition
        assert db.get(rows, 9)["note"] == ("then" if holds else "otherwise")


def test_a_transaction_spans_relations_and_gives_its_rows_in_order(db, create):
    stock, orders = create("serializable"), create("serializable", value={"body": "json"})
    db.put_many(orders, [{"id": 1, "body": [1]}, {"id": 2}])
    done = db.transact(
        then=[
            Operation.update(stock, 7, add={"n": -1}),
            Operation.delete(orders, 2),
            Operation.put(orders, {"id": 1, "body": {}}),
            Operation.get(orders, 1),
            Operation.get(stock, 8),
        ]
    )
    assert done.reads == [{"id": 7, "n": -1, "note": None}, {"id": 1, "body": [1]}, None]
    assert [(row, row.timestamp) for row in db.scan(orders)] == [
        ({"id": 1, "body": {}}, done.timestamp)
    ]


def test_a_request_id_runs_once_at_any_server(db, other, create):
    counters, id = create("serializable"), new_request_id()
    for client in (db, other):
        assert client.update(counters, 1, add={"n": 1}, request_id=id)["n"] == 1
    with pytest.raises(BadInputError, match="different request"):
        db.update(counters, 1, add={"n": 2}, request_id=id)
    assert db.get(counters, 1)["n"] == 1


def test_a_step_keeps_the_key_and_the_values_that_it_was_made_with(db, create):
    rows = create("serializable", value={"tags": "json"})
    db.put_many(rows, [{"id": id} for id in (1, 2, 3)])
    key, tags = {"id": 1}, ["first"]
    when, then = [Condition.exists(rows, key)], [Operation.delete(rows, key)]
    key["id"] = 2
    then += [Operation.get(rows, key), Operation.update(rows, key, set={"tags": tags})]
    then += [Operation.put(rows, {"id": 3, "tags": tags})]
    key["id"], tags[0] = 4, "second"
    assert [row["id"] for row in db.transact(when=when, then=then).reads] == [2, 2]
    assert list(db.scan(rows)) == [{"id": id, "tags": ["first"]} for id in (2, 3)]
    tags.append(tags)
    with pytest.raises(BadInputError, match="contains itself"):
        Operation.put(rows, {"id": 3, "tags": tags})
