"""The released kvctl and SDK, which write and read throughout, and check each answer."""

import json
import random
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from upgrade_cluster import DCS, Cluster, Result, expect, lines, wait_until

RELATIONS = ["tunable", "linearizable", "serializable"]
DONE, NO, NOT_APPLIED, UNKNOWN = 0, 1, 3, 4
# Two replicas in each data centre.
COPIES = 2 * len(DCS)


class Clients:
    def __init__(self, cluster: Cluster, old: Path) -> None:
        self.cluster, self.old = cluster, old
        # What each of kvctl's keys may hold, by relation and key.
        self.possible: dict[tuple[str, str], set[str | None]] = {}
        self.answered = dict.fromkeys(RELATIONS, 0)
        self.receipts: list[tuple[str, dict[str, object]]] = []
        self.stopping = threading.Event()
        self.sdk = subprocess.Popen(
            [old / "examples/upgrade_load"],
            env=cluster.env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.pool = ThreadPoolExecutor()
        self.workers = [self.pool.submit(self.work, relation) for relation in RELATIONS]

    def ask(self, command: str) -> str:
        """Gives a command to the SDK's load."""
        assert self.sdk.stdin and self.sdk.stdout
        print(command, file=self.sdk.stdin, flush=True)
        answer = str(self.sdk.stdout.readline()).strip()
        assert answer, "the SDK's load has failed"
        return answer

    def kvctl(self, *arguments: str) -> Result:
        homes = random.sample(list(self.cluster.addresses.values()), len(DCS))
        return self.cluster.run([self.old / "kvctl", "--endpoint", ",".join(homes), *arguments])

    def work(self, relation: str) -> None:
        keys: list[str] = []
        while not self.stopping.wait(0.2):
            key, value = f"kvctl-{len(keys)}", f"v{random.getrandbits(32)}"
            keys.append(key)
            write = expect(self.kvctl("write", relation, key, value), DONE, NOT_APPLIED, UNKNOWN)
            outcomes: dict[int, set[str | None]]
            outcomes = {DONE: {value}, NOT_APPLIED: {None}, UNKNOWN: {value, None}}
            self.possible[relation, key] = outcomes[write.returncode]

            key = random.choice([key, random.choice(keys)])
            read = expect(self.kvctl("read", relation, key), DONE, NO, NOT_APPLIED)
            if read.returncode != NOT_APPLIED:
                found = lines(read)[0]["v"] if read.returncode == DONE else None
                assert found in self.possible[relation, key], f"{relation} {key} is {found}"
                self.answered[relation] += write.returncode == DONE

    def progress(self) -> list[int]:
        for worker in self.workers:
            if worker.done():
                worker.result()
        return [*self.answered.values(), *json.loads(self.ask("progress"))]

    def go_on(self) -> None:
        """Waits until every worker, and so every guarantee, has had further answers."""
        before = self.progress()
        wait_until(
            "every client is served",
            lambda: all(now >= then + 5 for now, then in zip(self.progress(), before, strict=True)),
        )

    def transact(self, dc: str) -> None:
        """Leaves a receipt, for a transaction that would answer otherwise if it ran again."""
        key = {"k": f"receipt-{len(self.receipts)}"}
        row: dict[str, object] = {"relation": "serializable"}
        steps = [row | {"read": key}, row | {"write": key | {"v": "once"}}]
        text = json.dumps({"if": [row | {"key": key, "exists": False}], "then": steps})
        (first,) = lines(self.cluster.kvctl(self.old, dc, "txn", "--file", "-", stdin=text))
        self.receipts.append((text, first))
        self.possible["serializable", key["k"]] = {"once"}

    def retry(self, version: Path, dc: str) -> int:
        """Sends every transaction again, and expects its first answer."""
        for text, first in self.receipts:
            command = ["txn", "--file", "-", "--request-id", str(first["request_id"])]
            again = lines(self.cluster.kvctl(version, dc, *command, stdin=text))
            assert again == [first], f"a retry got {again}, and not {first}"
        return len(self.receipts) + int(self.ask("retry"))

    def stop_kvctl(self) -> None:
        """Leaves only the SDK's load."""
        self.stopping.set()
        for worker in self.workers:
            worker.result()
        self.answered.clear()

    def stop(self) -> int:
        """Ends the load, and counts its keys."""
        self.stop_kvctl()
        return len(self.possible) + int(self.ask("stop"))

    def difference(self) -> str | None:
        """A row whose copies differ from each other, or from what was acknowledged."""
        if (answer := self.ask("compare")) != "ok":
            return answer
        for (relation, key), possible in self.possible.items():
            copies = lines(self.cluster.kvctl(self.old, "eu", "locate", relation, key))
            held = [c["row"] and c["row"]["v"] for c in copies if c["state"] != "unreachable"]
            if not any(held == [value] * COPIES for value in possible):
                return f"{relation} {key} should be in {possible}: {copies}"
        return None

    def close(self) -> None:
        self.stopping.set()
        self.sdk.kill()
        self.sdk.wait()
        self.pool.shutdown()
