//! A shortcut for `view`: finds a read whose every possible source is ruled out by causality.
//!
//! Without real time, any old delete might be the source of a read of null, and the search would
//! refute them one by one. Vector clocks over lane order and sole sources refute them all at once.
//! The clocks may miss an ordering but never invent one, so finding nothing proves nothing.

use super::problem::{OpId, Problem};
use crate::op::{Cell, NEVER};

/// The clocks take four bytes for each op and lane.
const MAX_LANES: usize = 32;

/// A second pass reaches the sources that returned after their readers.
const PASSES: usize = 2;

/// Returns the reader, and the index of the read among its conditions.
pub fn find_sourceless_read(problem: &Problem) -> Option<(OpId, usize)> {
    let is_sequential = |lane: &Vec<OpId>| {
        lane.windows(2).all(|pair| problem.op(pair[0]).precedes(problem.op(pair[1])))
    };
    if !(2..=MAX_LANES).contains(&problem.lanes.len()) || !problem.lanes.iter().all(is_sequential) {
        return None;
    }
    let clocks = Clocks::new(problem);
    problem.lanes.iter().flatten().find_map(|&reader| {
        let at = problem.op(reader).conditions.iter().position(|read| {
            read.equal
                && sole_source(problem, read.cell).is_none()
                && !clocks.has_source(reader, read.cell)
        })?;
        Some((reader, at))
    })
}

fn sole_source(problem: &Problem, cell: Cell) -> Option<OpId> {
    let writers = &problem.value_writers[cell.value as usize];
    let first = writers.closed.first().map(|writer| writer.op).or(writers.open.first().copied());
    first.filter(|_| writers.len() == 1 && !problem.is_initial(cell))
}

struct Clocks<'p> {
    problem: &'p Problem,
    /// For each op and lane, how many of the lane's ops come no later in any order that has it.
    counts: Vec<u32>,
    /// For each op, how many of its lane precede it.
    position: Vec<u32>,
}

impl<'p> Clocks<'p> {
    fn new(problem: &'p Problem) -> Self {
        let width = problem.lanes.len();
        let position: Vec<_> = (problem.ops.iter())
            .map(|op| {
                let lane = &problem.lanes[op.lane as usize];
                lane.partition_point(|&other| problem.op(other).precedes(op)) as u32
            })
            .collect();
        let mut counts = vec![0; width * problem.ops.len()];
        for _ in 0..PASSES {
            for (id, op) in problem.ops.iter().enumerate() {
                let lane = op.lane as usize;
                let previous = problem.lanes[lane][..position[id] as usize].last().copied();
                let reads = op.conditions.iter().filter(|read| read.equal);
                for cause in reads.filter_map(|r| sole_source(problem, r.cell)).chain(previous) {
                    for at in 0..width {
                        let inherited = counts[cause as usize * width + at];
                        counts[id * width + at] = counts[id * width + at].max(inherited);
                    }
                }
                let own = &mut counts[id * width + lane];
                *own = (*own).max(position[id] + u32::from(op.returned != NEVER));
            }
        }
        Self { problem, counts, position }
    }

    /// Whether `a`, an op that returned, is `b` or must come before it.
    fn leads_to(&self, a: OpId, b: OpId) -> bool {
        let at = b as usize * self.problem.lanes.len() + self.problem.op(a).lane as usize;
        self.position[a as usize] < self.counts[at]
    }

    fn has_source(&self, reader: OpId, cell: Cell) -> bool {
        let problem = self.problem;
        let overwrites: Vec<_> = (problem.key_writers[cell.key as usize].by_lane())
            .filter_map(|lane| {
                let earlier =
                    lane.partition_point(|w| w.op != reader && self.leads_to(w.op, reader));
                lane[..earlier].last().map(|writer| writer.op)
            })
            .filter(|&writer| problem.op(writer).written(cell.key) != Some(cell.value))
            .collect();
        let is_overwritten = |source| overwrites.iter().any(|&other| self.leads_to(source, other));
        let is_in_time = |source| !self.leads_to(reader, source);
        let sources = &problem.value_writers[cell.value as usize];
        (overwrites.is_empty() && problem.is_initial(cell))
            || sources.open.iter().copied().any(is_in_time)
            || sources.by_lane().any(|lane| {
                let first_intact = lane.get(lane.partition_point(|w| is_overwritten(w.op)));
                first_intact.is_some_and(|source| is_in_time(source.op))
            })
    }
}
