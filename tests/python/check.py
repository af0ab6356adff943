"""Runs the Python example against `quorate dev`, and uses health and reflection from Python."""

import subprocess
import sys

import grpc
from dev_cluster import dev_cluster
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
    with dev_cluster() as cluster:
        check_health_and_reflection(cluster.address)
        check_example(cluster.address, [*ROWS, "every copy has the greeting"])
        for node in (1, 2, 3):
            cluster.kvctl("node", "disable", f"asia/{node}")
        check_example(cluster.address, ROWS + FAILURE)
    print("the Python example, health and reflection work")


if __name__ == "__main__":
    main()
