//! Removing tombstones and expired records: fence, agree, seal, drop.
//!
//! It is never done on a timer alone. Every replica takes part in every step, so one that is absent
//! holds the floor back, for as long as it takes. A shard that is moving is not purged.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use quorate_model::{Failure, Key, Micros, NodeId, Relation, Shard, ShardAt, Timestamp};
use quorate_storage::node::{Answer, Op, Refusal};
use tokio::time::Instant;

use super::Repair;
use super::repair::Summaries;
use crate::pending::unexpected;
use crate::{Clock, Membership, Replicas, Settings, Throttle};

pub(super) struct Purge {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    replicas: Arc<Replicas>,
    throttle: Arc<Throttle>,
    repair: Arc<Repair>,
    /// How far the floor stays behind the clock.
    trail: Duration,
}

impl Purge {
    pub(super) fn new(repair: &Arc<Repair>, settings: &Settings) -> Self {
        Self {
            membership: Arc::clone(&repair.membership),
            clock: Arc::clone(&repair.clock),
            replicas: Arc::clone(&repair.replicas),
            throttle: Arc::clone(&repair.throttle),
            repair: Arc::clone(repair),
            trail: settings.tombstone_grace + settings.max_skew,
        }
    }

    /// The floor to purge to, and since when that has been due, if any replica has something below it.
    pub(super) fn due(&self, summaries: &Summaries) -> Option<(Timestamp, Micros)> {
        let floor = Timestamp::last_at(self.clock.trusted_now().ok()?.minus(self.trail));
        let oldest =
            summaries.present.iter().filter_map(|(_, summary)| summary.purgeable_at).min()?;
        (oldest <= floor).then(|| (floor, oldest.time().plus(self.trail)))
    }

    pub(super) async fn run(
        &self,
        relation: &Relation,
        own: &Shard,
        floor: Timestamp,
    ) -> Result<(), Failure> {
        let (copies, shard) = (&own.holders(self.membership.layout()), relation.at(own));
        let sessions = self.repair.sessions(copies, shard, Op::Fence(floor)).await?;

        let summaries = self.repair.summarize(relation, own).await;
        if let Some(&(node, why)) = summaries.absent.first() {
            return Err(self.membership.node_failure(node, why));
        }
        self.repair.agree(&summaries, &mut drop).await?;
        // A replica that restarted meanwhile may have been rolled back, and misled the others.
        let afterwards = self.repair.sessions(copies, shard, Op::Floors).await?;
        if let Some(changed) = (0..copies.len()).find(|&copy| sessions[copy] != afterwards[copy]) {
            return Err(self.membership.node_failure(copies[changed], Refusal::Interrupted));
        }

        try_join_all(copies.iter().zip(sessions).map(|(&node, session)| {
            self.replicas.ask_or_fail(node, shard, Op::Seal(floor, session))
        }))
        .await?;

        try_join_all(copies.iter().map(|&node| self.drop_tombstones(node, shard, floor)))
            .await
            .map(drop)
    }

    async fn drop_tombstones(
        &self,
        node: NodeId,
        shard: ShardAt,
        floor: Timestamp,
    ) -> Result<(), Failure> {
        let mut next = Some(Key::new());
        while let Some(from) = next {
            let began = Instant::now();
            let Answer::Resume(resume) =
                self.replicas.ask_or_fail(node, shard, Op::Drop(floor, from)).await?
            else {
                return Err(unexpected());
            };
            next = resume;
            self.throttle.pace(began).await;
        }
        Ok(())
    }
}
