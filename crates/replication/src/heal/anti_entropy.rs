//! Anti-entropy: comparing the copies of each shard all the time, mending them, and purging.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use quorate_model::{NodeId, Relation, Shard};
use quorate_storage::node::Summary;
use tokio::time::{Instant, sleep};

use super::Repair;
use super::purge::Purge;
use crate::message::{ShardHealth, Size};
use crate::{Clock, Membership, Replicas, Settings};

/// Anti-entropy rests many times as long as a pass took, within these bounds.
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(10);
const REST_FACTOR: u32 = 20;
const SHARDS_AT_ONCE: usize = 4;

pub struct AntiEntropy {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    replicas: Arc<Replicas>,
    repair: Arc<Repair>,
    purge: Purge,
    /// Without it, copies are compared and purged, but mended only for a purge.
    mends: bool,
}

impl AntiEntropy {
    pub(crate) fn new(repair: &Arc<Repair>, settings: &Settings) -> Self {
        Self {
            membership: Arc::clone(&repair.membership),
            clock: Arc::clone(&repair.clock),
            replicas: Arc::clone(&repair.replicas),
            repair: Arc::clone(repair),
            purge: Purge::new(repair, settings),
            mends: settings.anti_entropy,
        }
    }

    /// The shards of a relation that this server looks after now, and has checked.
    pub fn tended_shards(&self, relation: &Relation) -> Vec<ShardHealth> {
        let own =
            relation.placement.shards().iter().filter(|shard| self.looks_after(relation, shard));
        let own: Vec<_> = own.map(|shard| relation.at(shard).id).collect();
        let shards = self.repair.health.lock();
        own.iter().filter_map(|shard| shards.get(shard).cloned()).collect()
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut rest = SHORTEST_REST;
        loop {
            sleep(rest).await;
            let began = Instant::now();
            let mut shards = self.repair.leaderless_shards();
            self.repair.forget_dropped();
            shards.retain(|(relation, place)| {
                self.looks_after(relation, &relation.placement.shards()[*place])
            });
            let this = &self;
            let maintain = |(relation, place): (Arc<Relation>, usize)| async move {
                this.maintain_shard(&relation, &relation.placement.shards()[place]).await
            };
            futures::stream::iter(shards).for_each_concurrent(SHARDS_AT_ONCE, maintain).await;
            rest = (began.elapsed() * REST_FACTOR).clamp(SHORTEST_REST, LONGEST_REST);
        }
    }

    /// The first alive copy's server looks after a shard, with the order turned by the shard's
    /// number. Across a partition both sides may, which does no harm.
    fn looks_after(&self, relation: &Relation, shard: &Shard) -> bool {
        let (copies, dcs) = (shard.copies(), shard.serving().by_dc().len());
        let (number, shard) =
            (usize::from(shard.index) + relation.id.0 as usize, relation.at(shard).id);
        let replicas = copies.len() / dcs;
        let turn = number % dcs * replicas + number / dcs % replicas;
        let mut in_turn = copies.iter().cycle().skip(turn).take(copies.len());
        in_turn
            .find(|&&node| self.replicas.alive(node, shard, false).is_ok())
            .is_some_and(|node| node.server == self.membership.id())
    }

    async fn maintain_shard(&self, relation: &Relation, shard: &Shard) {
        let began = self.clock.now();
        let summaries = self.repair.summarize(relation, shard).await;
        let whole = summaries.absent.is_empty();
        let due = self.purge.due(&summaries);
        let (mut agreed, mut purged_to) = (summaries.are_equal(), None);
        if let Some((floor, _)) = due.filter(|_| whole && shard.step.is_none()) {
            let purged = self.purge.run(relation, shard, floor).await;
            purged_to = purged
                .inspect_err(|why| tracing::debug!("a purge of {} waits: {why}", relation.name))
                .ok()
                .map(|()| floor);
            agreed |= purged_to.is_some();
        }
        if !agreed && self.mends {
            let mended = self.repair.agree(&summaries, &mut drop).await;
            agreed = mended
                .inspect_err(|why| tracing::debug!("a repair of {} waits: {why}", relation.name))
                .is_ok();
        }
        let mut shards = self.repair.health.lock();
        let health = shards.entry(relation.at(shard).id).or_default();
        health.checked_at = began;
        health.agreed_at = health.agreed_at.max((agreed && whole).then_some(began));
        let dropped = summaries.present.iter().map(|(_, summary)| summary.floors.dropped).min();
        health.purged_to = purged_to.or(dropped).unwrap_or_default();
        health.purge_due_since = due.filter(|_| purged_to.is_none()).map(|(_, since)| since);
        let size = |(_, own): &(NodeId, Summary)| Size { records: own.records, bytes: own.bytes };
        health.size = summaries.present.iter().map(size).max();
        health.absent = summaries.absent.iter().map(|(node, _)| *node).collect();
    }
}
