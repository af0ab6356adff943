"""Three data centres on loopback, each of which runs either version."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

DCS = ["eu", "us", "asia"]
PATIENCE_S = 120
Result = subprocess.CompletedProcess[str]


def wait_until(what: str, holds: Callable[[], object], interval: float = 0.2) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(interval)


def expect(result: Result, *codes: int) -> Result:
    assert result.returncode in codes, f"{result.args} exited {result.returncode}: {result.stderr}"
    return result


def lines(result: Result) -> list[Any]:
    return [json.loads(line) for line in expect(result, 0).stdout.splitlines()]


def free_addresses() -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in DCS]
        return [f"127.0.0.1:{each.getsockname()[1]}" for each in held]


class Cluster:
    def __init__(self, root: Path, old: Path, tls: bool, settings: str) -> None:
        self.root = root
        self.addresses = dict(zip(DCS, free_addresses(), strict=True))
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("KVCTL_", "QUORATE_"))}
        self.env |= {"KVCTL_ENDPOINT": ",".join(self.addresses.values()), "KVCTL_OUTPUT": "json"}
        if tls:
            dcs = [f"--dc={dc}={address}" for dc, address in self.addresses.items()]
            expect(self.run([old / "quorate", "init", root, *dcs]), 0)
            self.env["KVCTL_CACERT"] = str(root / "ca.pem")
            self.env["KVCTL_TOKEN"] = (root / "admin.token").read_text().strip()
        else:
            for dc, address in self.addresses.items():
                settings += f'[[dc]]\nname = "{dc}"\naddress = "{address}"\nnodes = 3\n'
        with (root / "cluster.toml").open("a") as file:
            file.write(settings)

    def run(self, command: list[str | Path], stdin: str = "") -> Result:
        return subprocess.run(
            command, env=self.env, input=stdin, capture_output=True, text=True, timeout=300
        )

    def kvctl(self, version: Path, dc: str, *arguments: str, stdin: str = "") -> Result:
        """Runs it at one home, with time to spare."""
        flags = ["--endpoint", self.addresses[dc], "--timeout", f"{PATIENCE_S}s"]
        return self.run([version / "kvctl", *flags, *arguments], stdin)

    def serve(self, version: Path, dc: str) -> list[str | Path]:
        config, data = self.root / "cluster.toml", self.root / dc
        return [version / "quorate", "serve", "--config", config, "--dc", dc, "--data", data]

    def start(self, version: Path, dc: str) -> None:
        with (self.root / f"{dc}.log").open("a") as log:
            print(f"== {version}", file=log, flush=True)
            self.running[dc] = subprocess.Popen(self.serve(version, dc), env=self.env, stderr=log)

    def crash(self, *dcs: str) -> None:
        for dc in dcs:
            assert self.running[dc].poll() is None, f"{dc} exited by itself"
            self.running[dc].kill()
        for dc in dcs:
            self.running.pop(dc).wait()

    def stop(self, dc: str) -> None:
        self.running[dc].terminate()
        assert self.running[dc].wait(PATIENCE_S) == 0, f"{dc} did not stop in good order"
        del self.running[dc]

    def close(self) -> None:
        for process in self.running.values():
            process.kill()
            process.wait()

    def log(self, dc: str) -> str:
        return (self.root / f"{dc}.log").read_text()

    def format(self, dc: str) -> int:
        return 2 if b'"format":2' in (self.root / dc / "identity.json").read_bytes() else 1

    def hint_bytes(self, version: Path, dc: str) -> int:
        """What a data centre keeps for the others."""
        (status,) = lines(self.kvctl(version, dc, "status"))
        return int(next(own["hint_bytes"] for own in status["dcs"] if own["name"] == dc))
