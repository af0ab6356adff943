//! Looks for a serial order of some ops, or proves that there is none.
//!
//! The order grows from the front. Each step takes the required op with the earliest return and
//! follows what it waits for (`walk`, `obstacle`) to an op that can be placed. So ops with no
//! bearing on each other are never permuted, and an unknown write is placed only when needed.
//!
//! If the walk finds a deadlock, the few facts that caused it become a `DeadEnd`. The search
//! takes ops back until those facts no longer hold, however far that is, and from then on the op
//! that brought them about has one more obstacle. A dead end that holds of the empty order is a
//! violation. Heuristics choose only among ops with no obstacle, so they cannot change a verdict.
//!
//! An unknown write can explain almost any read, but only once, and one that is wasted is missed
//! much later. So each op must first try for a while to do without. Dead ends met that way steer
//! the search and never decide it.

mod causality;
mod dead_end;
mod obstacle;
mod problem;
mod state;
mod walk;

use std::time::Instant;

use self::dead_end::DeadEnd;
use self::problem::{OpId, Problem};
use self::state::State;
use self::walk::Walk;
use crate::Limit;
use crate::op::{Cell, NEVER, Op};

const STEPS_BETWEEN_CLOCK_READS: u64 = 4096;

/// How many readers of a repeated value are considered before it is overwritten.
const READER_LOOKBACK: usize = 16;

/// How many times in a row one op may give way to another.
const MAX_YIELDS: usize = 4;

/// The most dead ends that one op meets in doing without an unknown write.
const MAX_PATIENCE: u64 = 2048;

/// The most ops that are taken back at once for that purpose.
const MAX_RATIONED_UNDO: usize = 256;

#[derive(Clone, Copy)]
pub struct Budget {
    pub deadline: Option<Instant>,
    pub memory_bytes: usize,
    /// The steps allowed for each op. Unlike time, it cuts every run short at the same point.
    pub effort: u64,
}

impl Budget {
    pub fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Order,
    NoOrder,
    NeedsMoreEffort,
    Exceeded(Limit),
}

struct Search<'p> {
    problem: &'p Problem,
    state: State<'p>,
    /// For each op, the dead ends that placing it has led to.
    dead_ends: Vec<Vec<DeadEnd>>,
    /// For each op, how many more dead ends it must meet before an unknown write may help it.
    patience: Vec<u32>,
    steps: u64,
}

/// `ops` are in order of call.
pub fn search(ops: &[Op], budget: Budget) -> Answer {
    let mut bytes = Problem::estimate_bytes(ops);
    if bytes > budget.memory_bytes {
        return Answer::Exceeded(Limit::Memory);
    }
    let problem = &Problem::new(ops);
    if causality::find_sourceless_read(problem).is_some() {
        return Answer::NoOrder;
    }
    let dead_ends = ops.iter().map(|_| Vec::new()).collect();
    let patience = vec![budget.effort.min(MAX_PATIENCE) as u32; ops.len()];
    let mut search = Search { problem, state: State::new(problem), dead_ends, patience, steps: 0 };
    let mut walk = Walk::new(ops.len());
    // Small inputs get the allowance of a middling one: it costs little, and they are often dense.
    let max_steps = budget.effort.saturating_mul(ops.len() as u64 + 1000);
    let mut next_clock_read = 0;

    while let Some(urgent) = search.state.most_urgent() {
        if search.steps >= next_clock_read {
            next_clock_read = search.steps + STEPS_BETWEEN_CLOCK_READS;
            if budget.is_overdue() {
                return Answer::Exceeded(Limit::Time);
            } else if bytes > budget.memory_bytes {
                return Answer::Exceeded(Limit::Memory);
            } else if search.steps > max_steps {
                return Answer::NeedsMoreEffort;
            }
        }
        match search.choose(&mut walk, urgent) {
            Ok(id) => search.state.place(id),
            Err(dead_end) => match (search.back_out_of(&dead_end), dead_end.denied) {
                (None, None) => return Answer::NoOrder,
                (None, Some(reader)) => search.patience[reader as usize] = 0,
                (Some(culprit), denied) => {
                    if let Some(reader) = denied {
                        search.patience[reader as usize] -= 1;
                    }
                    bytes += dead_end.bytes();
                    search.dead_ends[culprit as usize].push(dead_end);
                }
            },
        }
    }
    Answer::Order
}

/// A read that causality alone shows to have no source: its op's entry, and what it read.
pub fn sourceless_read(ops: &[Op]) -> Option<(usize, Cell)> {
    let (reader, at) = causality::find_sourceless_read(&Problem::new(ops))?;
    let reader = &ops[reader as usize];
    Some((reader.entry, reader.conditions[at].cell))
}

impl Search<'_> {
    fn choose(&mut self, walk: &mut Walk, urgent: OpId) -> Result<OpId, DeadEnd> {
        if let Some(waiter) = walk.released(self) {
            return Ok(waiter);
        }
        let mut choice = walk.run(self, urgent)?;
        for _ in 0..MAX_YIELDS {
            let Some(reader) = self.likely_reader(choice) else { break };
            let instead = walk.run(self, reader)?;
            if std::mem::replace(&mut choice, instead) == instead {
                break;
            }
        }
        Ok(choice)
    }

    /// An op that probably read a value that `id` is about to overwrite. Nothing forces it to go
    /// first, as the value can be written again, but letting it saves most of the backtracking.
    fn likely_reader(&self, id: OpId) -> Option<OpId> {
        let op = self.problem.op(id);
        let urgent = self.problem.op(self.state.most_urgent()?);
        let deadline = if op.returned == NEVER { urgent.returned } else { op.returned };
        op.writes.iter().find_map(|cell| {
            let readers = &self.problem.readers[self.state.current(cell.key) as usize];
            let started = readers.partition_point(|&r| self.problem.op(r).call <= deadline);
            let recent = &readers[started.saturating_sub(READER_LOOKBACK)..started];
            recent.iter().copied().find(|&reader| reader != id && !self.state.is_placed(reader))
        })
    }

    fn is_rationed(&self, id: OpId) -> bool {
        self.patience[id as usize] > 0
    }

    /// Takes ops back until the dead end no longer holds, and returns the last of them.
    fn back_out_of(&mut self, dead_end: &DeadEnd) -> Option<OpId> {
        let reach = if dead_end.denied.is_some() { MAX_RATIONED_UNDO } else { usize::MAX };
        for _ in 0..reach {
            let id = self.state.undo()?;
            if dead_end.is_left_without(id, &self.state) {
                return Some(id);
            }
        }
        None
    }
}
