//! Reduces ops with no order to a few that still have none.

use std::collections::{BTreeSet, HashSet};

use crate::decide::BASE_EFFORT;
use crate::excerpt::Excerpts;
use crate::op::{ABSENT, Cell, Op};
use crate::search::{Answer, Budget, search, sourceless_read};

/// Beyond this many ops nobody reads a witness, so polishing it is not worth a search for each.
const MAX_POLISHED: usize = 256;

/// A read with more possible sources than this is beyond a search of modest effort.
const MAX_SEARCHED_SOURCES: usize = 16;

pub struct Witness {
    pub ops: Vec<Op>,
    /// Set if the ops are many because one read has many possible sources: that read alone.
    pub culprit: Option<Op>,
}

struct Shrinker {
    excerpts: Excerpts,
    witness: Vec<Op>,
    budget: Budget,
    /// Writers of this stay, as the culprit's read would go with any of them.
    pinned: Option<Cell>,
}

/// `violating` is a sound excerpt of `whole`, and so is the result. When time runs out, it is
/// merely longer than it need be.
pub fn shrink(whole: &[Op], violating: Vec<Op>, budget: Budget) -> Witness {
    let sources = |cell| violating.iter().filter(|op| op.writes.contains(&cell)).count();
    let sourceless =
        sourceless_read(&violating).filter(|&(_, cell)| sources(cell) > MAX_SEARCHED_SOURCES);
    let pinned = sourceless.map(|(_, cell)| cell);
    let budget = Budget { effort: if pinned.is_some() { 0 } else { 2 * BASE_EFFORT }, ..budget };
    let mut shrinker =
        Shrinker { excerpts: Excerpts::of(whole), witness: violating, budget, pinned };
    shrinker.drop_runs();
    if shrinker.loose_ops() <= MAX_POLISHED {
        // What is left is small, and may be dense.
        shrinker.budget.effort *= 16;
        shrinker.strip_pinned();
        while shrinker.drop_keys() | shrinker.drop_conditions() | shrinker.drop_runs() {}
        add_sources(whole, &mut shrinker.witness);
    }
    let ops = shrinker.witness;
    let culprit = pinned.and_then(|_| sourceless_read(&ops)).and_then(|(entry, cell)| {
        let mut reader = ops.iter().find(|op| op.entry == entry)?.clone();
        reader.conditions.retain(|condition| condition.cell == cell);
        Some(reader)
    });
    Witness { ops, culprit }
}

fn is_loose(op: &Op, pinned: Option<Cell>) -> bool {
    pinned.is_none_or(|cell| !op.writes.contains(&cell))
}

impl Shrinker {
    fn loose_ops(&self) -> usize {
        self.witness.iter().filter(|op| is_loose(op, self.pinned)).count()
    }

    /// Takes the edited witness if it still has no order.
    fn attempt(&mut self, edit: impl FnOnce(&mut Vec<Op>)) -> bool {
        if self.budget.is_overdue() {
            return false;
        }
        let mut candidate = self.witness.clone();
        edit(&mut candidate);
        let candidate = self.excerpts.cut(candidate);
        let is_violated = search(&candidate, self.budget) == Answer::NoOrder;
        if is_violated {
            self.witness = candidate;
        }
        is_violated
    }

    /// Tries without each half, then each quarter, and so on down to single ops. It starts from
    /// the end, so that of many violations an early one survives.
    fn drop_runs(&mut self) -> bool {
        let (before, pinned) = (self.loose_ops(), self.pinned);
        let mut run = before;
        while run > 1 && self.loose_ops() / run <= MAX_POLISHED {
            let mut end = self.loose_ops();
            run = run.min(end).div_ceil(2).max(1);
            while end > 0 && !self.budget.is_overdue() {
                let start = end.saturating_sub(run);
                self.attempt(|ops| {
                    let mut dropped = (0..).map(|at| (start..end).contains(&at));
                    ops.retain(|op| !is_loose(op, pinned) || dropped.next() == Some(false));
                });
                end = start.min(self.loose_ops());
            }
        }
        self.loose_ops() < before
    }

    /// Spares a search for each condition of each pinned op.
    fn strip_pinned(&mut self) {
        let Some(cell) = self.pinned else { return };
        self.attempt(|ops| {
            ops.iter_mut()
                .filter(|op| !is_loose(op, Some(cell)))
                .for_each(|op| op.conditions.clear());
        });
    }

    fn drop_keys(&mut self) -> bool {
        let keys: BTreeSet<u32> = self.witness.iter().flat_map(Op::keys).collect();
        let mut dropped = false;
        for key in keys {
            dropped |= self.attempt(|ops| {
                for op in ops {
                    op.conditions.retain(|condition| condition.cell.key != key);
                    op.writes.retain(|cell| cell.key != key);
                }
            });
        }
        dropped
    }

    fn drop_conditions(&mut self) -> bool {
        let conditions: Vec<_> = (self.witness.iter())
            .flat_map(|op| op.conditions.iter().map(|&condition| (op.entry, condition)))
            .collect();
        let mut dropped = false;
        for (entry, condition) in conditions {
            dropped |= self.attempt(|ops| {
                for op in ops.iter_mut().filter(|op| op.entry == entry) {
                    op.conditions.retain(|other| *other != condition);
                }
            });
        }
        dropped
    }
}

/// A write that a read cannot have seen is not needed for the proof. But without it a stale read
/// would look like a value that nobody wrote, so the nearest one is put back.
fn add_sources(whole: &[Op], witness: &mut Vec<Op>) {
    let mut written: HashSet<_> = witness.iter().flat_map(|op| &op.writes).copied().collect();
    for reader in witness.clone() {
        for cell in reader.conditions.iter().filter(|c| c.equal).map(|c| c.cell) {
            let mut writers = whole.iter().filter(|op| op.written(cell.key) == Some(cell.value));
            let earlier = writers.clone().rfind(|op| op.precedes(&reader));
            let later = writers.next().filter(|_| cell.value != ABSENT);
            let Some(source) = earlier.or(later).filter(|_| written.insert(cell)) else { continue };
            if let Some(op) = witness.iter_mut().find(|op| op.entry == source.entry) {
                op.writes.insert(op.writes.partition_point(|w| w.key < cell.key), cell);
            } else {
                let (conditions, writes) = (Default::default(), [cell].into_iter().collect());
                witness.push(Op { conditions, writes, ..*source });
            }
        }
    }
}
