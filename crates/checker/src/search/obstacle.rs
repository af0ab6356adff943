//! Why an op cannot be placed next.
//!
//! Each rule names ops of which at least one must be placed before this one, and the facts about
//! the present state that the claim rests on.

use super::Search;
use super::problem::{OpId, Writers};
use crate::op::{Cell, Condition, NEVER};

/// How many of the ops that wait for this one are searched for one that also precedes it.
const CYCLE_LOOKBACK: usize = 32;

/// The obstacles of several ops, end to end.
#[derive(Default)]
pub struct Obstacles {
    pub awaited: Vec<OpId>,
    pub placed: Vec<OpId>,
    pub conditions: Vec<Condition>,
    pub denied: Vec<OpId>,
}

impl Search<'_> {
    /// Appends one obstacle of `id`, or returns false if it has none. `waiters` are the ops that
    /// led here, nearest first. Rules that rest on fewer facts come first, as they teach more.
    pub(super) fn find_obstacle(
        &mut self,
        id: OpId,
        waiters: impl Iterator<Item = OpId>,
        out: &mut Obstacles,
    ) -> bool {
        self.awaits_predecessor(id, waiters, out)
            || self.awaits_value(id, true, out)
            || self.awaits_reader(id, out)
            || self.leads_to_dead_end(id, out)
            || self.awaits_value(id, false, out)
    }

    fn awaits_predecessor(
        &self,
        id: OpId,
        waiters: impl Iterator<Item = OpId>,
        out: &mut Obstacles,
    ) -> bool {
        let op = self.problem.op(id);
        let precedes = |other: &OpId| self.problem.op(*other).precedes(op);
        let predecessor = match self.state.head(op.lane).filter(precedes) {
            // A waiter closes a cycle at once, without dragging in the rest of the lane.
            Some(head) => waiters.take(CYCLE_LOOKBACK).find(precedes).or(Some(head)),
            None => self.problem.twin[id as usize].filter(|&twin| !self.state.is_placed(twin)),
        };
        out.awaited.extend(predecessor);
        predecessor.is_some()
    }

    /// A condition is false, so a write must make it true. With `sole_source`, looks only at reads
    /// that no more than one op could satisfy.
    fn awaits_value(&mut self, id: OpId, sole_source: bool, out: &mut Obstacles) -> bool {
        let problem = self.problem;
        let writers_of = |condition: &Condition| match condition.equal {
            true => &problem.value_writers[condition.cell.value as usize],
            false => &problem.key_writers[condition.cell.key as usize],
        };
        let mut unmet = problem.op(id).conditions.iter().filter(|&&c| !self.state.holds(c));
        let Some(&wanted) = unmet.find(|c| !sole_source || (c.equal && writers_of(c).len() <= 1))
        else {
            return false;
        };
        let (awaited_before, placed_before) = (out.awaited.len(), out.placed.len());
        self.account_for_writers(writers_of(&wanted), id, wanted, out);

        // A value that has not been written yet is not there: that needs no fact of its own.
        if !wanted.equal || out.placed.len() > placed_before || problem.is_initial(wanted.cell) {
            out.conditions.push(Condition { equal: !wanted.equal, ..wanted });
        }
        // Likeliest source first, and a write that someone else may need last.
        let deadline = problem.op(id).returned;
        out.awaited[awaited_before..].sort_by_key(|&writer| {
            let writer = problem.op(writer);
            let is_read = |cell: &Cell| !problem.readers[cell.value as usize].is_empty();
            let is_open = writer.returned == NEVER;
            (
                writer.call > deadline,
                is_open,
                is_open && writer.writes.iter().any(is_read),
                writer.call,
            )
        });
        true
    }

    /// The op would destroy the last copy of a value that someone has yet to read.
    fn awaits_reader(&mut self, id: OpId, out: &mut Obstacles) -> bool {
        for &cell in &self.problem.op(id).writes {
            let value = self.state.current(cell.key);
            if !self.state.can_be_written_again(value)
                && let Some(reader) = self.state.pending_reader(value, id)
            {
                let wanted = Condition { cell: Cell { value, ..cell }, equal: true };
                let writers = &self.problem.value_writers[value as usize];
                self.account_for_writers(writers, reader, wanted, out);
                out.awaited.push(reader);
                return true;
            }
        }
        false
    }

    fn leads_to_dead_end(&mut self, id: OpId, out: &mut Obstacles) -> bool {
        let known = &self.dead_ends[id as usize];
        let found = known.iter().rposition(|end| {
            end.denied.is_none_or(|reader| self.is_rationed(reader))
                && end.is_reached_by(id, self.problem, &self.state)
        });
        self.steps += (known.len() - found.unwrap_or(0)) as u64 / 4;
        let Some(dead_end) = found.map(|at| &known[at]) else { return false };
        let op = self.problem.op(id);
        out.awaited.extend(&dead_end.waiting);
        out.denied.extend(dead_end.denied);
        out.placed.extend(dead_end.placed.iter().filter(|&&other| other != id));
        out.conditions
            .extend(dead_end.conditions.iter().filter(|c| op.written(c.cell.key).is_none()));
        true
    }

    /// Covers every writer that could give `reader` what it wants: each is listed as awaited or
    /// as placed, or follows an awaited op or the reader, or precedes a placed one.
    fn account_for_writers(
        &mut self,
        writers: &Writers,
        reader: OpId,
        wanted: Condition,
        out: &mut Obstacles,
    ) {
        let (problem, state) = (self.problem, &self.state);
        let is_too_late = |id: OpId| problem.op(reader).precedes(problem.op(id));
        let would_help = |id: OpId| {
            let writes_it = problem.op(id).written(wanted.cell.key) == Some(wanted.cell.value);
            id != reader && writes_it == wanted.equal && !is_too_late(id)
        };
        let mut visited = writers.open.len();
        for lane in writers.by_lane() {
            let head = state.head(lane[0].lane);
            let horizon = head.map_or(NEVER, |head| problem.op(head).returned);
            let (started, behind_head) =
                lane.split_at(lane.partition_point(|w| problem.op(w.op).call <= horizon));
            match behind_head {
                [] => {}
                [first, ..] if is_too_late(first.op) => {}
                [only] => out.awaited.push(only.op),
                _ => out.awaited.extend(head),
            }
            let mut implied_before = 0;
            for writer in started.iter().rev() {
                if writer.latest_return < implied_before {
                    break;
                }
                visited += 1;
                let op = problem.op(writer.op);
                if !state.is_placed(writer.op) {
                    out.awaited.extend(Some(writer.op).filter(|&id| would_help(id)));
                } else if op.returned >= implied_before {
                    out.placed.push(writer.op);
                    implied_before = implied_before.max(op.call);
                }
            }
        }
        let is_spare = |id: OpId| !problem.op(id).required && !state.is_placed(id);
        let is_denied = self.is_rationed(reader)
            && writers.open.iter().any(|&id| is_spare(id) && would_help(id));
        if is_denied {
            out.denied.push(reader);
        }
        for &id in writers.open.iter().filter(|&&id| !is_denied || problem.op(id).required) {
            if state.is_placed(id) {
                out.placed.push(id);
            } else if would_help(id) {
                out.awaited.push(id);
            }
        }
        self.steps += visited as u64 / 4;
    }
}
