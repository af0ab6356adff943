//! Removing the rows that have expired. Each node does so by the log's time at its own position, so
//! no read can tell whether it has.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::{Key, Micros, NodeId};
use quorate_storage::node::{Answer, Ordered, RECEIPTS, Refusal};
use tokio::time::{Instant, sleep};

use crate::receipt::LIFETIME;
use crate::{Member, RequestId};

const INTERVAL: Duration = Duration::from_secs(2);

impl Member {
    pub(super) async fn expire(self: Arc<Self>, node: NodeId) {
        let mut swept = None;
        loop {
            sleep(INTERVAL).await;
            let report = self.server.local.node(node).report();
            // A copy or a replay can bring back rows that had been swept.
            let (life, time) =
                ((report.incarnation, report.position.whole_from), report.position.time);
            let since = swept.filter(|&(then, at)| then == life && at <= time).map(|(_, at)| at);
            if since.unwrap_or_default() != time && self.expire_all(node, since, time).await.is_ok()
            {
                swept = Some((life, time));
            }
        }
    }

    /// Removes what has expired by `time`. What had expired by `since` is known to be gone.
    pub(super) async fn expire_all(
        &self,
        node: NodeId,
        since: Option<Micros>,
        time: Micros,
    ) -> Result<(), Refusal> {
        let (applied, tip) = self.log().applied();
        // After a start, a node can be ahead of the state machine.
        let current = applied.index >= self.server.local.node(node).report().position.index;
        for (_, shard) in self.shards_of(node) {
            let mut next = match since {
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
