//! Making all the replicas of a shard agree.
//!
//! One replica, the hub, pulls from each that differs, and then each pulls from the hub. After that
//! every replica has all that any had at the start, or something later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use quorate_model::{
    Failure, Guarantee, Key, Micros, NodeId, Reason, Relation, Shard, ShardAt, ShardId,
};
use quorate_storage::node::{Answer, Command, Op, Refusal, Session, Summary};
use tokio::time::sleep;

use super::{HealedRows, Moved};
use crate::message::{Call, Lane, Return, ShardHealth, Size};
use crate::pending::{PATIENCE, unexpected};
use crate::{CatalogCopy, Clock, Incarnations, Links, LocalNodes, Membership, Replicas, Throttle};

const INDEXING_POLL: Duration = Duration::from_millis(100);

pub(super) type Progress<'a> = &'a mut (dyn FnMut(Moved) + Send);

/// What each replica of a shard said of itself.
pub(super) struct Summaries {
    pub shard: ShardAt,
    pub present: Vec<(NodeId, Summary)>,
    pub absent: Vec<(NodeId, Refusal)>,
}

impl Summaries {
    pub fn are_equal(&self) -> bool {
        self.present.windows(2).all(|pair| pair[0].1.digest == pair[1].1.digest)
    }
}

pub struct Repair {
    pub(crate) membership: Arc<Membership>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) links: Arc<Links>,
    pub(crate) catalog: Arc<CatalogCopy>,
    pub(crate) incarnations: Arc<Incarnations>,
    pub(crate) local: Arc<LocalNodes>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) throttle: Arc<Throttle>,
    pub(crate) rows: Arc<HealedRows>,
    /// Of the shards that have been compared here.
    pub(crate) health: Mutex<BTreeMap<ShardId, ShardHealth>>,
}

impl Repair {
    pub(crate) fn health(&self) -> Vec<(ShardId, ShardHealth)> {
        self.health.lock().iter().map(|(shard, health)| (*shard, health.clone())).collect()
    }

    pub(super) async fn command(&self, node: NodeId, command: Command) -> Result<(), Failure> {
        self.local
            .command(node, command)
            .await
            .map_err(|why| self.membership.node_failure(node, why))
    }

    /// Puts a question that is answered with the floors to each copy, and gives their sessions.
    pub(super) async fn sessions(
        &self,
        copies: &[NodeId],
        shard: ShardAt,
        op: Op,
    ) -> Result<Vec<Session>, Failure> {
        let answers = copies.iter().map(|&node| self.replicas.ask_or_fail(node, shard, op.clone()));
        let session = |answer| match answer {
            Answer::Floors(_, session) => Ok(session),
            _ => Err(unexpected()),
        };
        try_join_all(answers).await?.into_iter().map(session).collect()
    }

    /// For the shards that consensus compares.
    pub fn note_comparison(&self, shard: ShardId, at: Micros, agreed: bool, size: Option<Size>) {
        let mut shards = self.health.lock();
        let health = shards.entry(shard).or_default();
        (health.checked_at, health.size) = (at, size);
        health.agreed_at = health.agreed_at.max(agreed.then_some(at));
    }

    pub(super) fn forget_dropped(&self) {
        let catalog = self.catalog.current();
        let exists = |shard: &ShardId| {
            catalog
                .by_id(shard.relation)
                .is_some_and(|own| own.placement.shard(shard.index).is_some())
        };
        self.health.lock().retain(|shard, _| exists(shard));
    }

    /// The shards that heal by themselves, each as its place in its relation. Those of serializable
    /// relations follow a log instead.
    pub(super) fn leaderless_shards(&self) -> Vec<(Arc<Relation>, usize)> {
        let catalog = self.catalog.current();
        let relations =
            catalog.relations().filter(|relation| relation.guarantee != Guarantee::Serializable);
        relations
            .flat_map(|relation| {
                (0..relation.placement.shards().len()).map(|place| (Arc::clone(relation), place))
            })
            .collect()
    }

    /// Makes the replicas that are present agree, and fails afterwards if any is absent.
    pub async fn run(
        &self,
        relation: &Relation,
        shard: &Shard,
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
                .membership
                .node_failure(node, why)
                .within("the other copies agree, but one took no part"));
        }
        self.health.lock().entry(relation.at(shard).id).or_default().agreed_at = Some(began);
        Ok(())
    }

    pub(super) async fn summarize(&self, relation: &Relation, shard: &Shard) -> Summaries {
        let (copies, shard) = (shard.holders(self.membership.layout()), relation.at(shard));
        let answers = join_all(
            copies.iter().map(|&node| self.replicas.ask(node, shard, Op::Summarize, Lane::Bulk)),
        )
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
        &self,
        summaries: &Summaries,
        progress: Progress<'_>,
    ) -> Result<(), Failure> {
        let Summaries { shard, present, .. } = summaries;
        let usable = |node: NodeId| {
            (self.replicas.alive(node, shard.id, true).is_err(), self.links.round_trip(node.server))
        };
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
        &self,
        node: NodeId,
        source: NodeId,
        shard: ShardAt,
        progress: Progress<'_>,
    ) -> Result<(), Failure> {
        let (mut next, mut total) = (Some(Key::new()), Moved::default());
        while let Some(from) = next {
            let (moved, resume) = self.pull_at(node, source, shard, from).await?;
            self.rows.repaired.fetch_add(moved.rows, Relaxed);
            progress(moved);
            total += moved;
            next = resume;
        }
        self.check_complete(source, total)
    }

    /// Fails if a pull has had to leave rows out.
    pub(super) fn check_complete(&self, source: NodeId, total: Moved) -> Result<(), Failure> {
        let source = self.membership.layout().node_name(source);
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

    /// Has a node at any server pull for a short while.
    async fn pull_at(
        &self,
        node: NodeId,
        source: NodeId,
        shard: ShardAt,
        from: Key,
    ) -> Result<(Moved, Option<Key>), Failure> {
        if node.server == self.membership.id() {
            return self.pull_awhile(node, source, shard, from).await;
        }
        let pull = Call::Pull { node: node.index, source, shard, from };
        match self.links.call(node.server, Lane::Bulk, pull, 2 * PATIENCE).await? {
            Return::Pulled(moved, resume) => Ok((moved, resume)),
            _ => Err(unexpected()),
        }
    }
}
