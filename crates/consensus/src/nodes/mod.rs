//! The rows of serializable relations, on the nodes.
//!
//! Each node follows the committed log at its own pace. One that the log has left behind, that has
//! followed another history, or whose rows differ from the others', copies them from other replicas.

mod compare;
mod comparison;
mod copy;
mod expire;
mod feed;
mod join;
mod pins;
mod replicas;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::{Catalog, Layout, NodeId, RECEIPTS, Relation, ServerId, ShardId, limits};
use quorate_replication::Signal;
use quorate_storage::node::{Answer, NodeReport, Ordered, Refusal, Request};
pub(crate) use replicas::Refusals;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::{Member, watch};

/// Before a node that has refused is asked again.
pub(crate) const RETRY: Duration = Duration::from_millis(50);
/// A node that takes longer than this over one commit no longer slows the leader down.
const STALL: Duration = Duration::from_secs(1);
/// Nor does one that is further behind than this many entries.
const NEAR_ENTRIES: u64 = 64;

pub(crate) struct State {
    /// By node: the index at which it can be read, or why it can't be.
    readable: Vec<watch::Sender<Result<u64, Refusal>>>,
    feeds: Mutex<Vec<Feed>>,
    /// Raised when a reader has to wait for a node.
    awaited: Signal,
    pins: Arc<Mutex<BTreeMap<u64, pins::Pinned>>>,
    /// This home's snapshots that have nodes in other servers.
    renewing: Mutex<BTreeMap<u64, Vec<ServerId>>>,
    next_pin: AtomicU64,
    compared: Mutex<compare::Compared>,
}

#[derive(Default)]
struct Feed {
    /// The node is at this index, or may be on its way to it.
    claimed: u64,
    /// By snapshot: the index that the node must not pass, and until when.
    holds: BTreeMap<u64, (u64, Instant)>,
    /// The log after this index must stay, since the node is working through it.
    needs_after: Option<u64>,
    applying_since: Option<Instant>,
    /// When a reader last had to wait for it.
    awaited_at: Option<Instant>,
    /// What its copy waits for.
    problem: Option<String>,
    copy: copy::Stage,
}

/// See [`Shard::holders`](quorate_model::Shard::holders).
pub(crate) fn holders(layout: &Layout, relation: &Relation, shard: ShardId) -> Vec<NodeId> {
    relation.placement.shard(shard.index).map(|own| own.holders(layout)).unwrap_or_default()
}

impl State {
    pub fn new(seed: u64) -> Self {
        let nodes = || 0..limits::NODES.max;
        Self {
            readable: nodes().map(|_| watch::Sender::new(Ok(0))).collect(),
            feeds: Mutex::new(nodes().map(|_| Feed::default()).collect()),
            awaited: Signal::default(),
            pins: Arc::default(),
            renewing: Mutex::default(),
            next_pin: seed.into(),
            compared: Mutex::default(),
        }
    }
}

impl Member {
    pub(crate) fn start_nodes(self: &Arc<Self>) {
        let (feeder, sweeper) = (Arc::clone(self), Arc::clone(self));
        self.server.for_each_node(move |_, node| Arc::clone(&feeder).feed(node));
        self.server.for_each_node(move |_, node| Arc::clone(&sweeper).expire(node));
        self.server.tasks.spawn(Arc::clone(self).keep_pins());
        self.server.tasks.spawn(Arc::clone(self).keep_comparing());
    }

    /// Those that follow the log.
    pub(crate) fn ordered_relations(&self, catalog: &Catalog) -> Vec<Arc<Relation>> {
        let ordered = catalog.relations().filter(|own| own.is_ordered());
        ordered.chain(self.placed(catalog, RECEIPTS)).cloned().collect()
    }

    pub(crate) fn ordered_shards(&self) -> Vec<(Arc<Relation>, ShardId)> {
        let relations = self.ordered_relations(&self.server.catalog.current());
        relations
            .iter()
            .flat_map(|own| own.shards().map(|shard| (Arc::clone(own), shard)))
            .collect()
    }

    fn shards_of(&self, node: NodeId) -> Vec<(Arc<Relation>, ShardId)> {
        let mut shards = self.ordered_shards();
        shards.retain(|(relation, shard)| relation.placement.copies(shard.index).contains(&node));
        shards
    }

    /// The latest that is known of a node in any server, however old.
    pub(crate) fn node_report(&self, node: NodeId) -> Option<NodeReport> {
        if node.server == self.server.id() {
            return Some(self.server.local.node(node).report());
        }
        self.server
            .links
            .with_report(node.server, |report| report.nodes.get(usize::from(node.index)).cloned())?
    }

    /// The least index of the nodes here that work, and are not far behind `index`.
    pub(crate) fn slowest_node(&self, index: u64) -> Option<u64> {
        let feeds = self.nodes.feeds.lock();
        let own = self.server.local.ids().map(|node| usize::from(node.index));
        let working = own.map(|node| (&feeds[node], &self.nodes.readable[node]));
        let working = working
            .filter(|(feed, _)| feed.applying_since.is_none_or(|since| since.elapsed() < STALL));
        working.filter_map(|(_, at)| at.borrow().ok()).filter(|at| at + NEAR_ENTRIES >= index).min()
    }

    pub(crate) fn log_needed_after(&self) -> u64 {
        let needed = |node| self.with_feed(node, |feed| feed.needs_after);
        self.server.local.ids().filter_map(needed).min().unwrap_or(u64::MAX)
    }

    pub(crate) fn node_problems(&self) -> Vec<String> {
        let differing = self.nodes.compared.lock().problem.clone();
        let problem = |node| self.with_feed(node, |feed| feed.problem.clone());
        self.server.local.ids().filter_map(problem).chain(differing).collect()
    }

    fn with_feed<T>(&self, node: NodeId, change: impl FnOnce(&mut Feed) -> T) -> T {
        change(&mut self.nodes.feeds.lock()[usize::from(node.index)])
    }

    /// Tells one of this server's own nodes, unless it is disabled.
    async fn tell(&self, node: NodeId, request: Ordered) -> Result<Answer, Refusal> {
        if self.server.local.is_disabled(node) {
            return Err(Refusal::Disabled);
        }
        let (sender, receiver) = oneshot::channel();
        self.server
            .local
            .node(node)
            .submit(Request::Ordered(request), Box::new(|reply| drop(sender.send(reply))));
        receiver.await.map_or(Err(Refusal::Failed), |reply| reply.result)
    }
}
