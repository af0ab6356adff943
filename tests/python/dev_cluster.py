"""A `quorate dev` of the debug build, on free ports and in a temporary directory."""

import random
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass


@dataclass
class DevCluster:
    address: str
    process: subprocess.Popen[bytes]

    def kvctl(self, *arguments: str) -> None:
        subprocess.check_call(
            ["target/debug/kvctl", "--endpoint", self.address, "--timeout=60s", *arguments]
        )

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


def free_port() -> int:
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


@contextmanager
def dev_cluster() -> Iterator[DevCluster]:
    port = free_port()
    with tempfile.TemporaryDirectory() as data:
        command = ["target/debug/quorate", "dev", "--data", data, "--port", str(port)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                cluster = DevCluster(f"127.0.0.1:{port}", process)
                cluster.kvctl("wait")
                yield cluster
            finally:
                process.terminate()
    assert process.returncode == 0, process.returncode
