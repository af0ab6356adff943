"""Quorate from Python, with nothing but gRPC. See README.md for how to run it."""

import sys

import grpc
from grpc_status import rpc_status
from quorate.v1.store_pb2 import Mutation, ReadRequest, WriteRequest
from quorate.v1.store_pb2_grpc import StoreStub
from quorate.v1.types_pb2 import Failure, Key, Outcome, Predicate, Reason, Row, Value

TIMEOUT_S = 10


def text(value: str) -> Value:
    return Value(string_value=value)


def put(key: str, value: str) -> Mutation:
    return Mutation(key=[text(key)], value=[text(value)])


def show(row: Row) -> str:
    return f"{row.key[0].string_value} = {row.value[0].string_value}"


def failure_of(error: grpc.RpcError) -> Failure:
    """What the server said. If it said nothing, a write may or may not have taken effect."""
    failure = Failure(outcome=Outcome.OUTCOME_UNKNOWN, message=error.details())
    status = rpc_status.from_call(error)
    for detail in status.details if status else []:
        if detail.Is(Failure.DESCRIPTOR):
            detail.Unpack(failure)
    return failure


def main(address: str = "127.0.0.1:7401") -> None:
    with grpc.insecure_channel(address) as channel:
        store = StoreStub(channel)

        fruit = [put("fruit/apple", "red"), put("fruit/kiwi", "green"), put("fruit/plum", "blue")]
        written = store.Write(WriteRequest(relation="kv", mutations=fruit), timeout=TIMEOUT_S)

        read = ReadRequest(relation="kv", keys=[Key(columns=[text("fruit/kiwi")])])
        for row in store.Read(read, timeout=TIMEOUT_S).rows:
            print("read:", show(row))

        # A scan streams every page. Each has its own deadline, so the call needs none.
        predicate = Predicate(text="key starts_with ?", params=[text("fruit/")])
        for page in store.Scan(ReadRequest(relation="kv", predicate=predicate, page_size=2)):
            for row in page.rows:
                print("scan:", show(row))

        # This fails while any copy is down. `after` keeps it in order, even at another home.
        everywhere = WriteRequest(
            relation="kv",
            mutations=[put("greeting", "hello")],
            policy="all",
            after=written.timestamp,
        )
        try:
            store.Write(everywhere, timeout=TIMEOUT_S)
            print("every copy has the greeting")
        except grpc.RpcError as error:
            failure = failure_of(error)
            print("failed:", Reason.Name(failure.reason), Outcome.Name(failure.outcome))
            for count in failure.copies:
                print(f"  {count.dc}: {count.reached} of {count.copies}")


if __name__ == "__main__":
    main(*sys.argv[1:])
