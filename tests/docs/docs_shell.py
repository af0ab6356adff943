"""A reader's terminal: one bash, in a scratch directory and on ports of its own."""

import os
import random
import re
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# Only a failure waits this long. It is more than any timeout of kvctl in the pages.
PATIENCE_SECONDS = 150


@dataclass
class Ports:
    """Stands the ports of two other hundreds in for the pages' 74xx and 75xx."""

    hundred: int

    def to_real(self, text: str) -> str:
        return re.sub(r":(7[45])(?=\d)", lambda port: f":{int(port[1]) - 74 + self.hundred}", text)

    def to_page(self, text: str) -> str:
        real = rf":({self.hundred}|{self.hundred + 1})(?=\d\d\b)"
        return re.sub(real, lambda port: f":{int(port[1]) - self.hundred + 74}", text)


@contextmanager
def reserved_ports() -> Iterator[Ports]:
    """Holds the ports with sockets that do not listen, so a server can still bind them."""
    for hundred in random.sample(range(100, 198), 50):
        with ExitStack() as held:
            try:
                for port in range(hundred * 100, (hundred + 2) * 100):
                    holder = held.enter_context(socket.socket())
                    holder.bind(("127.0.0.1", port))
                    # Set only now, so that the bind fails on a port that another run holds.
                    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            except OSError:
                continue
            yield Ports(hundred)
            return
    sys.exit("no free ports")


@dataclass
class Outcome:
    """`output` has stdout and stderr. `status` is None if the command hung, or ended the shell."""

    output: str
    status: int | None


@dataclass
class Shell:
    bash: subprocess.Popen[str]
    scratch: Path
    ports: Ports
    commands_run: int = 0

    def run(self, command: str) -> Outcome:
        assert self.bash.stdin and self.bash.stdout

        # Each has its own file, since a job in the background goes on writing to it.
        self.commands_run += 1
        script, output = (self.scratch / f"{self.commands_run}.{kind}" for kind in ("sh", "out"))
        script.write_text(self.ports.to_real(command) + "\n", encoding="utf-8")
        output.touch()
        line = f". {shlex.quote(str(script))} >{shlex.quote(str(output))} 2>&1 </dev/null; echo $?"
        print(line, file=self.bash.stdin, flush=True)

        has_ended = select.select([self.bash.stdout], [], [], PATIENCE_SECONDS)[0]
        status = self.bash.stdout.readline() if has_ended else ""
        text = self.ports.to_page(output.read_text(encoding="utf-8", errors="replace"))
        return Outcome(text, int(status) if status else None)

    def ends_of_logs(self) -> str:
        return "".join(
            f"\n\nthe end of {log.name}:\n" + "\n".join(log.read_text().splitlines()[-10:])
            for log in sorted(self.scratch.glob("**/*.log"))
        )


def environment(binaries: Path, ports: Ports) -> dict[str, str]:
    ours = ("KVCTL_", "QUORATE_")
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)} | {
        "PATH": f"{binaries}:{os.environ['PATH']}",
        "KVCTL_ENDPOINT": ports.to_real("127.0.0.1:7401"),
        "KVCTL_TIMEOUT": "60s",
        "QUORATE_PORT": f"{ports.hundred}01",
    }


@contextmanager
def shell(binaries: Path) -> Iterator[Shell]:
    with reserved_ports() as ports, tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch, "home")
        home.mkdir()
        with subprocess.Popen(
            ["bash", "--norc", "-o", "pipefail"],
            cwd=home,
            env=environment(binaries, ports),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as bash:
            try:
                yield Shell(bash, Path(scratch), ports)
            finally:
                end_jobs(bash)


def end_jobs(bash: subprocess.Popen[str]) -> None:
    """Ends the shell's own process group, which has all that a page started."""
    # The shell reaps its jobs, so that none still writes while the directory is removed.
    with suppress(BrokenPipeError, subprocess.TimeoutExpired):
        bash.communicate("exec 2>/dev/null; kill -KILL $(jobs -p); wait\n", timeout=5)
    with suppress(ProcessLookupError):
        os.killpg(bash.pid, signal.SIGKILL)
