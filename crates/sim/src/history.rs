//! What the clients asked, and what they were told.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use parking_lot::Mutex;
use quorate_model::{NodeId, Policy, Relation, Timestamp};
use tokio::time::Instant;

/// What all requests have.
#[derive(Clone)]
pub struct Call {
    pub client: u64,
    pub relation: Arc<Relation>,
    /// Pinned to the request's home.
    pub policy: Policy,
    pub called: Instant,
    pub returned: Instant,
}

#[derive(Clone, Debug)]
pub enum Fate {
    /// With the nodes that were counted, for each fragment's range.
    Acknowledged(Timestamp, Vec<(std::ops::Range<u32>, NodeId)>),
    NotApplied,
    Unknown,
}

#[derive(Clone)]
pub struct Wrote {
    pub call: Call,
    /// Each value is used once in a run. `None` is a delete.
    pub rows: Vec<(i64, Option<i64>)>,
    pub fate: Fate,
}

impl Wrote {
    /// The stamp, and the nodes that were counted for a key, if the write was acknowledged.
    pub fn acknowledged(&self, key: i64) -> Option<(Timestamp, BTreeSet<NodeId>)> {
        let Fate::Acknowledged(stamp, counted) = &self.fate else { return None };
        let fragment = self.call.relation.fragment_of(&crate::world::key(&self.call.relation, key));
        Some((
            *stamp,
            counted
                .iter()
                .filter(|(fragments, _)| fragments.contains(&fragment))
                .map(|(_, node)| *node)
                .collect(),
        ))
    }
}

/// One answered page.
#[derive(Clone)]
pub struct Saw {
    pub call: Call,
    /// Every key that the page covered, with the value and the stamp of its row.
    pub rows: Vec<(i64, Option<(i64, Timestamp)>)>,
}

#[derive(Default)]
pub struct History {
    pub writes: Mutex<Vec<Wrote>>,
    pub reads: Mutex<Vec<Saw>>,
    /// What a client could tell was wrong from one answer alone.
    pub complaints: Mutex<Vec<String>>,
    last_value: AtomicI64,
}

impl History {
    pub fn fresh_value(&self) -> i64 {
        self.last_value.fetch_add(1, Relaxed) + 1
    }

    /// The acknowledged writes and the answered reads.
    pub fn counts(&self) -> (usize, usize) {
        let acknowledged = self
            .writes
            .lock()
            .iter()
            .filter(|write| matches!(write.fate, Fate::Acknowledged(..)))
            .count();
        (acknowledged, self.reads.lock().len())
    }
}
