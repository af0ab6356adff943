"""Runs the Python example against `quorate dev`, and uses health and reflection from Python."""

import random
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

ROWS = [
    "read: fruit/kiwi = green",
    "scan: fruit/apple = red",
    "scan: fruit/kiwi = green",
    "scan: fruit/plum = blue",
]
FAILURE = [
    "failed: REASON_TOO_FEW_COPIES OUTCOME_NOT_APPLIED",
    "  asia: 0 of 1",
    "  eu: 1 of 1",
    "  us: 1 of 1",
]


def free_dev_port() -> int:
    """A port for `quorate dev`, from below the range that the system hands out by itself."""
    for port in random.sample(range(20_000, 30_000), 20):
        try:
            with ExitStack() as held:
                for offset in (0, 1, 2, 100, 101, 102):
                    held.enter_context(socket.create_server(("127.0.0.1", port + offset)))
            return port
        except OSError:
            continue
    sys.exit("no free ports")


def kvctl(address: str, *arguments: str) -> None:
    subprocess.check_call(
        ["target/debug/kvctl", "--endpoint", address, "--timeout=60s", *arguments]
    )


def check_example(address: str, expected: list[str]) -> None:
    command = [sys.executable, "docs/examples/python/client.py", address]
    lines = subprocess.check_output(command, text=True).splitlines()
    assert lines == expected, lines


def check_health_and_reflection(address: str) -> None:
    with grpc.insecure_channel(address) as channel:
        health = HealthStub(channel).Check(HealthCheckRequest(service="quorate.v1.Store"))
        assert health.status == HealthCheckResponse.SERVING, health
        database = ProtoReflectionDescriptorDatabase(channel)
        assert "quorate.v1.Admin" in database.get_services()
        store = DescriptorPool(database).FindServiceByName("quorate.v1.Store")
        assert "policy" in store.methods_by_name["Write"].input_type.fields_by_name


def main() -> None:
    port = free_dev_port()
    address = f"127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as data:
        command = ["target/debug/quorate", "dev", "--data", data, "--port", str(port)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
            try:
                kvctl(address, "wait")
                check_health_and_reflection(address)
                check_example(address, [*ROWS, "every copy has the greeting"])
                for node in (1, 2, 3):
                    kvctl(address, "node", "disable", f"asia/{node}")
                check_example(address, ROWS + FAILURE)
            finally:
                server.terminate()
    assert server.returncode == 0, server.returncode
    print("the Python example, health and reflection work")


if __name__ == "__main__":
    main()
