//! What a server does with its nodes for readers, whether here or elsewhere.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{NodeId, ServerId, ShardId};
use quorate_replication::Server;
use quorate_replication::message::Lane;
use quorate_storage::node::{Answer, At, Ordered, Pin, Refusal, Reply, Request};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use crate::Member;
use crate::message::{NodeAnswer, NodeQuestion, NodeReply};

/// The longest that a reader may stop a node from applying the log, or waits for it to catch up.
const HOLD: Duration = Duration::from_secs(2);
/// How long a pin outlives the last word from a reader in another server.
const LEASE: Duration = Duration::from_secs(30);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Pinned {
    /// A question that came twice may have pinned two indexes.
    pins: Vec<(NodeId, Pin)>,
    until: Option<Instant>,
}

fn unpin(server: &Server, node: NodeId, pin: Pin) {
    server.local.node(node).submit(Request::Ordered(Ordered::Unpin(pin)), Box::new(drop));
}

impl Member {
    pub(crate) async fn answer_for_nodes(&self, question: NodeQuestion, remote: bool) -> NodeReply {
        let of_all = |why| (why, u64::MAX);
        let own = |index| {
            let node = Some(NodeId { server: self.server.id(), index });
            node.filter(|&node| self.server.layout().contains(node))
                .ok_or(of_all(Refusal::Unreachable))
        };
        match question {
            NodeQuestion::Read { node, shard, op, at } => {
                let node = own(node)?;
                let read = async {
                    if let At::Least(index) | At::EachLeast(index) = at {
                        self.await_index(node, index).await?;
                    }
                    let holds = || {
                        if matches!(at, At::Pin(_)) { Ok(0) } else { self.holds_since(node, shard) }
                    };
                    let since = holds()?;
                    match self.tell(node, Ordered::Read(shard, op, at)).await? {
                        _ if holds()? != since => Err(Refusal::Interrupted),
                        Answer::PageAt(page, position) => Ok(NodeAnswer::Page(page, position)),
                        _ => Err(Refusal::Interrupted),
                    }
                };
                read.await.map_err(of_all)
            }
            NodeQuestion::Hold { id, nodes, least } => {
                Ok(NodeAnswer::Index(self.hold(id, nodes, least)))
            }
            NodeQuestion::Pin { id, nodes, least, shards } => {
                let pin = Pin { id, index: self.hold(id, nodes, least) };
                let shards = &shards;
                let pinned = join_all(self.own_nodes(nodes).map(|node| async move {
                    let own: Vec<ShardId> =
                        shards.iter().filter(|own| own.1 == node.index).map(|own| own.0).collect();
                    let pinned = self
                        .while_holding(node, pin.index, &own, self.pin_node(node, pin, remote))
                        .await;
                    self.let_go(node, id);
                    pinned.map_err(|why| (why, 1 << node.index))
                }));
                pinned.await.into_iter().collect::<Result<(), _>>()?;
                Ok(NodeAnswer::Index(pin.index))
            }
            NodeQuestion::Renew(ids) => {
                let mut pins = self.nodes.pins.lock();
                for id in ids {
                    pins.entry(id).and_modify(|pinned| pinned.until = Some(Instant::now() + LEASE));
                }
                Ok(NodeAnswer::Done)
            }
            NodeQuestion::Release(id) => {
                self.release(id);
                Ok(NodeAnswer::Done)
            }
            NodeQuestion::VoidCopy(node) => {
                let voided = self.void_own_copy(own(node)?);
                voided.then_some(NodeAnswer::Done).ok_or(of_all(Refusal::Interrupted))
            }
            NodeQuestion::Digest { id, node, shards, index } => {
                self.own_digests(id, own(node)?, shards, index).await.map_err(of_all)
            }
            NodeQuestion::CopyAgain { node, index } => {
                self.copy_again(own(node)?, index).await.map_err(of_all)
            }
        }
    }

    /// The stage from which a node has had all of a shard, if it has. One that is dropped or moves away
    /// is cleared off at any moment, so what was read of it counts only if this held before and after.
    pub(super) fn holds_since(&self, node: NodeId, id: ShardId) -> Result<u32, Refusal> {
        let catalog = self.server.catalog.current();
        let Some(relation) = self.placed(&catalog, id.relation) else {
            // One that is too new has no rows yet.
            return if catalog.has_dropped(id.relation) {
                Err(Refusal::UnknownRelation)
            } else {
                Ok(0)
            };
        };
        let shard = relation.placement.shard(id.index).ok_or(Refusal::Stale(catalog.version()))?;
        let since = shard.since(node).ok_or(Refusal::Stale(catalog.version()))?;
        let is_whole =
            shard.stage == 0 || self.server.local.node(node).progress_with(id).is_whole(since);
        is_whole.then_some(since).ok_or(Refusal::Incomplete)
    }

    /// Does `work` once a node has reached an index. It fails unless the node had the shards throughout.
    pub(super) async fn while_holding<T>(
        &self,
        node: NodeId,
        index: u64,
        shards: &[ShardId],
        work: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        self.await_index(node, index).await?;
        let holds = || {
            shards.iter().map(|&shard| self.holds_since(node, shard)).collect::<Result<Vec<_>, _>>()
        };
        let (before, done) = (holds()?, work.await?);
        if holds()? == before { Ok(done) } else { Err(Refusal::Interrupted) }
    }

    fn own_nodes(&self, bits: u64) -> impl Iterator<Item = NodeId> + use<> {
        self.server.local.ids().filter(move |node| bits >> node.index & 1 == 1)
    }

    async fn await_index(&self, node: NodeId, index: u64) -> Result<(), Refusal> {
        let readable = &self.nodes.readable[usize::from(node.index)];
        let settled = |state: &Result<u64, Refusal>| !state.is_ok_and(|at| at < index);
        if !settled(&readable.borrow()) {
            self.hurry(node);
            timeout(HOLD, readable.wait_for(settled)).await.map_err(|_| Refusal::Behind)?;
        }
        readable.borrow().map(drop)
    }

    pub(super) fn hold(&self, id: u64, nodes: u64, least: u64) -> u64 {
        let mut feeds = self.nodes.feeds.lock();
        let chosen = || self.own_nodes(nodes).map(|node| usize::from(node.index));
        let index = chosen().map(|node| feeds[node].claimed).fold(least, u64::max);
        let mut moved = false;
        for node in chosen() {
            moved |= feeds[node].holds.insert(id, (index, Instant::now() + HOLD)).is_some();
        }
        drop(feeds);
        if moved {
            self.progress.raise();
        }
        index
    }

    pub(super) fn let_go(&self, node: NodeId, id: u64) {
        let held = self.with_feed(node, |feed| feed.holds.remove(&id));
        if held.is_some_and(|(index, _)| index < self.log().applied_index()) {
            self.progress.raise();
        }
    }

    async fn pin_node(&self, node: NodeId, pin: Pin, remote: bool) -> Result<(), Refusal> {
        // A pin that nobody remembered would stay for good, so it is noted before it is made.
        let fresh = || Pinned { pins: Vec::new(), until: remote.then(|| Instant::now() + LEASE) };
        self.nodes.pins.lock().entry(pin.id).or_insert_with(fresh).pins.push((node, pin));
        let (server, pins) = (Arc::clone(&self.server), Arc::clone(&self.nodes.pins));
        let (sender, receiver) = oneshot::channel();
        let made = move |reply: Reply| {
            // Its reader may have given up while it waited in the node's queue.
            if pins.lock().get(&pin.id).is_none_or(|wanted| !wanted.pins.contains(&(node, pin))) {
                unpin(&server, node, pin);
            }
            sender.send(reply.result.map(drop)).ok();
        };
        self.server.local.node(node).submit(Request::Ordered(Ordered::Pin(pin)), Box::new(made));
        receiver.await.unwrap_or(Err(Refusal::Failed))
    }

    fn release(&self, id: u64) {
        self.own_nodes(u64::MAX).for_each(|node| self.let_go(node, id));
        let pinned = self.nodes.pins.lock().remove(&id);
        for (node, pin) in pinned.into_iter().flat_map(|pinned| pinned.pins) {
            unpin(&self.server, node, pin);
        }
    }

    pub(crate) fn pinned_nodes(&self) -> u64 {
        let pins = self.nodes.pins.lock();
        pins.values().flat_map(|own| &own.pins).fold(0, |bits, (node, _)| bits | 1 << node.index)
    }

    pub(crate) fn new_pin_id(&self) -> u64 {
        self.nodes.next_pin.fetch_add(1, Relaxed)
    }

    pub(crate) fn keep_renewing(&self, id: u64, servers: impl Iterator<Item = ServerId>) {
        let others: Vec<ServerId> = servers.filter(|&server| server != self.server.id()).collect();
        if !others.is_empty() {
            self.nodes.renewing.lock().insert(id, others);
        }
    }

    pub(crate) fn release_everywhere(self: &Arc<Self>, id: u64) {
        self.release(id);
        let others = self.nodes.renewing.lock().remove(&id);
        others
            .into_iter()
            .flatten()
            .for_each(|server| self.notify(server, NodeQuestion::Release(id)));
    }

    /// If it is lost, the lease covers for it.
    fn notify(self: &Arc<Self>, server: ServerId, question: NodeQuestion) {
        let member = Arc::clone(self);
        self.server.tasks.spawn(async move {
            member
                .ask_nodes(server, question, Lane::Requests, Instant::now() + RENEWAL_INTERVAL)
                .await
                .ok();
        });
    }

    pub(super) async fn keep_pins(self: Arc<Self>) {
        loop {
            sleep(RENEWAL_INTERVAL).await;
            for server in self.server.membership.others() {
                let renewing = self.nodes.renewing.lock();
                let ids: Vec<u64> = renewing
                    .iter()
                    .filter(|(_, servers)| servers.contains(&server))
                    .map(|(id, _)| *id)
                    .collect();
                if !ids.is_empty() {
                    self.notify(server, NodeQuestion::Renew(ids));
                }
            }
            let lapsed = |(id, pinned): (&u64, &Pinned)| {
                pinned.until.filter(|until| *until < Instant::now()).map(|_| *id)
            };
            let lapsed: Vec<u64> = self.nodes.pins.lock().iter().filter_map(lapsed).collect();
            lapsed.into_iter().for_each(|id| self.release(id));
        }
    }
}
