//! Applying the committed log to one node.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::NodeId;
use quorate_model::limits::MIB;
use quorate_replication::message::Lane;
use quorate_storage::node::{
    Effects, Floors, Health, NodeReport, Op, Ordered, Position, RECEIPTS, Refusal,
};
use tokio::time::{Instant, sleep, timeout_at};

use crate::Member;
use crate::raft::{Lineage, Log, Unread};
use crate::step::LogEntry;

const COMMIT_BYTES: usize = 2 * MIB;
/// How long a position may stay in memory alone, and how often an idle node is looked at.
const SYNC_INTERVAL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_millis(100);

/// A position that is known to lie on the committed part of a log.
type Verified = Option<(Arc<Log>, Position)>;

impl Member {
    pub(super) async fn feed(self: Arc<Self>, node: NodeId) {
        let mut progress = self.progress.subscribe();
        let (mut sync_at, mut rebuilt_at, mut verified) = (Instant::now(), None, None);
        loop {
            let (report, sync) = (self.server.local.node(node).report(), Instant::now() >= sync_at);
            if sync {
                sync_at = self.server.tasks.next_tick(SYNC_INTERVAL);
                self.declare_rebuilt(node, &report, &mut rebuilt_at).await;
            }
            match self.feed_once(node, &report, sync, &mut verified).await {
                Ok(true) => {}
                Ok(false) => drop(timeout_at(sync_at, progress.changed()).await),
                Err(why) => {
                    self.set_readable(node, Err(why));
                    self.with_feed(node, |feed| feed.needs_after = None);
                    sleep(RETRY).await;
                }
            }
        }
    }

    pub(super) fn set_readable(&self, node: NodeId, state: Result<u64, Refusal>) {
        self.nodes.readable[usize::from(node.index)].set(state);
    }

    /// Says whether it got further.
    async fn feed_once(
        &self,
        node: NodeId,
        report: &NodeReport,
        sync: bool,
        verified: &mut Verified,
    ) -> Result<bool, Refusal> {
        let position = report.position;
        match report.health {
            _ if self.server.local.is_disabled(node) => return Err(Refusal::Disabled),
            Health::Failed => return Err(report.failure()),
            Health::Lost => return Err(Refusal::Rebuilding),
            _ if position.is_copying() => return self.copy(node, report).await.map(|()| true),
            _ => {}
        }
        let log = self.log();
        let upto = self.claim(node, position.index, log.applied_index());
        let known =
            verified.take().is_some_and(|(of, at)| Arc::ptr_eq(&of, &log) && at == position);
        let entries = match log.lineage(&position, known) {
            Ok(Lineage::Same) => log.committed(position.index, upto, COMMIT_BYTES),
            Ok(Lineage::Unknown) => {
                self.set_readable(node, Ok(0));
                return Ok(false);
            }
            Ok(Lineage::Forked) => {
                let name = self.server.layout().node_name(node);
                tracing::warn!("{name} has applied entries that the log no longer has");
                Err(Unread::Compacted)
            }
            Err(unread) => Err(unread),
        };
        let entries = match entries {
            Ok(entries) => entries,
            Err(Unread::Compacted) => return self.copy(node, report).await.map(|()| true),
            Err(Unread::Failed(why)) => {
                tracing::debug!("the log can't be read: {why}");
                return Err(Refusal::Behind);
            }
        };
        let mut reached = position;
        if !entries.is_empty() || (sync && report.synced_index < position.index) {
            self.with_feed(node, |feed| feed.applying_since = Some(Instant::now()));
            let applied = self.apply(node, report, &entries, sync).await;
            self.with_feed(node, |feed| feed.applying_since = None);
            reached = applied?;
        }
        self.set_readable(
            node,
            if reached.is_whole() { Ok(reached.index) } else { Err(Refusal::Behind) },
        );
        *verified = Some((log, reached));
        Ok(reached.index > position.index)
    }

    /// How far the node may go, given the snapshots that are being pinned.
    fn claim(&self, node: NodeId, index: u64, committed: u64) -> u64 {
        self.with_feed(node, |feed| {
            feed.holds.retain(|_, (_, until)| Instant::now() < *until);
            let upto = feed.holds.values().map(|(held, _)| *held).fold(committed, u64::min);
            (feed.claimed, feed.needs_after) = (upto.max(index), Some(index));
            upto
        })
    }

    async fn apply(
        &self,
        node: NodeId,
        report: &NodeReport,
        entries: &[LogEntry],
        sync: bool,
    ) -> Result<Position, Refusal> {
        let from = report.position;
        let (mut to, mut effects) = (from, Vec::new());
        for entry in entries {
            if let Some(step) = entry.step() {
                if step.tip.time < to.time {
                    if to.index > from.index {
                        break;
                    }
                    // The log's time goes back here, and what had expired must not live again.
                    self.expire_all(node, None, to.time).await?;
                }
                to.time = step.tip.time;
                effects.extend(self.held_by(node, &step.effects));
            }
            to = Position { whole_from: from.whole_from, ..entry.id.position(to.time) };
        }
        let needed = report.full && self.is_needed(node);
        let request = Ordered::Apply { after: from.index, to, effects, sync, needed };
        self.tell(node, request).await.map(|_| to)
    }

    /// Whether some shard of a full node has room in too few servers to do without it.
    fn is_needed(&self, node: NodeId) -> bool {
        let (room, shards) = (self.room(), self.shards_of(node));
        shards.iter().any(|(relation, shard)| {
            relation.id != RECEIPTS && room.needed_full_copies(relation, *shard).contains(&node)
        })
    }

    /// The catalog here is no older than the entry, so a relation that it lacks has been dropped.
    fn held_by(&self, node: NodeId, effects: &[Effects]) -> Vec<Effects> {
        let catalog = self.server.catalog.current();
        let held = |(shard, _): &&Effects| {
            let relation = if shard.relation == RECEIPTS {
                Some(&self.receipts)
            } else {
                catalog.by_id(shard.relation)
            };
            relation.is_some_and(|relation| relation.placement.copies(shard.index).contains(&node))
        };
        effects.iter().filter(held).cloned().collect()
    }

    /// Lets a rebuild finish, once the node has synced all that the log held when it began.
    async fn declare_rebuilt(&self, node: NodeId, report: &NodeReport, target: &mut Option<u64>) {
        if report.health != Health::Rebuilding || !self.is_intact() {
            *target = None;
            return;
        }
        let last = self.log().memory().1.index;
        if !report.position.is_whole()
            || report.synced_index < last.min(*target.get_or_insert(last))
        {
            return;
        }
        for (_, shard) in self.shards_of(node) {
            if shard.relation != RECEIPTS && report.admits(shard, false).is_err() {
                let incarnation = report.incarnation;
                let ready = Op::Adopt { floors: Floors::default(), finished: true, incarnation };
                if self.server.replicas.ask(node, shard, ready, Lane::Bulk).await.is_err() {
                    return;
                }
            }
        }
    }
}
