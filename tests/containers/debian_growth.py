"""The clients of debian-growth.sh. Argument: the directory with the index and its signal files."""

import json
import random
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from debian_index import (
    APPLIED,
    BATCH_ROWS,
    PREDICATES,
    Key,
    Row,
    expect,
    key_of,
    kvctl,
    read,
    read_index,
    write,
)


class Clients:
    """No request may fail, except while a server is lost. No answer may be wrong."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.requests: Counter[str] = Counter()

    def turns(self) -> Iterator[int]:
        """They end with the run, or with its directory."""
        for turn in count():
            if (self.directory / "over").exists() or not self.directory.exists():
                return
            yield turn

    def ask(self, *arguments: str) -> list[Row]:
        faulty = self.directory / "faulty"
        while True:
            may_fail = faulty.exists()
            command = kvctl(["eu", "us", "asia"], "-o", "json", *arguments)
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            self.requests["served" if done.returncode == 0 else "failed in the fault"] += 1
            if done.returncode == 0:
                return [json.loads(line) for line in done.stdout.splitlines()]
            if not (may_fail or faulty.exists()):
                sys.exit(f"{arguments} failed with no fault: {done.stderr}")

    def scan(self, rows: dict[Key, Row]) -> None:
        keys, dice = sorted(rows), random.Random(1)
        for _ in self.turns():
            section, package, _version = dice.choice(keys)
            predicate = f"section = '{section}' and package >= '{package}'"
            found = self.ask("read", "packages", "--where", predicate, "--limit", "200")
            wanted = [rows[key] for key in keys if key[0] == section and key[1] >= package]
            if found != wanted[:200]:
                sys.exit(f"{predicate}: the rows differ")

    def write_and_read(self, relation: str) -> None:
        for turn in self.turns():
            self.ask("write", relation, str(turn % 100), str(turn))
            first = max(turn - 99, 0)
            wanted = sorted((number % 100, number) for number in range(first, turn + 1))
            found = [(row["id"], row["count"]) for row in self.ask("read", relation)]
            if found != wanted:
                sys.exit(f"{relation} has {found} after write {turn}")


def main(directory: Path) -> None:
    rows, clients = read_index(directory / "index"), Clients(directory)
    wanted = [rows[key] for key in sorted(rows)]
    with ThreadPoolExecutor(4) as pool:
        running = [
            pool.submit(clients.write_and_read, own) for own in ("linearizable", "serializable")
        ]
        batches = (
            wanted[start : start + BATCH_ROWS] for start in range(0, len(wanted), BATCH_ROWS)
        )
        if set(pool.map(write, batches)) != {APPLIED}:
            sys.exit("the load failed")
        running.append(pool.submit(clients.scan, rows))
        (directory / "loaded").touch()
        for client in running:
            client.result()
    print(f"requests: {dict(clients.requests)}")

    for dc in ("eu", "us", "asia"):
        expect(
            f"from the copies of {dc} alone", read("asia", "--policy", f"local_one@{dc}"), wanted
        )
    for predicate, holds in PREDICATES.items():
        matching = [row for row in wanted if holds(key_of(row))]
        expect(predicate, read("us", "--where", predicate), matching)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
