#!/usr/bin/env python3
"""Runs the commands of the pages that teach, and compares what happens with what they show.

Usage: run_pages.py [PAGE...]. docs/contributing.md says how such a page is written.
"""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from docs_markdown import ROOT, Block, read_page
from docs_shell import PATIENCE_SECONDS, Outcome, Shell, shell

DEV_CLUSTER = "quorate dev >dev.log 2>&1 & kvctl wait"
# Each page, and what it asks the reader to have running in another terminal.
PAGES = {"README.md": DEV_CLUSTER, "docs/tutorial.md": "", "docs/recipes.md": DEV_CLUSTER}

NOT_RUN = "<!-- not run -->"
REPEAT = "# repeat until"
POLL_SECONDS = 0.1


@dataclass
class Step:
    line: int
    command: str
    output: list[str] = field(default_factory=lambda: ["..."])
    status: int = 0

    def is_met_by(self, outcome: Outcome) -> bool:
        pattern = "".join(
            r"(?:.*\n)*?" if line == "..." else re.escape(line).replace(r"\.\.\.", ".*") + r"\n"
            for line in squeezed(self.output)
        )
        printed = "".join(f"{line}\n" for line in squeezed(outcome.output.splitlines()))
        return outcome.status == self.status and re.fullmatch(pattern, printed) is not None


def squeezed(lines: list[str]) -> list[str]:
    """Without blank lines and padding, since a column's width depends on its values."""
    return [" ".join(line.split()) for line in lines if line.strip()]


def is_complete(command: str) -> bool:
    """An open here-document is only a warning to bash."""
    parsed = subprocess.run(["bash", "-n"], input=command + "\n", capture_output=True, text=True)
    return not (parsed.returncode or parsed.stderr or command.endswith("\\"))


def steps_in(block: Block, name: str) -> Iterator[Step]:
    shows_output = block.language == "console"
    lines = list(block.lines)
    while lines:
        number, command = lines.pop(0)
        if shows_output and not command.startswith("$ "):
            sys.exit(f"{name}:{number}: a console block must begin with a command, after '$ '")
        while not is_complete(command.removeprefix("$ ")):
            if not lines:
                sys.exit(f"{name}:{number}: bash can't parse this command")
            command += "\n" + lines.pop(0)[1]
        step = Step(number, command.removeprefix("$ "))

        if shows_output:
            step.output = []
            while lines and not lines[0][1].startswith("$ "):
                line = lines.pop(0)[1]
                if status := re.fullmatch(r"\[exit (\d+)\]", line):
                    step.status = int(status[1])
                else:
                    step.output.append(line)
        if step.command.strip():
            yield step


def steps_of(name: str) -> list[Step]:
    return [
        step
        for block in read_page(ROOT / name).blocks
        if block.language in ("sh", "console") and block.line_before != NOT_RUN
        for step in steps_in(block, name)
    ]


def attempt(step: Step, terminal: Shell) -> Outcome:
    deadline = time.monotonic() + (PATIENCE_SECONDS if REPEAT in step.command else 0)
    while True:
        outcome = terminal.run(step.command)
        if step.is_met_by(outcome) or outcome.status is None or time.monotonic() >= deadline:
            return outcome
        time.sleep(POLL_SECONDS)


def mismatch(step: Step, outcome: Outcome) -> str:
    ending = "did not return" if outcome.status is None else f"exited {outcome.status}"
    return "\n".join(
        [
            f"$ {step.command}",
            f"\nthe page says that it exits {step.status}, and prints:",
            *step.output,
            f"\nbut it {ending}, and printed:",
            outcome.output.rstrip(),
        ]
    )


def run_page(name: str, binaries: Path) -> None:
    began, steps = time.monotonic(), steps_of(name)
    if not steps:
        sys.exit(f"{name} has no commands to run")

    with shell(binaries) as terminal:
        for step in [Step(1, PAGES.get(name, "")), *steps]:
            outcome = attempt(step, terminal)
            if not step.is_met_by(outcome):
                sys.exit(f"{name}:{step.line}: {mismatch(step, outcome)}{terminal.ends_of_logs()}")
    print(f"{name}: {len(steps)} commands did as it says, in {time.monotonic() - began:.1f} s")


def main() -> None:
    # By default these would end this process at once, and leave its servers running.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))

    binaries = Path(os.environ.get("QUORATE_TEST_BINARIES") or ROOT / "target/debug").resolve()
    for program in (binaries / "quorate", binaries / "kvctl"):
        if not program.is_file():
            sys.exit(f"{program} is missing: run .ci/build-programs, or set QUORATE_TEST_BINARIES")

    for name in sys.argv[1:] or PAGES:
        run_page(name, binaries)


if __name__ == "__main__":
    main()
