//! What the leader has decided, and nodes may not have applied yet.

use std::collections::{BTreeSet, HashMap, VecDeque};

use quorate_model::{Entry, Record, RelationId};

use crate::{RequestId, RowId};

/// The ids that are remembered here, so that a new one needs no look-up on a node.
const RECENT_IDS: usize = 100_000;

/// Every effect after the floor is in here. So for any other row, a node that has reached the floor
/// has the latest version.
pub(super) struct Overlay {
    pub floor: u64,
    /// With the index of its last change. A deleted row is a tombstone. It is never iterated.
    rows: HashMap<RowId, (u64, Record)>,
    changes: VecDeque<(u64, RowId, usize)>,
    pub bytes: usize,
    /// Every id above `unknown_ids` that has a receipt.
    recent_ids: BTreeSet<RequestId>,
    unknown_ids: RequestId,
}

impl Overlay {
    pub fn new(floor: u64, last_id: RequestId) -> Self {
        Self {
            floor,
            rows: HashMap::new(),
            changes: VecDeque::new(),
            bytes: 0,
            recent_ids: BTreeSet::new(),
            unknown_ids: last_id,
        }
    }

    pub fn get(&self, row: &RowId) -> Option<&Record> {
        self.rows.get(row).map(|(_, record)| record)
    }

    pub fn insert(&mut self, index: u64, relation: RelationId, entry: &Entry) {
        let row = RowId { relation, key: entry.key.clone() };
        self.bytes += entry.size();
        self.changes.push_back((index, row.clone(), entry.size()));
        self.rows.insert(row, (index, entry.record.clone()));
    }

    pub fn raise_floor(&mut self, floor: u64) {
        self.floor = self.floor.max(floor);
        while let Some((_, row, bytes)) = self.changes.pop_front_if(|(index, ..)| *index <= floor) {
            self.bytes -= bytes;
            if self.rows.get(&row).is_some_and(|(last, _)| *last <= floor) {
                self.rows.remove(&row);
            }
        }
    }

    /// Whether it is certain that the id has no receipt.
    pub fn is_new(&self, id: RequestId) -> bool {
        id > self.unknown_ids && !self.recent_ids.contains(&id)
    }

    pub fn remember(&mut self, id: RequestId) {
        if id > self.unknown_ids && self.recent_ids.insert(id) && self.recent_ids.len() > RECENT_IDS
        {
            self.unknown_ids = self.recent_ids.pop_first().unwrap_or(id);
        }
    }
}
