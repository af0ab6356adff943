#!/usr/bin/env python3
"""Drives the status page in Chromium, against three real data centres.

Usage: status_page.py BINARIES [SCREENSHOTS]

BINARIES is the directory that holds quorate and kvctl.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from webdriver import Browser, free_ports, wait_until

NAMES = ["eu", "us", "asia"]
MARKUP = "<img src=x onerror=document.body.remove()>"
ROW_DATA = "a-value-that-no-page-shows"
USERS = f"""
[[relation]]
name = "users"
key = ["id:int"]
value = ["{MARKUP}:string"]
replicas = 2
guarantee = "linearizable"
"""


class Cluster:
    """Made by `quorate init`, with the page of eu on loopback."""

    def __init__(self, binaries: Path, root: Path) -> None:
        self.binaries, self.root = binaries, root
        *ports, self.http_port = free_ports(4)
        self.servers: dict[str, subprocess.Popen[bytes]] = {}
        dcs = [f"--dc={name}=127.0.0.1:{port}" for name, port in zip(NAMES, ports, strict=True)]
        subprocess.run([binaries / "quorate", "init", root, *dcs], check=True, capture_output=True)
        with (root / "cluster.toml").open("a") as file:
            file.write(USERS)
        self.token = (root / "admin.token").read_text().strip()
        self.environment = os.environ | {
            "KVCTL_ENDPOINT": f"127.0.0.1:{ports[0]}",
            "KVCTL_CACERT": str(root / "ca.pem"),
            "KVCTL_TOKEN": self.token,
            "KVCTL_TIMEOUT": "60s",
        }

    def start(self, name: str, http_host: str = "127.0.0.1") -> None:
        flags = [f"--config={self.root}/cluster.toml", f"--dc={name}", f"--data={self.root}/{name}"]
        flags += [f"--listen-http={http_host}:{self.http_port}"] if name == "eu" else []
        self.servers[name] = subprocess.Popen(
            [self.binaries / "quorate", "serve", "--log=error", *flags]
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


def shows_a_healthy_cluster_and_no_rows(browser: Browser, cluster: Cluster) -> None:
    browser.expect("#verdict", "Healthy")
    browser.expect("[data-link='asia us']", " ms")
    browser.expect("[data-node='asia/3']", "ready")
    browser.expect("[data-relation=kv] [data-policy=all]", "✓")
    browser.expect("[data-relation=kv] .fragments", "node 3")
    browser.expect("[data-relation=users] code", MARKUP)

    def writes_are_charted() -> bool:
        cluster.kvctl("write", "kv", "greeting", ROW_DATA)
        return browser.text("[data-series=writes] b") not in ("0", "–")

    wait_until("the chart shows writes", writes_are_charted)
    assert browser.run("return document.querySelectorAll('#latency .curve').length") > 0
    assert browser.run("return document.querySelectorAll('img').length") == 0
    assert ROW_DATA not in browser.run("return fetch('page.json').then((answer) => answer.text())")
    loaded = browser.run("return performance.getEntriesByType('resource').map((each) => each.name)")
    assert set(loaded) == {f"http://127.0.0.1:{cluster.http_port}/page.json"}, loaded


def shows_a_data_centre_going_down(browser: Browser, cluster: Cluster) -> None:
    cluster.kill("asia")
    browser.expect("#verdict", "Degraded")
    browser.expect("#problems", "asia is unreachable")
    browser.expect("[data-link='asia eu']", "down")
    browser.expect("[data-relation=kv] [data-policy=all]", "✕")
    browser.expect("[data-relation=kv] [data-policy=quorum]", "✓")
    cluster.kvctl("write", "kv", "missed", "by asia")
    browser.expect("[data-dc=asia] td.warn", "B")


def knows_no_figures_of_an_absent_node(browser: Browser, _: Cluster) -> None:
    for column in (3, 4):
        browser.expect(f"[data-node='asia/1'] td:nth-child({column})", "unknown")
    assert "unknown" not in browser.text("[data-node='eu/1']")


def shows_a_lost_majority_as_worse(browser: Browser, cluster: Cluster) -> None:
    def colours() -> list[str]:
        style = "return getComputedStyle(document.getElementById('{}')).backgroundColor"
        return [browser.run(style.format(name)) for name in ("verdict", "problems")]

    browser.expect("#verdict.warn", "Degraded")
    degraded = colours()
    cluster.kill("us")
    browser.expect("#verdict.bad", "No majority")
    browser.expect("#problems", "eu reaches 1 of the 3 data centres")
    assert all(before != now for before, now in zip(degraded, colours(), strict=True))


def shows_them_coming_back(browser: Browser, cluster: Cluster) -> None:
    cluster.start("us")
    browser.expect("#verdict.warn", "Degraded")
    cluster.start("asia")
    browser.expect("#verdict", "Healthy")
    browser.expect("[data-relation=kv] [data-policy=all]", "✓")
    wait_until("the hints are gone", lambda: not browser.text("[data-dc=asia] td.warn"))


def fits_a_phone(browser: Browser, _: Cluster) -> None:
    browser.emulate(380, "light")
    wait_until("it fits", lambda: browser.run("return document.documentElement.scrollWidth") <= 380)


def says_when_its_own_server_is_gone(browser: Browser, cluster: Cluster) -> None:
    cluster.kill("eu")
    browser.expect("#verdict", "No answer from eu")


def asks_for_a_token_beyond_loopback(browser: Browser, cluster: Cluster) -> None:
    def is_locked() -> bool:
        browser.visit(f"https://127.0.0.1:{cluster.http_port}/")
        return bool(browser.text("#verdict"))

    cluster.start("eu", http_host="0.0.0.0")
    wait_until("the page is served with TLS", is_locked)
    browser.expect("#login", "needs a token")
    browser.type("#token", "wrong\n")
    browser.expect("#refused", "not valid")
    browser.type("#token", f"{cluster.token}\n")
    browser.expect("#verdict", "Healthy")


def main(binaries: Path, screenshots: Path | None = None) -> None:
    with ExitStack() as stack:
        cluster = Cluster(binaries, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(cluster.close)
        browser = Browser()
        stack.callback(browser.close)
        for name in NAMES:
            cluster.start(name)
        cluster.kvctl("wait")
        browser.visit(f"http://127.0.0.1:{cluster.http_port}/")
        for step in [
            shows_a_healthy_cluster_and_no_rows,
            shows_a_data_centre_going_down,
            knows_no_figures_of_an_absent_node,
            shows_a_lost_majority_as_worse,
            shows_them_coming_back,
            fits_a_phone,
            says_when_its_own_server_is_gone,
            asks_for_a_token_beyond_loopback,
        ]:
            step(browser, cluster)
            errors = browser.errors()
            assert not errors, errors
            print(f"ok: the page {step.__name__.replace('_', ' ')}", flush=True)
            if screenshots:
                for width, scheme in [(1280, "light"), (1280, "dark"), (380, "light")]:
                    browser.screenshot(
                        screenshots / f"{step.__name__}-{scheme}-{width}.png", width, scheme
                    )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
