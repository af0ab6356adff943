"""Real servers, each a process, on free ports of loopback."""

import os
import random
import signal
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
BINARIES = Path(os.environ.get("QUORATE_TEST_BINARIES", ROOT / "target" / "debug")).resolve()

# Only a test that fails spends it.
PATIENCE = 30


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (answer := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return answer


_candidate_ports = iter(random.sample(range(10_000, 20_000), 1000))


def free_address():
    """From below the ports that the system hands out, so that it stays free during a restart."""
    for port in _candidate_ports:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return f"127.0.0.1:{port}"
    raise AssertionError("no free port")


class Cluster:
    """A server named like eu-1 is in the data centre eu."""

    def __init__(self, directory, *names, tls=False):
        self.directory, self.tls = directory, tls
        self.addresses = {name: free_address() for name in names}
        self.endpoints = list(self.addresses.values())
        self._processes = {}
        servers = [(name, name.split("-")[0], at) for name, at in self.addresses.items()]
        if tls:
            flags = [f"--server={name}@{dc}={at}" for name, dc, at in servers]
            subprocess.run([BINARIES / "quorate", "init", directory, *flags], check=True)
            self.ca_certificate = directory / "ca.pem"
            self.token = (directory / "admin.token").read_text()
        else:
            table = '[[server]]\nname = "{}"\ndc = "{}"\naddress = "{}"\n'
            (directory / "cluster.toml").write_text("".join(table.format(*own) for own in servers))

    def __enter__(self):
        try:
            self.heal()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in list(self._processes):
            self.kill(name)

    def heal(self):
        """Starts the servers that are not running, and waits until each reaches all the others."""
        stopped = [name for name in self.addresses if name not in self._processes]
        for name in stopped:
            command = [BINARIES / "quorate", "serve", "--server", name, "--data", name]
            with open(self.directory / f"{name}.log", "a") as log:
                self._processes[name] = subprocess.Popen(
                    [*command, "--config", "cluster.toml"], cwd=self.directory, stderr=log
                )
        if stopped:
            self.wait()

    def wait(self):
        for name in self.addresses:
            self.kvctl("wait", at=name)

    def kill(self, name, how=signal.SIGKILL):
        process = self._processes.pop(name)
        process.send_signal(how)
        process.wait(PATIENCE)

    def kvctl_command(self, *arguments, at=None):
        endpoint = self.addresses[at] if at else self.endpoints[0]
        flags = ["--endpoint", endpoint, f"--timeout={PATIENCE}s"]
        if self.tls:
            flags += ["--cacert", self.ca_certificate, f"--token={self.token.strip()}"]
        return [BINARIES / "kvctl", *flags, *arguments]

    def kvctl(self, *arguments, at=None):
        return subprocess.check_output(self.kvctl_command(*arguments, at=at), text=True)
