"""The load and the checks of debian-index.sh. Arguments: the index, and the container of eu."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

Key = tuple[str, str, str]
Row = dict[str, str | int | None]

BATCH_ROWS = 500
APPLIED, NOT_APPLIED, UNKNOWN = 0, 3, 4
PREDICATES: dict[str, Callable[[Key], bool]] = {
    "section = 'python'": lambda key: key[0] == "python",
    "section = 'libs' and package >= 'libx'": lambda key: key[0] == "libs" and key[1] >= "libx",
    "package starts_with 'golang-'": lambda key: key[1].startswith("golang-"),
    "section in ('games', 'rust') and not version starts_with '0'": lambda key: (
        key[0] in ("games", "rust") and not key[2].startswith("0")
    ),
}


def key_of(row: Row) -> Key:
    return str(row["section"]), str(row["package"]), str(row["version"])


def parse(record: str) -> Row:
    lines = (line.partition(": ") for line in record.split("\n"))
    fields = {name: value for name, _, value in lines}
    names = ("Section", "Package", "Version", "Maintainer")
    row: Row = {name.lower(): fields.get(name, "") for name in names}
    return row | {"size": int(fields["Size"]) if "Size" in fields else None, "record": record}


def read_index(path: Path) -> dict[Key, Row]:
    records = path.read_text(encoding="utf-8").strip().split("\n\n")
    return {key_of(row): row for row in map(parse, records)}


def kvctl(homes: list[str], *arguments: str) -> list[str]:
    ports = (os.environ[f"QUORATE_{home.upper()}_PORT"] for home in homes)
    endpoints = ",".join(f"127.0.0.1:{port}" for port in ports)
    return ["target/debug/kvctl", "--endpoint", endpoints, "--timeout", "60s", *arguments]


def write(batch: list[Row]) -> int:
    lines = "".join(json.dumps(row) + "\n" for row in batch).encode()
    command = kvctl(["eu", "us"], "write", "packages", "--file", "-")
    done = subprocess.run(command, input=lines, capture_output=True, check=False)
    if done.returncode not in (APPLIED, NOT_APPLIED, UNKNOWN):
        sys.exit(done.stderr.decode())
    return done.returncode


def load(rows: list[Row], container: str) -> dict[Key, int]:
    """Kills the home a third of the way through, and starts it again at two thirds."""
    batches = [rows[start : start + BATCH_ROWS] for start in range(0, len(rows), BATCH_ROWS)]
    events = {len(batches) // 3: "kill", 2 * len(batches) // 3: "start"}
    outcomes: dict[Key, int] = {}
    with ThreadPoolExecutor(4) as writers:
        for number, outcome in enumerate(writers.map(write, batches)):
            outcomes |= {key_of(row): outcome for row in batches[number]}
            if number in events:
                subprocess.check_output(["docker", events[number], container])
    return outcomes


def read(home: str, *flags: str) -> list[Row]:
    output = subprocess.check_output(kvctl([home], "read", "packages", "-o", "json", *flags))
    return [json.loads(line) for line in output.splitlines()]


def expect(what: str, found: list[Row], wanted: list[Row]) -> None:
    if found != wanted:
        sys.exit(f"{what}: {len(found)} rows differ from the {len(wanted)} expected")
    print(f"{what}: {len(found)} rows, as expected")


def main(index: str, container: str) -> None:
    rows = read_index(Path(index))
    began = time.monotonic()
    outcomes = load(list(rows.values()), container)
    counts = Counter(outcomes.values())
    print(
        f"{len(rows)} rows in {time.monotonic() - began:.1f} s: {counts[APPLIED]} acknowledged, "
        f"{counts[NOT_APPLIED]} not applied, {counts[UNKNOWN]} unknown"
    )

    # A repair settles the writes with an unknown outcome, which may be there or not.
    subprocess.check_output(kvctl(["asia"], "wait"))
    before_repair = read("asia")
    subprocess.check_output(kvctl(["asia"], "repair", "packages"))
    for what, found in [("through asia", before_repair), ("after a repair", read("asia"))]:
        landed = {key for key in map(key_of, found) if outcomes.get(key) == UNKNOWN}
        wanted = [rows[key] for key in sorted(rows) if outcomes[key] == APPLIED or key in landed]
        expect(f"{what}, with {len(landed)} of the unknown", found, wanted)
    expect("from the copies of eu alone", read("eu", "--policy", "local_one"), wanted)
    for predicate, holds in PREDICATES.items():
        matching = [row for row in wanted if holds(key_of(row))]
        expect(predicate, read("asia", "--where", predicate), matching)


if __name__ == "__main__":
    main(*sys.argv[1:])
