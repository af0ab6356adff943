"""The rounds of tests/upgrade/run. Arguments: the old programs, the new ones, and rounds."""

import hashlib
import json
import shutil
import signal
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from upgrade_clients import RELATIONS, Clients
from upgrade_cluster import DCS, PATIENCE_S, Cluster, expect, lines, wait_until

LEVEL_2 = "the cluster is at feature level 2"
HINTED = [{"k": f"hinted-{number:03}", "v": "kept"} for number in range(100)]
# When to kill a first start: in seconds from its launch, and then from the change of format.
EARLY_S = [0.002, 0.01]
LATER_S = [0, 0.02, 0.05, 0.1, 0.2, 0.5, 1]


@dataclass
class Round:
    # With the files that the released `quorate init` writes.
    tls: bool = False
    # asia stays down until its own upgrade, and only the old hints and log can bring it up to date.
    absent: bool = False


ROUNDS = {"plain": Round(), "tls": Round(tls=True), "absent": Round(absent=True)}


def step(text: str) -> None:
    print(f"{time.strftime('%T')} {text}", flush=True)


def contents(directory: Path) -> dict[Path, bytes]:
    files = (path for path in directory.rglob("*") if path.is_file())
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


@dataclass
class Upgrade:
    cluster: Cluster
    clients: Clients
    old: Path
    new: Path
    absent: bool

    def look_with_new_kvctl(self) -> None:
        step("the new kvctl reads an old server's status")
        (status,) = lines(self.cluster.kvctl(self.new, "us", "status"))
        assert (status["home"], status["server"]) == ("us", "us"), status
        assert status["leader_server"] == status["leader"], status
        expect(self.cluster.kvctl(self.new, "us", "status", "-o", "table"), 0)
        self.check_servers("us")

    def check_servers(self, dc: str) -> None:
        listed = lines(self.cluster.kvctl(self.new, dc, "server", "list"))
        assert len(listed) == len(DCS), listed
        for name, address in self.cluster.addresses.items():
            own = {"name": name, "dc": name, "address": address}
            assert own | {"nodes": 3, "voter": True, "state": "up"} in listed, listed

    def crash_old_cluster(self) -> None:
        cluster, clients = self.cluster, self.clients
        step("asia crashes, and then the others, with hints, receipts and a log that it lacks")
        cluster.crash("asia")
        clients.go_on()
        rows = "\n".join(map(json.dumps, HINTED))
        expect(cluster.kvctl(self.old, "eu", "write", "hinted", "--file", "-", stdin=rows), 0)
        for dc in ["eu", "us"]:
            clients.transact(dc)
            wait_until(f"{dc} has hints", partial(cluster.hint_bytes, self.old, dc))
        clients.go_on()
        cluster.crash("eu", "us")

    def upgrade(self, dc: str) -> None:
        cluster = self.cluster
        step(f"{dc} is upgraded, through {len(EARLY_S + LATER_S)} crashes")
        assert cluster.format(dc) == 1
        for delay in EARLY_S:
            cluster.start(self.new, dc)
            time.sleep(delay)
            cluster.crash(dc)
        for delay in LATER_S:
            cluster.start(self.new, dc)
            wait_until(f"{dc} is of format 2", lambda: cluster.format(dc) == 2, interval=0.001)
            time.sleep(delay)
            cluster.crash(dc)
            if delay == LATER_S[0]:
                self.check_refused(dc)
        self.start_new(dc)

    def start_new(self, *dcs: str) -> None:
        for dc in dcs:
            self.cluster.start(self.new, dc)
        for dc in dcs:
            # `wait` passes over an old peer, but not over one that is down.
            if len(self.cluster.running) == len(DCS):
                expect(self.cluster.kvctl(self.new, dc, "wait"), 0)
            else:
                self.wait_to_serve(dc)

    def wait_to_serve(self, dc: str) -> None:
        command = ["read", "tunable", "bulk-0-0", "--policy", "local_quorum"]
        wait_until(
            f"{dc} serves", lambda: self.cluster.kvctl(self.old, dc, *command).returncode == 0
        )

    def check_refused(self, dc: str) -> None:
        before = contents(self.cluster.root / dc)
        refusal = expect(self.cluster.run(self.cluster.serve(self.old, dc)), 2).stderr
        assert "format" in refusal, refusal
        assert contents(self.cluster.root / dc) == before, f"the old program changed {dc}"

    def upgrade_all(self) -> None:
        cluster, clients = self.cluster, self.clients
        for dc in ["us"] if self.absent else ["us", "asia"]:
            cluster.start(self.old, dc)
        self.upgrade("eu")
        assert cluster.hint_bytes(self.new, "eu") > 0, "eu has lost its hints"
        if not self.absent:
            step("the old majority serves")
            clients.go_on()
            clients.transact("asia")
        cluster.crash("eu")
        self.start_new("eu")

        cluster.crash("us")
        self.upgrade("us")
        step("the new majority serves, and again after both crash")
        clients.go_on()
        clients.transact("us")
        cluster.crash("eu", "us")
        self.start_new("eu", "us")
        clients.go_on()
        step(f"{clients.retry(self.old, 'eu')} retries got their first answers")
        assert not any(LEVEL_2 in cluster.log(dc) for dc in DCS), "the level rose without asia"

        if not self.absent:
            cluster.stop("asia")
        self.upgrade("asia")
        wait_until(LEVEL_2, lambda: any(LEVEL_2 in cluster.log(dc) for dc in DCS))
        clients.go_on()

    def alter(self) -> None:
        cluster, clients = self.cluster, self.clients
        step("the old SDK goes on across an add and a drop, and lists the new types")
        # The old `kvctl write` wants an argument for every column.
        clients.stop_kvctl()
        for change in [["--add", "at:timestamp,id:uuid,body:json"], ["--drop", "id"]]:
            for name in RELATIONS:
                expect(cluster.kvctl(self.new, "us", "relation", "alter", name, *change), 0)
            clients.go_on()
        assert clients.ask("columns") == "v:string at:int id:bytes body:string"
        expect(cluster.kvctl(self.old, "eu", "relation", "list"), 0)
        (row,) = lines(cluster.kvctl(self.old, "eu", "read", "tunable", "bulk-0-0"))
        assert [row[name] for name in ["at", "id", "body"]] == [None] * 3, row

    def check_copies(self) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while difference := self.clients.difference():
            assert time.monotonic() < deadline, difference
            time.sleep(1)

    def check_end(self) -> None:
        cluster, clients = self.cluster, self.clients
        keys = clients.stop()
        wait_until("no hint is left", lambda: not any(cluster.hint_bytes(self.new, d) for d in DCS))
        own_copies = cluster.kvctl(self.old, "asia", "read", "hinted", "--policy", "local_quorum")
        assert lines(own_copies) == HINTED, "the hints have not reached asia"
        if self.absent:
            # A crash may come between a write and its hint, and anti-entropy is off.
            expect(cluster.kvctl(self.old, "eu", "repair"), 0)
        self.check_copies()
        step(f"the hints have drained, and every copy of {keys} keys is as acknowledged")

        for version, name in [(self.old, "by_old"), (self.new, "by_new")]:
            expect(cluster.kvctl(version, "asia", "relation", "create", name, "--key", "k:int"), 0)
            expect(cluster.kvctl(version, "eu", "write", name, "1", "--policy", "all"), 0)
        expect(cluster.kvctl(self.new, "us", "relation", "drop", "hinted"), 0)

        step(
            "the catalog changes, the old program refuses each directory, and the new starts again"
        )
        for dc in DCS:
            cluster.stop(dc)
            self.check_refused(dc)
        self.start_new(*DCS)
        self.check_servers("asia")
        assert lines(cluster.kvctl(self.old, "us", "read", "by_new")) == [{"k": 1}]
        step(f"{clients.retry(self.new, 'asia')} retries got their first answers")
        self.check_copies()
        for dc in DCS:
            for sign in ["rebuilding", "panicked"]:
                assert sign not in cluster.log(dc), f"the log of {dc} says {sign}"


def play(root: Path, old: Path, new: Path, round: Round) -> None:
    # A small budget has the stores write tables early.
    settings = '[memory]\nbudget = "32MiB"\n'
    if round.absent:
        settings += "[healing]\nanti_entropy = false\nread_repair = false\n"
    with closing(Cluster(root, old, round.tls, settings)) as cluster:
        for dc in DCS:
            cluster.start(old, dc)
        for dc in DCS:
            expect(cluster.kvctl(old, dc, "wait"), 0)
        for name, guarantee in [("hinted", "tunable"), *((name, name) for name in RELATIONS)]:
            shape = ["--key=k:string", "--value=v:string", "--replicas=2"]
            create = ["relation", "create", name, "--guarantee", guarantee, *shape]
            expect(cluster.kvctl(old, "eu", *create), 0)

        with closing(Clients(cluster, old)) as clients:
            clients.go_on()
            clients.transact("asia")
            upgrade = Upgrade(cluster, clients, old, new, round.absent)
            upgrade.look_with_new_kvctl()
            upgrade.crash_old_cluster()
            upgrade.upgrade_all()
            upgrade.alter()
            upgrade.check_end()


def main() -> None:
    old, new = (Path(path).resolve() for path in sys.argv[1:3])
    names = sys.argv[3:] or list(ROUNDS)
    if unknown := set(names) - set(ROUNDS):
        sys.exit(f"no round is named {min(unknown)}; there are {', '.join(ROUNDS)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for name in names:
        root = Path(tempfile.mkdtemp(prefix=f"quorate-upgrade-{name}-"))
        step(f"== {name}, in {root}, which is kept if it fails")
        play(root, old, new, ROUNDS[name])
        shutil.rmtree(root)
    step("passed")


if __name__ == "__main__":
    main()
