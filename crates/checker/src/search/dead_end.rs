//! What the search remembers of a failure.

use std::collections::HashMap;

use super::problem::{OpId, Problem};
use super::state::State;
use crate::op::{Condition, NEVER};

/// Facts under which no order can be completed, however they came about.
///
/// They are stored in full, not hashed, so a match is never an accident. `placed` and `waiting`
/// account for every writer that could upset one of `conditions`, which therefore stay true until
/// one of `waiting` is placed.
pub struct DeadEnd {
    /// These ops are not placed.
    pub waiting: Vec<OpId>,
    /// These ops are.
    pub placed: Vec<OpId>,
    /// These hold of the keys' current values.
    pub conditions: Vec<Condition>,
    /// Set if this op was denied the help of an unknown write. The dead end then proves nothing.
    pub denied: Option<OpId>,
}

impl DeadEnd {
    pub fn new(
        problem: &Problem,
        waiting: &[OpId],
        placed: &[OpId],
        conditions: &[Condition],
        denied: &[OpId],
    ) -> Self {
        // An op that follows a waiting one is waiting too, and need not be listed.
        let mut first_return = HashMap::new();
        for op in waiting.iter().map(|&id| problem.op(id)) {
            let first = first_return.entry(op.lane).or_insert(NEVER);
            *first = op.returned.min(*first);
        }
        let mut waiting = waiting.to_vec();
        waiting.retain(|&id| problem.op(id).call <= first_return[&problem.op(id).lane]);
        waiting.sort_unstable();
        waiting.shrink_to_fit();

        let mut placed = placed.to_vec();
        placed.sort_unstable();
        placed.dedup();
        placed.shrink_to_fit();

        let mut conditions = conditions.to_vec();
        conditions.sort_unstable_by_key(|c| (c.cell.value, c.equal));
        conditions.dedup();
        conditions.shrink_to_fit();
        Self { waiting, placed, conditions, denied: denied.iter().copied().max() }
    }

    /// Whether placing `id` now would make all the facts true.
    pub fn is_reached_by(&self, id: OpId, problem: &Problem, state: &State) -> bool {
        let op = problem.op(id);
        self.waiting.iter().all(|&other| !state.is_placed(other))
            && self.conditions.iter().all(|&condition| match op.written(condition.cell.key) {
                Some(value) => (value == condition.cell.value) == condition.equal,
                None => state.holds(condition),
            })
            && self.placed.iter().rev().all(|&other| other == id || state.is_placed(other))
    }

    /// Whether the facts, true until `id` was taken back, needed it.
    pub fn is_left_without(&self, id: OpId, state: &State) -> bool {
        self.placed.binary_search(&id).is_ok() || !self.conditions.iter().all(|&c| state.holds(c))
    }

    pub fn bytes(&self) -> usize {
        // Twice the struct, for the slack of the list that holds it and the allocator's headers.
        2 * size_of::<Self>()
            + size_of_val(&*self.waiting)
            + size_of_val(&*self.placed)
            + size_of_val(&*self.conditions)
    }
}
