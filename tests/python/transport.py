"""What a generated client meets when the server pauses, or it does, or it sends nonsense."""

import queue
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

import grpc
from dev_cluster import DevCluster, dev_cluster
from quorate.v1.store_pb2 import PipelineRequest, PipelineResponse, ReadRequest
from quorate.v1.store_pb2_grpc import StoreStub
from quorate.v1.types_pb2 import Key, Value

# Only a check that fails spends it.
PATIENCE_S = 300
READ = ReadRequest(
    relation="kv", policy="local_one", keys=[Key(columns=[Value(string_value="an absent key")])]
)


def read(number: int) -> bytes:
    return PipelineRequest(id=number, timeout_ms=60_000, read=READ).SerializeToString()


def pipeline(channel: grpc.Channel, messages: Iterable[bytes], timeout: int = PATIENCE_S) -> Any:
    """Opens one that sends any bytes as its messages, and takes its welcome."""
    method: Any = channel.stream_stream(
        "/quorate.v1.Store/Pipeline", response_deserializer=PipelineResponse.FromString
    )
    answers = method(iter(messages), timeout=timeout)
    assert next(answers).HasField("welcome")
    return answers


def calls_that_expire_in_a_pause_leave_the_connection_open(
    cluster: DevCluster, channel: grpc.Channel
) -> None:
    # A channel would hide a new connection, but a stream does not outlive its own.
    messages: queue.Queue[bytes | None] = queue.Queue()
    witness, store = pipeline(channel, iter(messages.get, None)), StoreStub(channel)
    for count in (30, 300, 3000):
        with cluster.paused():
            # More than a connection takes at once would expire without being sent.
            for _ in range(count // 30):
                calls = [store.Read.future(READ, timeout=0.03) for _ in range(30)]
                for call in calls:
                    assert call.code() in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.OK)
        messages.put(read(count))
        assert next(witness).id == count
    messages.put(None)
    assert not list(witness)


def an_unreadable_message_ends_a_pipeline_with_an_error_after_the_earlier_answers(
    _: DevCluster, channel: grpc.Channel
) -> None:
    for bad, words in ((b"\xff\xff\xff", "can't be read"), (bytes(49 << 20), "too large")):
        for before in (0, 500):
            earlier, later = range(before), range(before, before + 500)
            answers = pipeline(channel, [*map(read, earlier), bad, *map(read, later)])
            answered = []
            try:
                for answer in answers:
                    answered.append(answer.id)
            except grpc.RpcError:
                pass
            assert answers.code() == grpc.StatusCode.INVALID_ARGUMENT, answers.code()
            assert f"message {before + 1} " in answers.details(), answers.details()
            assert words in answers.details(), answers.details()
            assert sorted(answered) == list(earlier), len(answered)


def a_pipeline_whose_reader_pauses_is_held_back(_: DevCluster, channel: grpc.Channel) -> None:
    # More small frames than h2 would keep, and far more than the windows hold.
    too_many_for_h2, endless = 100_000, 2_000_000
    sent, enough = 0, threading.Event()

    def messages() -> Iterator[bytes]:
        nonlocal sent
        while sent < endless and not enough.is_set():
            sent += 1
            yield read(sent)

    # Python needs minutes for so many messages on a busy machine.
    answers, before = pipeline(channel, messages(), timeout=4 * PATIENCE_S), 0
    while answers.is_active() and (sent < too_many_for_h2 or sent != before):
        before = sent
        time.sleep(1)
    assert answers.is_active(), f"it ended with {answers.code()} after {sent} messages"
    assert sent < endless, f"it was not held back, and sent {sent}"
    StoreStub(channel).Read(READ, timeout=PATIENCE_S)

    enough.set()
    assert sorted(answer.id for answer in answers) == list(range(1, sent + 1))
    assert answers.code() == grpc.StatusCode.OK


def unknown_methods_are_unimplemented(_: DevCluster, channel: grpc.Channel) -> None:
    for path in ("/quorate.v1.Store/Later", "/quorate.v1.Admin/Later", "/quorate.v9.Later/Later"):
        method: Any = channel.unary_unary(path)
        assert method.future(b"", timeout=PATIENCE_S).code() == grpc.StatusCode.UNIMPLEMENTED


CHECKS = [
    unknown_methods_are_unimplemented,
    an_unreadable_message_ends_a_pipeline_with_an_error_after_the_earlier_answers,
    a_pipeline_whose_reader_pauses_is_held_back,
    calls_that_expire_in_a_pause_leave_the_connection_open,
]


def main(words: str = "") -> None:
    """Runs the checks whose names have `words` in them."""
    with dev_cluster() as cluster:
        for check in (check for check in CHECKS if words in check.__name__):
            with grpc.insecure_channel(cluster.address) as channel:
                check(cluster, channel)
            print(check.__name__.replace("_", " "))


if __name__ == "__main__":
    main(*sys.argv[1:])
