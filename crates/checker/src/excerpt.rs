//! Cuts a part out of a history without inventing a violation.
//!
//! Leaving out a write would make whoever read it look wrong. So a condition stays only if every
//! write that it could have seen stays too. Then any order of the whole, cut down, is an order of
//! the part, and a part with no order proves that the whole has none.

use std::collections::HashMap;

use crate::op::{Condition, Op};

/// A key, and one of its values or else `None` for any.
type Target = (u32, Option<u32>);

pub struct Excerpts {
    whole: WriteTimes,
}

impl Excerpts {
    pub fn of(whole: &[Op]) -> Self {
        Self { whole: WriteTimes::new(whole) }
    }

    /// Drops the conditions that `part` cannot answer for. The rest is a sound excerpt.
    pub fn cut(&self, mut part: Vec<Op>) -> Vec<Op> {
        let kept = WriteTimes::new(&part);
        let overwrites = Overwrites::new(&part);
        for op in &mut part {
            let (lane, call, returned) = (op.lane, op.call, op.returned);
            op.conditions.retain(|&mut Condition { cell, equal }| {
                let target = (cell.key, equal.then_some(cell.value));
                let since = overwrites.latest_call(cell.key, lane, call);
                kept.count_visible(target, lane, since, returned)
                    == self.whole.count_visible(target, lane, since, returned)
            });
        }
        part.retain(|op| !op.is_idle());
        part
    }
}

/// The lane and time of every write's call and return, sorted.
struct WriteTimes {
    calls: Vec<(Target, u32, u64)>,
    returns: Vec<(Target, u32, u64)>,
}

impl WriteTimes {
    fn new(ops: &[Op]) -> Self {
        let (mut calls, mut returns) = (Vec::new(), Vec::new());
        for op in ops {
            for target in op.writes.iter().flat_map(|w| [(w.key, None), (w.key, Some(w.value))]) {
                calls.push((target, op.lane, op.call));
                returns.push((target, op.lane, op.returned));
            }
        }
        calls.sort_unstable();
        returns.sort_unstable();
        Self { calls, returns }
    }

    /// Counts the writes, but for those of `lane` that ended before `since` or began after `until`.
    fn count_visible(&self, target: Target, lane: u32, since: u64, until: u64) -> usize {
        let start = self.calls.partition_point(|write| write.0 < target);
        let end = self.calls.partition_point(|write| write.0 <= target);
        let (calls, returns) = (&self.calls[start..end], &self.returns[start..end]);
        let too_early = returns.partition_point(|&(_, l, time)| (l, time) < (lane, since))
            - returns.partition_point(|&(_, l, _)| l < lane);
        let too_late = calls.partition_point(|&(_, l, _)| l <= lane)
            - calls.partition_point(|&(_, l, time)| (l, time) <= (lane, until));
        calls.len() - too_early - too_late
    }
}

/// For each key and lane, the returns of its writes in order, each with the latest call so far.
struct Overwrites(HashMap<(u32, u32), Vec<(u64, u64)>>);

impl Overwrites {
    fn new(ops: &[Op]) -> Self {
        let mut writes = HashMap::<_, Vec<_>>::new();
        for op in ops {
            for cell in &op.writes {
                writes.entry((cell.key, op.lane)).or_default().push((op.returned, op.call));
            }
        }
        for times in writes.values_mut() {
            times.sort_unstable();
            for at in 1..times.len() {
                times[at].1 = times[at].1.max(times[at - 1].1);
            }
        }
        Self(writes)
    }

    /// Any write of the lane that ended before the result was overwritten by `time`.
    fn latest_call(&self, key: u32, lane: u32, time: u64) -> u64 {
        let times = self.0.get(&(key, lane)).map_or(&[][..], Vec::as_slice);
        let ended = &times[..times.partition_point(|&(returned, _)| returned < time)];
        ended.last().map_or(0, |&(_, call)| call)
    }
}
