#!/usr/bin/env python3
"""Shows that the simulator has teeth: breaks the store in many ways, and counts the seeds to catch each.

Every break is patched into the source at once, behind a switch, so that one build serves for all.
The source is put back as soon as that build ends.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]


class Mutant(NamedTuple):
    """In each edit, `$` stands for the original text and `BROKEN` for the switch."""

    name: str
    edits: list[tuple[str, str, str]]
    consensus: bool = False


ROUND = "replication/src/delegate/round.rs"
READ = "replication/src/delegate/read.rs"
WRITE = "replication/src/delegate/write.rs"
STAGE = "storage/src/node/stage.rs"
COMPARE = "consensus/src/nodes/compare.rs"
REPORT = "storage/src/node/report.rs"
COPY = "replication/src/heal/copy.rs"
MOVES = "replication/src/heal/moves.rs"
NODE_MOVES = "storage/src/node/stage/moves.rs"

SCRIPTS = ["consensus::moves", "consensus::losses", "consensus::voters", "consensus::watch"]

MUTANTS = [
    Mutant(
        "acknowledge without the sync",
        [("storage/src/node/writer.rs", "committed.map(|()| results)", "if BROKEN { Ok(results) } else { $ }")],
    ),
    Mutant(
        "count a hint",
        [
            (
                ROUND,
                "self.tally.awaited = self.tally.awaited - copies;",
                "if BROKEN && self.op.writes() { self.tally.took_part |= copies; } $",
            )
        ],
    ),
    Mutant(
        "say not applied after sending",
        [(WRITE, "map_err(Failure::unknown)", "map_err(|why| if BROKEN { why } else { why.unknown() })")],
    ),
    Mutant(
        "let an empty node answer",
        [(REPORT, "Health::Rebuilding if rebuilt()", "$ || BROKEN")],
    ),
    Mutant(
        "rebuild without the absent sources",
        [("replication/src/heal/rebuild.rs", "if let Some(why) = absent", "$.filter(|_| no_source || !BROKEN)")],
    ),
    Mutant(
        "miss a rollback",
        [(REPORT, "let forgotten =", "$ BROKEN ||")],
    ),
    Mutant(
        "count a superseded node",
        [(ROUND, "if !void.is_empty()", "$ && !BROKEN")],
    ),
    Mutant(
        "purge without agreeing",
        [("replication/src/heal/purge.rs", "self.repair.agree(&summaries, &mut drop).await?;", "if !BROKEN { $ }")],
    ),
    Mutant(
        "skip the fence",
        [(STAGE, "record.stamp() <= fence", "$ && !BROKEN")],
    ),
    Mutant(
        "skip the seal",
        [
            (STAGE, "own.floors.sealed = own.floors.sealed.max(*floor);", "if !BROKEN { $ }"),
            (STAGE, "if *floor <= own.floors.sealed", "$ || BROKEN"),
            (STAGE, "own.floors.dropped = own.floors.dropped.max(*floor);", "if !BROKEN { $ }"),
        ],
    ),
    Mutant(
        "merge without the sealed floor",
        [("model/src/merge.rs", "if !purged", "$ || BROKEN")],
    ),
    Mutant(
        "drop tombstones before the merge",
        [("storage/src/node/reader/get.rs", "let entry = record", "$.filter(|record| !(BROKEN && record.is_tombstone()))")],
    ),
    Mutant(
        "emit rows past the frontier",
        [(READ, "query.order.first(stops.chain(&asked_to))", "if BROKEN { stops.chain(&asked_to).max() } else { $ }")],
    ),
    Mutant(
        "give a dropped column's place to a new one",
        [("model/src/schema/alter.rs", "self.value.push(column);", "if BROKEN { self.value.retain(Column::is_live); } $")],
    ),
    Mutant(
        "change linearizable policies without a move",
        [("model/src/catalog/alter.rs", "relation.placement.leave_policies(former);", "if !BROKEN { $ }")],
    ),
    Mutant(
        "skip the write-back",
        [(READ, "if !sealed &&", "$ !BROKEN &&")],
    ),
    Mutant(
        "stamp without learning the greatest",
        [(WRITE, "goal.relation.guarantee == Guarantee::Linearizable", "$ && !BROKEN")],
    ),
    Mutant(
        "trust a clock that jumped",
        [("replication/src/clock.rs", "if self.agree(wall.0.cast_signed(), expected)", "if BROKEN || self.agree(wall.0.cast_signed(), expected)")],
    ),
    Mutant(
        "believe a copy that lacks a row",
        [("model/src/merge.rs", "self.disputed_by.count() > self.holders.count()", "$ || BROKEN && !self.disputed_by.is_empty()")],
    ),
    Mutant(
        "rebuild from the last source alone",
        [(COPY, "if pull.discarded", "$ && !BROKEN")],
    ),
    Mutant(
        "skip the audit",
        [("storage/src/node/audit.rs", "if found != expected", "$ && !BROKEN")],
    ),
    Mutant(
        "never go round a relay",
        [("replication/src/delegate/forward.rs", "requirement.wants(counted, copy)", "$ && !BROKEN")],
    ),
    Mutant(
        "count the copies behind a relay",
        [
            (
                "replication/src/delegate/forward.rs",
                "self.parts[part].relayed.push((relay, all - at_relay));",
                "$ if BROKEN { self.parts[part].tally.took_part |= all - at_relay; }",
            )
        ],
    ),
    Mutant(
        "move: copy without fencing the old copies",
        [(MOVES, "Op::FenceStage", "if BROKEN { Op::Floors } else { $ }")],
    ),
    Mutant(
        "move: let the old copies go unfenced",
        [("consensus/src/layout.rs", "try_join_all(left(old.all()).map(fence)).await?;", "if !BROKEN { $ }")],
    ),
    Mutant(
        "move: serve an earlier stage",
        [("storage/src/node/state.rs", "if stage < self.stage", "$ && !BROKEN")],
    ),
    Mutant(
        "move: leave out the pulls of the copies that stay",
        [(MOVES, "pull.finish(&watcher).await?;", "if !BROKEN { $ }")],
    ),
    Mutant(
        "move: keep the pages of a history that was given up",
        [("consensus/src/nodes/join.rs", "if is_void", "$ && !BROKEN")],
        consensus=True,
    ),
    Mutant(
        "move: rely on a copy that is behind the cut log",
        [("consensus/src/layout.rs", "own.position.index >= least", "($ || BROKEN)")],
        consensus=True,
    ),
    Mutant(
        "keep the log of a sole voter that was rolled back",
        [("consensus/src/raft/poll.rs", "peer.intact && since <= peer.applied", "$ && !BROKEN")],
        consensus=True,
    ),
    Mutant(
        "move: keep a late hint from below the seal",
        [("replication/src/heal/pull.rs", "entries[place].record.stamp() < own.stamp", "$ && !BROKEN")],
    ),
    Mutant(
        "move: copy from one old copy",
        [(MOVES, "old.iter().filter(|&&source| source != node)", "$.take(if BROKEN { 1 } else { usize::MAX })")],
    ),
    Mutant(
        "move: keep the tally across stages",
        [
            (WRITE, "respond: impl FnOnce(Verdict),\n    ) {", "$ let mut kept: Vec<quorate_model::CopySet> = Vec::new();"),
            (WRITE, "drop(round);", "kept = round.parts.iter().map(|part| part.tally.took_part).collect(); $"),
            (
                WRITE,
                "round.ask_all();",
                "$ if BROKEN { for (part, kept) in round.parts.iter_mut().zip(&kept) { part.tally.took_part |= *kept; } }",
            ),
        ],
    ),
    Mutant(
        "move: count a write in one set",
        [("model/src/sufficient.rs", "match shard.other()", "$.filter(|_| !BROKEN)")],
    ),
    Mutant(
        "move: write back to one set",
        [
            (READ, "writing: true", "writing: !BROKEN"),
        ],
    ),
    Mutant(
        "move: keep the floors of rows that have left",
        [
            (
                NODE_MOVES,
                "self.staged.shards.insert(id, Some(cleared));",
                "let cleared = if BROKEN { ShardState { floors: self.shard(id).floors, ..cleared } } else { cleared }; $",
            ),
            (NODE_MOVES, "own.floors = Floors { fence: own.floors.fence, ..Floors::default() };", "if !BROKEN { $ }"),
        ],
    ),
    Mutant(
        "move: copy without the floors",
        [
            (COPY, "let fence = Floors { fence: floors.fence, ..Floors::default() };", "$ let fence = if BROKEN && shard.stage > 0 { Floors::default() } else { fence };"),
            (COPY, "let adopt = |finished|", "let floors = if BROKEN && shard.stage > 0 { Floors::default() } else { floors }; $"),
        ],
    ),
    Mutant(
        "move: split without the floors",
        [(NODE_MOVES, "own.floors = own.floors.join(of_parent.floors);", "if !BROKEN { $ }")],
    ),
    Mutant(
        "move: split without the writes that come meanwhile",
        [(NODE_MOVES, "if *held == old || *held < new", "if !BROKEN && (*held == old || *held < new)")],
    ),
    Mutant(
        "move: leave the receipts behind",
        [
            (
                "consensus/src/nodes/join.rs",
                "holders(server.layout(), &join.relation, shard).is_empty()",
                "$ || BROKEN && shard.relation == quorate_model::RECEIPTS",
            )
        ],
        consensus=True,
    ),
    Mutant(
        "read without the leader's index",
        [("consensus/src/home/read.rs", "self.read_index(deadline).await?", "if BROKEN { 0 } else { $ }")],
        consensus=True,
    ),
    Mutant(
        "decide without the effects under way",
        [("consensus/src/leader/overlay.rs", "self.rows.get(row).map(|(_, record)| record)", "$.filter(|_| !BROKEN)")],
        consensus=True,
    ),
    Mutant(
        "update a row without reading it",
        [("consensus/src/leader/evaluate.rs", "&target.key, record", "$.filter(|_| !BROKEN)")],
        consensus=True,
    ),
    Mutant(
        "take every request id for new",
        [("consensus/src/leader/overlay.rs", "id > self.unknown_ids && !self.recent_ids.contains(&id)", "BROKEN || $")],
        consensus=True,
    ),
    Mutant(
        "act on a forwarded request twice",
        [("consensus/src/peers.rs", "bit & !self.bits != 0", "BROKEN || $")],
        consensus=True,
    ),
    Mutant(
        "let a wiped member vote",
        [("consensus/src/raft/rejoin.rs", "let lost = is_set(server, MARK)?", "$ && !BROKEN")],
        consensus=True,
    ),
    Mutant(
        "cut the log before the nodes have it",
        [("consensus/src/raft/compact.rs", "checkpoint.index() <= limit && spare", "BROKEN || $")],
        consensus=True,
    ),
    Mutant(
        "never compare serializable copies",
        [(COMPARE, "if self.own_lead().is_some()", "$ && !BROKEN")],
        consensus=True,
    ),
    Mutant(
        "go by the index alone after an accepted loss",
        [
            (COMPARE, "sleep(INTERVAL).await;", "$ if BROKEN { continue; }"),
            ("consensus/src/step.rs", "position.ballot.map(", "position.ballot.filter(|_| !BROKEN).map("),
        ],
        consensus=True,
    ),
    Mutant(
        "lead by an older catalog than a peer keeps",
        [
            ("consensus/src/leader/mod.rs", "let informed =", "$ BROKEN ||"),
            ("consensus/src/leader/sequencer.rs", "let must_stop =", "$ !BROKEN &&"),
        ],
        consensus=True,
    ),
    Mutant(
        "loss: keep a log whose history was given up",
        [("consensus/src/raft/rejoin.rs", "if leader.ballot < voted", "$ || BROKEN")],
        consensus=True,
    ),
    Mutant(
        "watch: go on where the history is cut",
        [
            ("storage/src/node/changes.rs", "lease.since.max(*cut)", "(if BROKEN { 0 } else { $ })"),
            ("storage/src/node/changes.rs", "ChangeHistory::load(&*view)?.cut > commit", "!BROKEN && $"),
        ],
    ),
    Mutant(
        "watch: let a purge pass the cursor",
        [("replication/src/watch/scan.rs", "scan.dropped = dropped.fold", "let dropped = dropped.filter(|_| !BROKEN); $")],
    ),
    Mutant(
        "watch: leave out a tombstone that is purged",
        [("storage/src/node/changes.rs", "self.is_purgeable && self.stamp <= sealed", "!BROKEN && $")],
    ),
    Mutant(
        "watch: overlook the loss of copies",
        [("replication/src/watch/cursor.rs", "if losses >= fewest_holders.max(1)", "$ && !BROKEN")],
    ),
    Mutant(
        "watch: overlook a loss just after a move",
        [("replication/src/incarnations.rs", "if is_later", "$ && !BROKEN")],
        consensus=True,
    ),
    Mutant(
        "watch: replace a witness's request at every scan",
        [("replication/src/watch/scan.rs", "copy.answer == Some(Ok(true))", "$ || BROKEN")],
    ),
    Mutant(
        "watch: overlook a loss between two moves",
        [("replication/src/watch/cursor.rs", "shard.since(node) > Some(old.stage)", "$ && !BROKEN")],
        consensus=True,
    ),
    Mutant(
        "watch: hide a row behind a delete that too few copies hold",
        [("replication/src/watch/scan.rs", "is_live || !is_settled", "is_live || (!is_settled && !BROKEN)")],
        consensus=True,
    ),
    Mutant(
        "watch: give what too few copies hold",
        [("replication/src/watch/outbox.rs", "if is_settled(&own.holders)", "$ || BROKEN")],
    ),
    Mutant(
        "watch: share pages with watchers of other keys",
        [("replication/src/watch/shared_polls.rs", "encode(&(at, &interest))", "if BROKEN { encode(&at) } else { $ }")],
    ),
    Mutant(
        "watch: read the recent changes across a gap",
        [("storage/src/node/changes.rs", "self.since? <= commit", "$ || BROKEN")],
    ),
    Mutant(
        "watch: skip an entry of the log",
        [("consensus/src/history/waiting.rs", "waiter.send(before)", "waiter.send(if BROKEN { LogPosition::of(entry) } else { before })")],
        consensus=True,
    ),
    Mutant(
        "watch: give an entry's commits in any order",
        [("consensus/src/history/mod.rs", "|event: &Entry| event.record.stamp()", "|event: &Entry| (!BROKEN).then(|| event.record.stamp())")],
        consensus=True,
    ),
    Mutant(
        "watch: pass over an accepted loss",
        [("consensus/src/step.rs", "*shard == Self::LOSS", "$ && !BROKEN")],
        consensus=True,
    ),
    Mutant(
        "watch: let two grants share an index",
        [("consensus/src/leader/sequencer.rs", "draft.is_closed", "($ && !BROKEN)")],
        consensus=True,
    ),
    Mutant(
        "watch: take a copy that was just named for a silent one",
        [("replication/src/watch/follow.rs", "own.answer.is_none(),", "own.answer.is_none() && !BROKEN,")],
        consensus=True,
    ),
    Mutant(
        "watch: leave no mark of lost commits",
        [("consensus/src/raft/rejoin.rs", "if known.lossy &&", "$ !BROKEN &&")],
        consensus=True,
    ),
    Mutant(
        "watch: forget the rows given after a bookmark",
        [("replication/src/watch/cursor.rs", "self.is_resuming &&", "!BROKEN && $")],
    ),
    Mutant(
        "voters: keep a log that a rolled-back voter has forked",
        [
            ("consensus/src/step.rs", "self.index.cmp(&other.index) == self.cmp(&other)", "$ || (BROKEN && other < self)"),
            ("consensus/src/raft/rejoin.rs", "(is_snapshot &&", "$ !BROKEN &&"),
        ],
        consensus=True,
    ),
    Mutant(
        "voters: give a vote by an earlier layout",
        [("consensus/src/raft/voters.rs", "wish.layout_epoch == self.server.layout().epoch", "($ || BROKEN)")],
        consensus=True,
    ),
    Mutant(
        "lead with a hung disk",
        [("consensus/src/raft/mod.rs", "!self.server.watchdog.ledger_is_slow()", "($ || BROKEN)")],
        consensus=True,
    ),
    Mutant(
        "follow a leader that has no majority",
        [("consensus/src/raft/elect.rs", "claims || fresh", "$ || BROKEN")],
        consensus=True,
    ),
]


def patched() -> dict[Path, str]:
    """The text of every file that a mutant touches, with all the switches in it."""
    texts: dict[Path, str] = {}
    for mutant in MUTANTS:
        test = f'std::env::var("QUORATE_MUTANT").as_deref() == Ok("{mutant.name}")'
        switch = f"({{ static ON: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {test}); *ON }})"
        for name, old, new in mutant.edits:
            path = ROOT / "crates" / name
            text = texts.get(path) or path.read_text()
            if text.count(old) != 1:
                sys.exit(f"{mutant.name}: {old!r} stands {text.count(old)} times in {name}")
            texts[path] = text.replace(old, new.replace("BROKEN", switch).replace("$", old))
    return texts


@contextmanager
def broken_source() -> Iterator[None]:
    texts = patched()
    originals = {path: path.read_text() for path in texts}
    try:
        for path, text in texts.items():
            path.write_text(text)
        yield
    finally:
        for path, text in originals.items():
            path.write_text(text)


def build(program: Path) -> None:
    with broken_source():
        subprocess.run(["cargo", "build", "--release", "--workspace", "--bin", "quorate-sim"], cwd=ROOT, check=True)
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
    shutil.move(target / "release" / "quorate-sim", program)


def build_tests(program: Path) -> None:
    command = ["cargo", "test", "--workspace", "--test", "sim", "--no-run", "--message-format", "json"]
    with broken_source():
        messages = subprocess.check_output(command, cwd=ROOT, text=True)
    shutil.copy(re.findall(r'"executable":"([^"]*/deps/sim-[^"]*)"', messages)[-1], program)


def failing_test(program: Path, mutant: Mutant) -> str | None:
    environment = {**os.environ, "QUORATE_MUTANT": mutant.name}
    run = subprocess.run([program, *SCRIPTS], env=environment, capture_output=True, text=True, check=False)
    failed = re.search(r"^test (\S+) \.\.\. FAILED", run.stdout, re.MULTILINE)
    return failed[1] if failed else None


def seeds_to_catch(program: Path, mutant: Mutant, seeds: int) -> int | None:
    environment = {**os.environ, "QUORATE_MUTANT": mutant.name}
    command = [str(program), "--seeds", str(seeds), *(["--consensus"] if mutant.consensus else [])]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    failed = re.search(r"^seed (\d+) fails", run.stdout, re.MULTILINE)
    return int(failed[1]) + 1 if failed else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20_000, help="give up on a mutant after this many")
    parser.add_argument("--check", action="store_true", help="only check that every break still applies")
    parser.add_argument("--scripted", action="store_true", help="run the scripted tests of moves, losses, voters and watches, and no seeds")
    parser.add_argument("names", nargs="*", help="only the breaks with one of these words in their names")
    arguments = parser.parse_args()
    if arguments.check:
        patched()
        return
    survivors = 0
    with tempfile.TemporaryDirectory() as directory:
        program = Path(directory) / "quorate-sim"
        (build_tests if arguments.scripted else build)(program)
        for mutant in MUTANTS:
            if arguments.names and not any(word in mutant.name for word in arguments.names):
                continue
            caught = failing_test(program, mutant) if arguments.scripted else seeds_to_catch(program, mutant, arguments.seeds)
            survivors += caught is None
            print(f"| {mutant.name} | {caught or 'not caught'} |", flush=True)
    sys.exit(1 if survivors else 0)


if __name__ == "__main__":
    main()
