//! Removing the rows that have expired. Each node does so by the log's time at its own position, so
//! no read can tell whether it has.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use quorate_model::{Key, Micros, NodeId, ShardId};
use quorate_storage::node::{Answer, Ordered, RECEIPTS, Refusal};
use tokio::time::{Instant, sleep};

use crate::receipt::LIFETIME;
use crate::{Member, RequestId};

const INTERVAL: Duration = Duration::from_secs(2);

impl Member {
    pub(super) async fn expire(self: Arc<Self>, node: NodeId) {
        let (mut swept, mut had) = (None, BTreeSet::new());
        loop {
            sleep(INTERVAL).await;
            let report = self.server.local.node(node).report();
            // A copy, a replay or a move can bring back rows that had been swept.
            let (life, time) =
                ((report.incarnation, report.position.whole_from), report.position.time);
            let since = swept.filter(|&(then, at)| then == life && at <= time).map(|(_, at)| at);
            let has = self.whole_shards(node);
            let kept: BTreeSet<ShardId> = has.intersection(&had).map(|(shard, _)| *shard).collect();
            let is_due = since.unwrap_or_default() != time || kept.len() < has.len();
            let since = |shard| since.filter(|_| kept.contains(&shard));
            if is_due && self.expire_all(node, since, time).await.is_ok() {
                (swept, had) = (Some((life, time)), has);
            }
        }
    }

    /// Each with the stage from which the node has had it.
    fn whole_shards(&self, node: NodeId) -> BTreeSet<(ShardId, u32)> {
        let shards = self.shards_of(node).into_iter();
        shards.filter_map(|(_, id)| Some((id, self.holds_since(node, id).ok()?))).collect()
    }

    /// Removes what has expired by `time`. What had expired in a shard by `since` is known to be gone.
    pub(super) async fn expire_all(
        &self,
        node: NodeId,
        since: impl Fn(ShardId) -> Option<Micros>,
        time: Micros,
    ) -> Result<(), Refusal> {
        let (applied, tip) = self.log().applied();
        // After a start, a node can be ahead of the state machine.
        let current = applied.index >= self.server.local.node(node).report().position.index;
        for (_, shard) in self.shards_of(node) {
            let mut next = match since(shard) {
                // What earlier sweeps removed is still in the engine's way.
                Some(since) if shard.relation == RECEIPTS => {
                    Some(RequestId::first_at(since.minus(LIFETIME)).key())
                }
                Some(since) if current && tip.last_expiry <= since => None,
                _ => Some(Key::new()),
            };
            while let Some(from) = next.take() {
                let began = Instant::now();
                if let Answer::Resume(Some(resume)) =
                    self.tell(node, Ordered::Expire(shard, from, time)).await?
                {
                    next = Some(resume);
                    self.server.throttle.pace(began).await;
                }
            }
        }
        Ok(())
    }
}
