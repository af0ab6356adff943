//! Follows who waits for whom, until it finds an op that can be placed, or a deadlock.

use std::ops::Range;

use super::Search;
use super::dead_end::DeadEnd;
use super::obstacle::Obstacles;
use super::problem::OpId;

const UNVISITED: u32 = u32::MAX;

/// Shorter chains are cheap to walk again, and the search chooses better when it does.
const LONG_CHAIN: usize = 64;

/// Scratch space, kept between walks to spare the allocations.
pub struct Walk {
    visited: Vec<OpId>,
    /// For each op, its index in `visited`.
    rank: Vec<u32>,
    path: Vec<Frame>,
    obstacles: Obstacles,
    /// What the last walk passed on its way to an op that can be placed, nearest last.
    trail: Vec<OpId>,
}

struct Frame {
    op: OpId,
    /// The part of `obstacles.awaited` that is still to be followed.
    awaited: Range<usize>,
    /// The lowest rank that anything visited from here waits for.
    lowest: u32,
    placed_from: usize,
    conditions_from: usize,
    denied_from: usize,
}

impl Walk {
    pub fn new(ops: usize) -> Self {
        let (visited, path, obstacles, trail) = Default::default();
        Self { visited, rank: vec![UNVISITED; ops], path, obstacles, trail }
    }

    /// From the required op `start`, finds an op with no obstacle. Failing that, there is a set of
    /// ops, one of them required, that all wait for each other, so that none can be the first.
    pub fn run(&mut self, search: &mut Search, start: OpId) -> Result<OpId, DeadEnd> {
        self.reset();
        if !self.enter(search, start) {
            return Ok(start);
        }
        loop {
            let frame = self.path.last_mut().expect("the start closes a deadlock at the latest");
            if let Some(at) = frame.awaited.next() {
                let next = self.obstacles.awaited[at];
                frame.lowest = frame.lowest.min(self.rank[next as usize]);
                if self.rank[next as usize] == UNVISITED && !self.enter(search, next) {
                    self.trail.clear();
                    self.trail.extend(self.path.iter().map(|frame| frame.op));
                    return Ok(next);
                }
                continue;
            }
            let (rank, lowest) = (self.rank[frame.op as usize], frame.lowest);
            if lowest == rank && search.problem.op(frame.op).required {
                return Err(DeadEnd::new(
                    search.problem,
                    &self.visited[rank as usize..],
                    &self.obstacles.placed[frame.placed_from..],
                    &self.obstacles.conditions[frame.conditions_from..],
                    &self.obstacles.denied[frame.denied_from..],
                ));
            }
            self.path.pop();
            if let Some(parent) = self.path.last_mut() {
                parent.lowest = parent.lowest.min(lowest);
            }
        }
    }

    /// The op that waited for the one just placed, if it has no obstacle left. This spares a long
    /// chain of waits from being walked again for each of its links.
    pub fn released(&mut self, search: &mut Search) -> Option<OpId> {
        if self.trail.len() < LONG_CHAIN {
            return None;
        }
        let waiter = self.trail.pop()?;
        self.reset();
        if search.state.is_placed(waiter) || self.enter(search, waiter) {
            self.trail.clear();
            return None;
        }
        Some(waiter)
    }

    /// Returns false if the op has no obstacle.
    fn enter(&mut self, search: &mut Search, op: OpId) -> bool {
        search.steps += 1;
        let out = &mut self.obstacles;
        let (awaited_from, placed_from, conditions_from, denied_from) =
            (out.awaited.len(), out.placed.len(), out.conditions.len(), out.denied.len());
        if !search.find_obstacle(op, self.path.iter().rev().map(|frame| frame.op), out) {
            return false;
        }
        let lowest = self.visited.len() as u32;
        self.rank[op as usize] = lowest;
        self.visited.push(op);
        let awaited = awaited_from..out.awaited.len();
        self.path.push(Frame { op, awaited, lowest, placed_from, conditions_from, denied_from });
        true
    }

    fn reset(&mut self) {
        for op in self.visited.drain(..) {
            self.rank[op as usize] = UNVISITED;
        }
        self.path.clear();
        self.obstacles.awaited.clear();
        self.obstacles.placed.clear();
        self.obstacles.conditions.clear();
        self.obstacles.denied.clear();
    }
}
