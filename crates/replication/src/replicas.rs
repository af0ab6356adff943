//! Any node, here or at a peer: whether a request can count on it, and asking it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use quorate_model::{CopySet, Failure, NodeId, Policy, Relation, RelationId, ShardId};
use quorate_storage::node::{Answer, Op, Refusal, Reply};
use tokio::time::timeout;

use crate::message::{Lane, Message, Tag};
use crate::pending::{Event, PATIENCE};
use crate::{CatalogCopy, Clock, Incarnations, Links, LocalNodes, Membership, TraceId, Watchdog};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    Delete,
}

impl Access {
    /// For a write, from whether each of its rows is a delete.
    pub fn of(mut deletes: impl Iterator<Item = bool>) -> Self {
        if deletes.all(|is_delete| is_delete) { Self::Delete } else { Self::Write }
    }
}

pub struct Replicas {
    pub(crate) membership: Arc<Membership>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) links: Arc<Links>,
    pub(crate) catalog: Arc<CatalogCopy>,
    pub(crate) incarnations: Arc<Incarnations>,
    pub(crate) local: Arc<LocalNodes>,
    pub(crate) watchdog: Arc<Watchdog>,
}

impl Replicas {
    /// The paper's `alive`: whether a copy would take part in a request, as far as is known here.
    pub fn alive(&self, node: NodeId, shard: ShardId, writing: bool) -> Result<(), Refusal> {
        if node.server == self.membership.id() {
            return if self.local.is_disabled(node) {
                Err(Refusal::Disabled)
            } else if writing && self.watchdog.is_stalled(node) {
                Err(Refusal::Stalled)
            } else if self.catalog.stored_version() < shard.relation.0 {
                Err(Refusal::UnknownRelation)
            } else {
                self.local.node(node).admits(shard, writing)
            };
        }
        let link = self.links.link(node.server);
        let report = link.report.read();
        let report = report
            .as_ref()
            .filter(|report| link.up.load(SeqCst) && !report.leaving)
            .ok_or(Refusal::Unreachable)?;
        let own = report.nodes.get(usize::from(node.index)).ok_or(Refusal::Unreachable)?;
        if report.disabled >> node.index & 1 == 1 {
            return Err(Refusal::Disabled);
        }
        if writing && report.stalled >> node.index & 1 == 1 {
            return Err(Refusal::Stalled);
        }
        own.admits(shard, writing)?;
        if self.incarnations.is_superseded(node, own.incarnation) {
            Err(Refusal::Rebuilding)
        } else if report.catalog_version < shard.relation.0 {
            Err(Refusal::UnknownRelation)
        } else if !link.unanswered.has_room() {
            Err(Refusal::Busy)
        } else {
            Ok(())
        }
    }

    /// The same, for any access. A full disk still takes deletes, since those are how room is made.
    pub(crate) fn alive_for(
        &self,
        node: NodeId,
        shard: ShardId,
        access: Access,
    ) -> Result<(), Refusal> {
        match self.alive(node, shard, access != Access::Read) {
            Err(Refusal::Full) if access == Access::Delete => self.alive(node, shard, false),
            other => other,
        }
    }

    /// Whether a node would take a write to any of its shards.
    pub fn node_alive(&self, node: NodeId) -> Result<(), Refusal> {
        // No relation has this id, so only a node that is ready as a whole admits it.
        self.alive(node, ShardId { relation: RelationId(0), index: 0 }, true)
    }

    pub fn alive_copies(&self, relation: &Relation, shard: ShardId, writing: bool) -> CopySet {
        let copies = relation.placement.copies(shard.index).iter().enumerate();
        copies
            .filter(|(_, node)| self.alive(**node, shard, writing).is_ok())
            .map(|(copy, _)| copy)
            .collect()
    }

    /// The plain policies that could be met now for every fragment, from the most demanding down.
    pub fn policies_met(&self, relation: &Relation, writing: bool) -> Vec<Policy> {
        let alive: Vec<CopySet> =
            relation.shards().map(|shard| self.alive_copies(relation, shard, writing)).collect();
        let met = |policy: &Policy| {
            relation
                .requirement(policy, self.membership.layout(), self.membership.home())
                .is_ok_and(|need| alive.iter().all(|&copies| need.met_by(copies)))
        };
        Policy::PLAIN.into_iter().filter(met).collect()
    }

    /// Asks one node, at any server. An answer from a superseded incarnation is a refusal.
    pub async fn ask(
        &self,
        node: NodeId,
        shard: ShardId,
        op: Op,
        lane: Lane,
    ) -> Result<Answer, Refusal> {
        let registration = self.links.pending.register();
        if node.server == self.membership.id() {
            let mailbox = Arc::clone(&registration.mailbox);
            let post = move |reply| mailbox.post(Event::Reply { part: 0, node, reply });
            self.local.handle_locally(node, shard, op, self.clock.moment(), Box::new(post));
        } else if self.links.reaches(node.server) {
            let tag = Tag { request: registration.request, part: 0 };
            let (nodes, trace_id) = (1 << node.index, TraceId::current());
            self.links.send(node.server, lane, Message::Ask { tag, nodes, shard, op, trace_id });
        } else {
            return Err(Refusal::Unreachable);
        }
        match timeout(PATIENCE, registration.answer_from(node.server)).await {
            Ok(Event::Reply { reply: Reply { result: Ok(_), incarnation }, .. })
                if self.incarnations.is_superseded(node, incarnation) =>
            {
                Err(Refusal::Rebuilding)
            }
            Ok(Event::Reply { reply, .. }) => reply.result,
            Ok(_) => Err(Refusal::Unreachable),
            Err(_) => Err(Refusal::Silent),
        }
    }

    /// Asks a node whose refusal is a failure.
    pub(crate) async fn ask_or_fail(
        &self,
        node: NodeId,
        shard: ShardId,
        op: Op,
    ) -> Result<Answer, Failure> {
        self.ask(node, shard, op, Lane::Bulk)
            .await
            .map_err(|why| self.membership.node_failure(node, why))
    }
}
