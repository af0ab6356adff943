//! Cutting the log short.
//!
//! An entry goes only once, for every shard, [enough nodes](crate::durable) have it synced.
//! Until then the log is what makes it durable. A snapshot stands in for the entries before it, so it
//! is of that same index and no later. While watchers lease it, more is kept as their history.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::SeqCst;

use quorate_model::{Failure, NodeId};
use tokio::time::{Instant, sleep};

use super::Raft;
use crate::Member;
use crate::durable::is_durable;
use crate::failure::stopped;
use crate::step::Checkpoint;

const CANDIDATES: usize = 256;

impl Member {
    pub(super) async fn compact(&self, raft: &Raft) -> Result<(), Failure> {
        // Each with the bytes that had been applied by then, and when that was.
        let mut candidates: VecDeque<(Checkpoint, u64, Instant)> = VecDeque::new();
        let (mut seen_bytes, mut cut_bytes) = (0, 0);
        loop {
            sleep(self.options.compaction_interval).await;
            let (applied, bytes) = {
                let inner = raft.log.inner.lock();
                (inner.applied.clone(), inner.applied_bytes)
            };
            if std::mem::replace(&mut seen_bytes, bytes) != bytes {
                candidates.push_back((applied, bytes, Instant::now()));
            }
            if candidates.len() > CANDIDATES {
                // Whichever is nearest in time to its neighbours goes, so that they stay evenly spread.
                let gap = |at: &usize| candidates[at + 1].2 - candidates[at - 1].2;
                (1..CANDIDATES).min_by_key(gap).and_then(|at| candidates.remove(at));
            }
            let is_leased = self.is_history_leased() && self.server.ledger.has_room();
            self.lease.kept_bytes.store(if is_leased { bytes - cut_bytes } else { 0 }, SeqCst);
            if candidates.is_empty() {
                continue;
            }
            let (by_majority, by_all) = self.synced_indexes();
            let limit = by_majority.min(self.log_needed_after());
            let kept_bytes =
                if self.server.ledger.has_room() { self.options.kept_log_bytes } else { 0 };
            let (settings, mut kept_from) = (&self.server.settings, cut_bytes);
            let may_go = |(checkpoint, then, at): &&(Checkpoint, u64, Instant)| {
                let spare = checkpoint.index() <= by_all || bytes - then >= kept_bytes;
                let is_too_much =
                    bytes - std::mem::replace(&mut kept_from, *then) > settings.history_bytes / 2;
                let is_history = is_leased && at.elapsed() < settings.lease() && !is_too_much;
                checkpoint.index() <= limit && spare && !is_history
            };
            let passed = candidates.iter().take_while(may_go).count();
            if let Some((checkpoint, then, _)) = candidates.drain(..passed).next_back() {
                cut_bytes = then;
                raft.log.inner.lock().chosen = Some(checkpoint);
                raft.inner.trigger().snapshot().await.map_err(stopped)?;
            }
        }
    }

    /// The index that every shard has reached at enough of its copies, and at all of them.
    fn synced_indexes(&self) -> (u64, u64) {
        let (layout, voters) = (self.server.layout(), self.voters().len());
        let synced = |node| {
            let report = self.node_report(node).filter(|report| report.position.is_whole());
            (node, report.map_or(0, |report| report.synced_index))
        };
        let synced: BTreeMap<NodeId, u64> = layout.all_nodes().map(synced).collect();
        let (mut by_majority, mut by_all) = (u64::MAX, u64::MAX);
        // A move's new copies must be able to take over at any moment.
        let relations = self.ordered_relations(&self.server.catalog.current());
        let shards = relations.iter().flat_map(|relation| relation.placement.shards());
        let sets = shards.flat_map(|shard| {
            shard.sets().map(|set| {
                shard.nodes(set.all()).filter(|node| synced.contains_key(node)).collect::<Vec<_>>()
            })
        });
        for copies in sets.filter(|copies| !copies.is_empty()) {
            let slowest = copies.iter().map(|node| synced[node]).min().unwrap_or(0);
            by_all = by_all.min(slowest);
            if slowest >= by_majority {
                continue;
            }
            let is_reached =
                |&index: &u64| is_durable(layout, voters, &copies, |node| synced[&node] >= index);
            let indexes = copies.iter().map(|node| synced[node].min(by_majority));
            by_majority = indexes.filter(is_reached).max().unwrap_or(0);
        }
        (by_majority, by_all)
    }
}
