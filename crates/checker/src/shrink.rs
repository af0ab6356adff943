//! Reduces ops with no order to a few that still have none.

use std::collections::{BTreeSet, HashSet};

use crate::decide::BASE_EFFORT;
use crate::excerpt::Excerpts;
use crate::op::{ABSENT, Op};
use crate::search::{Answer, Budget, search};

/// Beyond this many ops nobody reads a witness, so polishing it is not worth a search for each.
const MAX_POLISHED: usize = 256;

struct Shrinker {
    excerpts: Excerpts,
    witness: Vec<Op>,
    budget: Budget,
}

/// `violating` is a sound excerpt of `whole`, and so is the result. When time runs out, it is
/// merely longer than it need be.
pub fn shrink(whole: &[Op], violating: Vec<Op>, budget: Budget) -> Vec<Op> {
    let budget = Budget { effort: 2 * BASE_EFFORT, ..budget };
    let mut shrinker = Shrinker { excerpts: Excerpts::of(whole), witness: violating, budget };
    shrinker.drop_runs();
    if shrinker.witness.len() <= MAX_POLISHED {
        // What is left is small, and may be dense.
        shrinker.budget.effort *= 16;
        while shrinker.drop_keys() | shrinker.drop_conditions() | shrinker.drop_runs() {}
        add_sources(whole, &mut shrinker.witness);
    }
    shrinker.witness
}

impl Shrinker {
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
        let before = self.witness.len();
        let mut run = before;
        while run > 1 && self.witness.len() / run <= MAX_POLISHED {
            run = run.min(self.witness.len()).div_ceil(2);
            let mut end = self.witness.len();
            while end > 0 {
                let start = end.saturating_sub(run);
                self.attempt(|ops| drop(ops.drain(start..end)));
                end = start.min(self.witness.len());
            }
        }
        self.witness.len() < before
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
