//! Making all the replicas of a shard agree, on request and all the time.
//!
//! One replica, the hub, pulls from each that differs, and then each pulls from the hub. After that
//! every replica has all that any had at the start, or something later.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use quorate_model::{Failure, Guarantee, Key, NodeId, Reason, Relation, ShardId};
use quorate_storage::node::{Answer, Op, Refusal, Summary};
use tokio::time::{Instant, sleep};

use super::Moved;
use crate::DataCentre;
use crate::exchange::{PATIENCE, unexpected};
use crate::message::{Call, Lane, Return};

/// Anti-entropy rests many times as long as a pass took, within these bounds.
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(10);
const REST_FACTOR: u32 = 20;
const SHARDS_AT_ONCE: usize = 4;
const INDEXING_POLL: Duration = Duration::from_millis(100);

pub(super) type Progress<'a> = &'a mut (dyn FnMut(Moved) + Send);

/// What each replica of a shard said of itself.
pub(super) struct Summaries {
    pub shard: ShardId,
    pub present: Vec<(NodeId, Summary)>,
    pub absent: Vec<(NodeId, Refusal)>,
}

impl Summaries {
    fn are_equal(&self) -> bool {
        self.present.windows(2).all(|pair| pair[0].1.digest == pair[1].1.digest)
    }
}

impl DataCentre {
    /// The shards that heal by themselves. Those of serializable relations follow a log instead.
    pub(super) fn leaderless_shards(&self) -> Vec<(Arc<Relation>, ShardId)> {
        let catalog = self.catalog();
        let relations =
            catalog.relations().filter(|relation| relation.guarantee != Guarantee::Serializable);
        relations
            .flat_map(|relation| relation.shards().map(|shard| (Arc::clone(relation), shard)))
            .collect()
    }

    /// Makes the replicas that are present agree, and fails afterwards if any is absent.
    pub async fn repair(
        self: &Arc<Self>,
        relation: &Relation,
        shard: ShardId,
        progress: Progress<'_>,
    ) -> Result<(), Failure> {
        let began = self.clock.now();
        let mut summaries = self.summarize(relation, shard).await;
        while summaries.absent.iter().any(|(_, why)| *why == Refusal::Indexing) {
            sleep(INDEXING_POLL).await;
            summaries = self.summarize(relation, shard).await;
        }
        self.agree(&summaries, progress).await?;
        if let Some(&(node, why)) = summaries.absent.first() {
            return Err(self
                .node_failure(node, why)
                .within("the other copies agree, but one took no part"));
        }
        self.healing.shards.lock().entry(shard).or_default().agreed_at = Some(began);
        Ok(())
    }

    pub(super) async fn summarize(&self, relation: &Relation, shard: ShardId) -> Summaries {
        let copies = relation.placement.copies(shard.index);
        let answers =
            join_all(copies.iter().map(|&node| self.ask(node, shard, Op::Summarize, Lane::Bulk)))
                .await;
        let mut summaries = Summaries { shard, present: Vec::new(), absent: Vec::new() };
        for (&node, answer) in copies.iter().zip(answers) {
            match answer {
                Ok(Answer::Summary(summary)) => summaries.present.push((node, *summary)),
                other => summaries.absent.push((node, other.err().unwrap_or(Refusal::Interrupted))),
            }
        }
        summaries
    }

    /// A failure with one replica does not keep the others from agreeing.
    pub(super) async fn agree(
        self: &Arc<Self>,
        summaries: &Summaries,
        progress: Progress<'_>,
    ) -> Result<(), Failure> {
        let Summaries { shard, present, .. } = summaries;
        let usable =
            |node: NodeId| (self.alive(node, *shard, true).is_err(), self.round_trip(node.dc));
        let hub = present.iter().min_by_key(|(node, _)| usable(*node));
        let Some(&(hub, Summary { digest, .. })) = hub.filter(|_| !summaries.are_equal()) else {
            return Ok(());
        };
        let inward = present
            .iter()
            .filter(|(_, summary)| summary.digest != digest)
            .map(|(node, _)| (hub, *node));
        let outward = present.iter().filter(|(node, _)| *node != hub).map(|(node, _)| (*node, hub));
        let pulls: Vec<_> = inward.chain(outward).collect();
        let mut result = Ok(());
        for (node, source) in pulls {
            result = result.and(self.have_pull(node, source, *shard, progress).await);
        }
        result
    }

    async fn have_pull(
        self: &Arc<Self>,
        node: NodeId,
        source: NodeId,
        shard: ShardId,
        progress: Progress<'_>,
    ) -> Result<(), Failure> {
        let (mut next, mut total) = (Some(Key::new()), Moved::default());
        while let Some(from) = next {
            let pull = Call::Pull { node: node.index, source, shard, from };
            let Return::Pulled(moved, resume) =
                self.call_any(node.dc, Lane::Bulk, pull, 2 * PATIENCE).await?
            else {
                return Err(unexpected());
            };
            self.healing.rows.repaired.fetch_add(moved.rows, Relaxed);
            progress(moved);
            total += moved;
            next = resume;
        }
        let source = self.layout.node_name(source);
        match total {
            Moved { refused: refused @ 1.., .. } => {
                let why =
                    format!("{source} holds {refused} records stamped too far ahead to be copied");
                Err(Failure::new(Reason::Clock, why))
            }
            Moved { disputed: disputed @ 1.., .. } => {
                let why = format!(
                    "{source} lacks {disputed} sealed rows, and not all copies can be asked"
                );
                Err(Failure::new(Reason::TooFewCopies, why))
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn anti_entropy(self: Arc<Self>) {
        let mut rest = SHORTEST_REST;
        loop {
            sleep(rest).await;
            let began = Instant::now();
            let mut shards = self.leaderless_shards();
            self.healing
                .shards
                .lock()
                .retain(|shard, _| self.catalog().by_id(shard.relation).is_some());
            shards.retain(|(relation, shard)| self.looks_after(relation, *shard));
            let dc = &self;
            let tend = |(relation, shard): (Arc<Relation>, ShardId)| async move {
                dc.tend_shard(&relation, shard).await
            };
            futures::stream::iter(shards).for_each_concurrent(SHARDS_AT_ONCE, tend).await;
            rest = (began.elapsed() * REST_FACTOR).clamp(SHORTEST_REST, LONGEST_REST);
        }
    }

    /// The first alive copy's data centre looks after a shard, with the order turned by the shard's
    /// number. Across a partition both sides may, which does no harm.
    pub(crate) fn looks_after(&self, relation: &Relation, shard: ShardId) -> bool {
        let copies = relation.placement.copies(shard.index);
        let turn = (usize::from(shard.index) + shard.relation.0 as usize)
            * relation.placement.replicas() as usize;
        let mut in_turn = copies.iter().cycle().skip(turn % copies.len()).take(copies.len());
        in_turn
            .find(|&&node| self.alive(node, shard, false).is_ok())
            .is_some_and(|node| node.dc == self.id)
    }

    async fn tend_shard(self: &Arc<Self>, relation: &Relation, shard: ShardId) {
        let began = self.clock.now();
        let summaries = self.summarize(relation, shard).await;
        let whole = summaries.absent.is_empty();
        let due = self.purge_due(&summaries);
        let (mut agreed, mut purged_to) = (summaries.are_equal(), None);
        if let Some((floor, _)) = due.filter(|_| whole) {
            let purged = self.purge(relation, shard, floor).await;
            purged_to = purged
                .inspect_err(|why| tracing::debug!("a purge of {} waits: {why}", relation.name))
                .ok()
                .map(|()| floor);
            agreed |= purged_to.is_some();
        }
        if !agreed && self.settings.anti_entropy {
            let mended = self.agree(&summaries, &mut drop).await;
            agreed = mended
                .inspect_err(|why| tracing::debug!("a repair of {} waits: {why}", relation.name))
                .is_ok();
        }
        let mut shards = self.healing.shards.lock();
        let health = shards.entry(shard).or_default();
        health.checked_at = began;
        health.agreed_at = health.agreed_at.max((agreed && whole).then_some(began));
        let dropped = summaries.present.iter().map(|(_, summary)| summary.floors.dropped).min();
        health.purged_to = purged_to.or(dropped).unwrap_or_default();
        health.purge_due_since = due.filter(|_| purged_to.is_none()).map(|(_, since)| since);
        health.absent = summaries.absent.iter().map(|(node, _)| *node).collect();
    }
}
