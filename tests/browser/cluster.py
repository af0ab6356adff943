"""Real servers for the status page's test."""

import os
import subprocess
from pathlib import Path

from webdriver import free_ports


class Cluster:
    """Made by `quorate init`, with the page of its first server on loopback.

    A server is `NAME@DC`, or the name of a data centre that has no other.
    """

    def __init__(self, binaries: Path, root: Path, servers: list[str], relations: str) -> None:
        self.binaries, self.root = binaries, root
        self.names = [server.partition("@")[0] for server in servers]
        *ports, self.http_port = free_ports(len(servers) + 1)
        self.servers: dict[str, subprocess.Popen[bytes]] = {}
        flags = [
            f"--{'server' if '@' in server else 'dc'}={server}=127.0.0.1:{port}"
            for server, port in zip(servers, ports, strict=True)
        ]
        command = [str(binaries / "quorate"), "init", str(root), *flags]
        subprocess.run(command, check=True, capture_output=True)
        with (root / "cluster.toml").open("a") as file:
            file.write(relations)
        self.token = (root / "admin.token").read_text().strip()
        self.environment = os.environ | {
            "KVCTL_ENDPOINT": f"127.0.0.1:{ports[0]}",
            "KVCTL_CACERT": str(root / "ca.pem"),
            "KVCTL_TOKEN": self.token,
            "KVCTL_TIMEOUT": "60s",
        }

    def start(self, name: str, http_host: str = "127.0.0.1") -> None:
        flags = [f"--config={self.root}/cluster.toml", f"--data={self.root}/{name}"]
        flags += [f"--listen-http={http_host}:{self.http_port}"] if name == self.names[0] else []
        self.servers[name] = subprocess.Popen(
            [self.binaries / "quorate", "serve", "--log=error", f"--server={name}", *flags]
        )

    def kill(self, name: str) -> None:
        server = self.servers.pop(name)
        server.kill()
        server.wait()

    def close(self) -> None:
        for name in list(self.servers):
            self.kill(name)

    def kvctl(self, *arguments: str) -> None:
        command = [str(self.binaries / "kvctl"), *arguments]
        subprocess.run(command, env=self.environment, check=True, stdout=subprocess.DEVNULL)
