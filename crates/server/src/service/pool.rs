//! Memory that the connections share fairly.

use std::sync::Arc;

use quorate_replication::{Budget, Permit};

/// A connection may take more only while it holds less than is free. So one alone gets half,
/// the next half of the rest, and one that holds little finds room however greedy the others are.
pub(super) struct Pool {
    capacity_bytes: usize,
    used: Arc<Budget>,
}

/// What one connection holds of each pool.
pub struct Holdings {
    pub(super) arriving: Arc<Budget>,
    pub(super) under_way: Arc<Budget>,
    pub(super) unsent: Arc<Budget>,
    pub(super) scanned: Arc<Budget>,
    pub(super) watched: Arc<Budget>,
}

/// Gives its bytes back when dropped.
pub(super) struct Held {
    of_pool: Permit,
    _of_connection: Permit,
}

impl Held {
    pub fn bytes(&self) -> usize {
        self.of_pool.bytes()
    }
}

fn tally() -> Arc<Budget> {
    Budget::new(usize::MAX)
}

impl Default for Holdings {
    fn default() -> Self {
        Self {
            arriving: tally(),
            under_way: tally(),
            unsent: tally(),
            scanned: tally(),
            watched: tally(),
        }
    }
}

impl Pool {
    pub fn new(capacity_bytes: usize) -> Self {
        Self { capacity_bytes, used: tally() }
    }

    pub fn used_bytes(&self) -> usize {
        self.used.used_bytes()
    }

    pub fn has_room(&self, own: &Budget) -> bool {
        own.used_bytes() + self.used_bytes() < self.capacity_bytes
    }

    /// It grants any amount or nothing, so the largest request always fits in the end.
    pub fn take(&self, own: &Arc<Budget>, bytes: usize) -> Option<Held> {
        self.has_room(own).then(|| self.overdraw(own, bytes))
    }

    /// For work that has already been let in.
    pub fn overdraw(&self, own: &Arc<Budget>, bytes: usize) -> Held {
        Held { of_pool: self.used.overdraw(bytes), _of_connection: own.overdraw(bytes) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_connections_leave_room_for_another() {
        let pool = Pool::new(1024);
        let grab = |own| std::iter::from_fn(|| pool.take(&own, 1)).collect::<Vec<_>>();
        let held = [tally(), tally(), tally()].map(grab);
        assert_eq!(held.each_ref().map(Vec::len), [512, 256, 128]);
        drop(held);
        assert_eq!(pool.used_bytes(), 0);
    }
}
