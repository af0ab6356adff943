//! Read repair: a read that saw stale replicas mends them, without waiting for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use quorate_model::{CopySet, Entry, Relation, Shard};
use quorate_storage::node::{Op, Purpose};

use super::HealedRows;
use crate::message::Lane;
use crate::{Budget, Replicas, Tasks};

/// Of the read repairs that are under way, at one server.
const UNDER_WAY_BYTES: usize = 8 << 20;

pub(crate) struct ReadRepair {
    replicas: Arc<Replicas>,
    tasks: Arc<Tasks>,
    rows: Arc<HealedRows>,
    under_way: Arc<Budget>,
}

impl ReadRepair {
    pub fn new(replicas: Arc<Replicas>, tasks: Arc<Tasks>, rows: Arc<HealedRows>) -> Self {
        Self { replicas, tasks, rows, under_way: Budget::new(UNDER_WAY_BYTES) }
    }

    /// Sends each winner to the copies that lacked it. It goes as a write, so a fence stops one that
    /// comes too late. When too many are under way it is left to anti-entropy.
    pub fn send(&self, relation: &Relation, shard: &Shard, stale: &[(CopySet, Entry)]) {
        for copy in stale.iter().fold(CopySet::NONE, |all, (copies, _)| all | *copies).iter() {
            let missed = stale
                .iter()
                .filter(|(copies, _)| copies.contains(copy))
                .map(|(_, entry)| entry.clone());
            let rows = missed.clone().count() as u64;
            let op = Op::Store { entries: missed.collect(), purpose: Purpose::Write };
            let Some(permit) = self.under_way.take(op.size() + 2048) else { return };
            self.rows.read_repaired.fetch_add(rows, Relaxed);
            let (replicas, node, shard) =
                (Arc::clone(&self.replicas), shard.copies()[copy], relation.at(shard));
            self.tasks.spawn(async move {
                if let Err(why) = replicas.ask(node, shard, op, Lane::Bulk).await {
                    tracing::debug!(
                        "a read repair of {} was refused: {why}",
                        replicas.membership.layout().node_name(node)
                    );
                }
                drop(permit);
            });
        }
    }
}
