//! A serial order under construction, which can grow and shrink at its end.

use super::problem::{OpId, Problem};
use crate::op::Condition;

pub struct State<'p> {
    problem: &'p Problem,
    order: Vec<OpId>,
    /// The value that each write of the order replaced.
    replaced: Vec<u32>,
    placed: Vec<bool>,
    /// What each key holds.
    current: Vec<u32>,
    /// For each value, how many of its writers are not placed.
    writers_left: Vec<u32>,
    /// For each value, an index into its readers from which all are placed.
    readers_end: Vec<u32>,
    agenda: Queue<'p>,
    lanes: Vec<Queue<'p>>,
}

/// The first op that is not placed, of a list in order of return.
struct Queue<'p> {
    ops: &'p [OpId],
    first: usize,
}

impl Queue<'_> {
    fn first(&self) -> Option<OpId> {
        self.ops.get(self.first).copied()
    }

    fn advance(&mut self, placed: &[bool]) {
        while self.first().is_some_and(|id| placed[id as usize]) {
            self.first += 1;
        }
    }

    fn rewind(&mut self, problem: &Problem, id: OpId) {
        let rank = |id: &OpId| (problem.op(*id).returned, *id);
        if let Ok(at) = self.ops[..self.first].binary_search_by_key(&rank(&id), rank) {
            self.first = at;
        }
    }
}

impl<'p> State<'p> {
    pub fn new(problem: &'p Problem) -> Self {
        Self {
            problem,
            order: Vec::new(),
            replaced: Vec::new(),
            placed: vec![false; problem.ops.len()],
            current: problem.initial.clone(),
            writers_left: problem.value_writers.iter().map(|w| w.len() as u32).collect(),
            readers_end: problem.readers.iter().map(|r| r.len() as u32).collect(),
            agenda: Queue { ops: &problem.agenda, first: 0 },
            lanes: problem.lanes.iter().map(|ops| Queue { ops, first: 0 }).collect(),
        }
    }

    pub fn is_placed(&self, id: OpId) -> bool {
        self.placed[id as usize]
    }

    pub fn current(&self, key: u32) -> u32 {
        self.current[key as usize]
    }

    pub fn holds(&self, condition: Condition) -> bool {
        (self.current(condition.cell.key) == condition.cell.value) == condition.equal
    }

    pub fn can_be_written_again(&self, value: u32) -> bool {
        self.writers_left[value as usize] > 0
    }

    /// The required op with the earliest return that is not placed.
    pub fn most_urgent(&self) -> Option<OpId> {
        self.agenda.first()
    }

    /// The op of the lane with the earliest return that is not placed.
    pub fn head(&self, lane: u32) -> Option<OpId> {
        self.lanes[lane as usize].first()
    }

    /// A required op other than `except` that has yet to read `value`.
    pub fn pending_reader(&mut self, value: u32, except: OpId) -> Option<OpId> {
        let readers = &self.problem.readers[value as usize];
        let end = &mut self.readers_end[value as usize];
        while *end > 0 && self.placed[readers[*end as usize - 1] as usize] {
            *end -= 1;
        }
        let mut pending = readers[..*end as usize].iter().rev().copied();
        pending.find(|&id| id != except && !self.placed[id as usize])
    }

    pub fn place(&mut self, id: OpId) {
        let op = self.problem.op(id);
        self.order.push(id);
        self.placed[id as usize] = true;
        for cell in &op.writes {
            self.replaced.push(std::mem::replace(&mut self.current[cell.key as usize], cell.value));
            self.writers_left[cell.value as usize] -= 1;
        }
        self.agenda.advance(&self.placed);
        self.lanes[op.lane as usize].advance(&self.placed);
    }

    /// Takes back the last op, if there is one.
    pub fn undo(&mut self) -> Option<OpId> {
        let id = self.order.pop()?;
        let op = self.problem.op(id);
        self.placed[id as usize] = false;
        let replaced = self.replaced.drain(self.replaced.len() - op.writes.len()..);
        for (cell, before) in op.writes.iter().zip(replaced) {
            self.current[cell.key as usize] = before;
            self.writers_left[cell.value as usize] += 1;
        }
        for condition in &op.conditions {
            let value = condition.cell.value as usize;
            self.readers_end[value] = self.problem.readers[value].len() as u32;
        }
        self.agenda.rewind(self.problem, id);
        self.lanes[op.lane as usize].rewind(self.problem, id);
        Some(id)
    }
}
