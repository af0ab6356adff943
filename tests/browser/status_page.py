#!/usr/bin/env python3
"""Drives the status page in Chromium, against real clusters.

Usage: status_page.py BINARIES [SCREENSHOTS]

BINARIES is the directory that holds quorate and kvctl.
"""

import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from cluster import Cluster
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
SERVERS = [f"{dc}-{number}@{dc}" for dc in NAMES for number in (1, 2)]
MANY_RELATIONS = "".join(
    f'[[relation]]\nname = "table_{number}"\nkey = ["id:int"]\nvalue = ["text:string"]\n'
    for number in range(1, 100)
)
OVERFLOWING = """return [document.documentElement, ...document.querySelectorAll('.card')]
                    .some((each) => each.scrollWidth > each.clientWidth)"""

Step = Callable[[Browser, Cluster], None]


def shows_a_healthy_cluster_and_no_rows(browser: Browser, cluster: Cluster) -> None:
    browser.expect("#verdict", "Healthy")
    browser.expect("[data-link='asia us']", " ms")
    browser.expect("[data-node='asia/3']", "ready")
    browser.click("[data-relation=kv] .toggle")
    browser.click("[data-relation=users] .toggle")
    browser.expect("[data-relation=kv] [data-policy=all]", "✓")
    browser.expect("[data-relation=kv] .fragments", "node 3")
    browser.expect("[data-relation=users] code", MARKUP)

    def writes_are_charted() -> bool:
        cluster.kvctl("write", "kv", "greeting", ROW_DATA)
        return browser.text("[data-series=writes] b") not in ("0", "–")

    wait_until("the chart shows writes", writes_are_charted)
    assert browser.count("#latency .curve") > 0
    assert browser.count("img") == 0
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
    browser.expect("#problems", "eu reaches 1 of the 3 voters")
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
    wait_until("it fits", lambda: not browser.run(OVERFLOWING))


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


def shows_servers_and_many_relations(browser: Browser, cluster: Cluster) -> None:
    browser.expect("#verdict", "Healthy")
    browser.expect("[data-dc=us]", "2 servers up")
    browser.expect("[data-server=eu-1]", "here")
    browser.expect("#dcs .leader", "leader")
    assert browser.count("[data-server]") == len(SERVERS)
    assert 0 < browser.count("#dcs .voter") < len(SERVERS) - 1
    assert browser.count("[data-relation]") == 100

    def figure(name: str) -> str:
        return browser.text(f"[data-relation=table_42] [data-figure={name}]")

    def traffic_shows() -> bool:
        cluster.kvctl("write", "table_42", "1", ROW_DATA)
        cluster.kvctl("read", "table_42", "1")
        return "0" not in (figure("reads"), figure("writes"))

    wait_until("the relation's traffic shows", traffic_shows)
    wait_until("its row is counted", lambda: figure("records") == "1")
    assert figure("bytes").endswith(" B") and figure("bytes") != "0 B"
    browser.click("[data-order=bytes]")
    browser.expect("[data-relation]", "table_42")
    browser.click("[data-order=name]")


def shows_a_change_of_the_layout_until_it_ends(browser: Browser, cluster: Cluster) -> None:
    cluster.kvctl("layout", "pause")
    cluster.kvctl("relation", "alter", "kv", "--replicas", "1")
    cluster.kvctl(
        "server", "add", "eu-3", "--dc", "eu", "--address", f"127.0.0.1:{free_ports(1)[0]}"
    )
    browser.expect("#layout", "64 fragments to move")
    browser.expect("#layout", "eu-3 has not been started")
    browser.expect("#layout .pill", "paused")
    browser.expect("[data-server=eu-3]", "joining")
    browser.expect("#verdict.good", "Healthy")
    assert not browser.run(OVERFLOWING)
    cluster.kvctl("server", "remove", "eu-3")
    cluster.kvctl("relation", "alter", "kv", "--replicas", "2")
    cluster.kvctl("layout", "resume")
    wait_until("the change is over", lambda: browser.count("#layout[hidden]") == 1)


def keeps_its_place_as_a_server_goes_down(browser: Browser, cluster: Cluster) -> None:
    browser.click("[data-server=us-1] .toggle")
    browser.click("[data-relation=table_42] .toggle")
    browser.type("#filter", "table_4")
    browser.run("getSelection().selectAllChildren(document.querySelector('.relation code'))")
    cluster.kill("us-2")
    browser.expect("#verdict.warn", "Degraded")
    browser.expect("#problems", "us-2 is unreachable")
    browser.expect("#dcs > :first-child", "1 of 2 servers up")
    browser.expect("[data-dc=us] [data-server]", "down")
    browser.expect("[data-server=us-2] td:nth-child(3)", "unknown")
    browser.expect("[data-node='us-1/1']", "ready")
    browser.expect("[data-relation=table_42] [data-policy=all]", "✕")
    browser.expect("[data-relation=table_42] .fragments .bad", "us-2")
    assert browser.count("[data-relation]") == 11
    assert browser.run("return getSelection().toString()") == "(id:int) → (text:string)"
    assert not browser.run(OVERFLOWING)


def says_once_that_a_data_centre_is_down(browser: Browser, cluster: Cluster) -> None:
    cluster.kill("us-1")
    browser.expect("#problems", "us is unreachable, with all its 2 servers")
    browser.expect("#verdict.warn", "Degraded")
    wait_until("that is the only problem", lambda: browser.count("#problems li") == 1)


WITH_LONE_SERVERS: list[Step] = [
    shows_a_healthy_cluster_and_no_rows,
    shows_a_data_centre_going_down,
    knows_no_figures_of_an_absent_node,
    shows_a_lost_majority_as_worse,
    shows_them_coming_back,
    fits_a_phone,
    says_when_its_own_server_is_gone,
    asks_for_a_token_beyond_loopback,
]
WITH_SEVERAL_SERVERS: list[Step] = [
    shows_a_change_of_the_layout_until_it_ends,
    shows_servers_and_many_relations,
    keeps_its_place_as_a_server_goes_down,
    fits_a_phone,
    says_once_that_a_data_centre_is_down,
]


def play(browser: Browser, cluster: Cluster, steps: list[Step], screenshots: Path | None) -> None:
    browser.emulate(1280, "light")
    browser.visit(f"http://127.0.0.1:{cluster.http_port}/")
    for step in steps:
        step(browser, cluster)
        errors = browser.errors()
        assert not errors, errors
        print(f"ok: the page {step.__name__.replace('_', ' ')}", flush=True)
        if screenshots:
            for width, scheme in [(1280, "light"), (1280, "dark"), (380, "light")]:
                name = f"{len(cluster.names)}-{step.__name__}-{scheme}-{width}.png"
                browser.screenshot(screenshots / name, width, scheme)


def main(binaries: Path, screenshots: Path | None = None) -> None:
    with ExitStack() as stack:

        def started(servers: list[str], relations: str) -> Cluster:
            root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            cluster = stack.enter_context(closing(Cluster(binaries, root, servers, relations)))
            for name in cluster.names:
                cluster.start(name)
            cluster.kvctl("wait")
            return cluster

        # Rows are counted only every so often, and the other cluster's steps fill that wait.
        several = started(SERVERS, MANY_RELATIONS)
        several.kvctl("write", "table_42", "1", ROW_DATA)
        lone = started(NAMES, USERS)
        browser = stack.enter_context(closing(Browser()))
        play(browser, lone, WITH_LONE_SERVERS, screenshots)
        lone.close()
        play(browser, several, WITH_SEVERAL_SERVERS, screenshots)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
