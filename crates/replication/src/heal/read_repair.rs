//! Read repair: a read that saw stale replicas mends them, without waiting for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use quorate_model::{CopySet, Entry, Relation, ShardId};
use quorate_storage::node::{Op, Purpose};

use crate::DataCentre;
use crate::message::Lane;

impl DataCentre {
    /// Sends each winner to the copies that lacked it. It goes as a write, so a fence stops one that
    /// comes too late. When too many are under way it is left to anti-entropy.
    pub(crate) fn read_repair(
        &self,
        relation: &Relation,
        shard: ShardId,
        stale: &[(CopySet, Entry)],
    ) {
        let Some(dc) = self.this.upgrade() else { return };
        for copy in stale.iter().fold(CopySet::NONE, |all, (copies, _)| all | *copies).iter() {
            let missed = stale
                .iter()
                .filter(|(copies, _)| copies.contains(copy))
                .map(|(_, entry)| entry.clone());
            let rows = missed.clone().count() as u64;
            let op = Op::Store { entries: missed.collect(), purpose: Purpose::Write };
            let Some(permit) = self.healing.read_repairs.take(op.size() + 2048) else { return };
            self.healing.rows.read_repaired.fetch_add(rows, Relaxed);
            let (dc, node) = (Arc::clone(&dc), relation.placement.copies(shard.index)[copy]);
            self.spawn(async move {
                if let Err(why) = dc.ask(node, shard, op, Lane::Bulk).await {
                    tracing::debug!(
                        "a read repair of {} was refused: {why}",
                        dc.layout.node_name(node)
                    );
                }
                drop(permit);
            });
        }
    }
}
