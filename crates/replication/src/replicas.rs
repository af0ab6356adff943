//! Any node, here or at a peer: whether a request can count on it, and asking it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use quorate_model::{
    CopySet, Failure, NodeId, Policy, Relation, RelationId, Requirement, Shard, ShardAt, ShardId,
};
use quorate_storage::node::{Answer, Op, Refusal, Reply};
use tokio::time::timeout;

use crate::message::{Lane, Message, Tag};
use crate::pending::{Event, PATIENCE};
use crate::{CatalogCopy, Clock, Incarnations, Links, LocalNodes, Membership, TraceId, Watchdog};

/// No relation has this id, so only a node that is ready as a whole admits it.
const ANY_SHARD: ShardId = ShardId { relation: RelationId(0), index: 0 };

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
        self.alive(node, ANY_SHARD, true)
    }

    /// The same for a read.
    pub fn node_readable(&self, node: NodeId) -> Result<(), Refusal> {
        self.alive(node, ANY_SHARD, false)
    }

    fn alive_copies(&self, relation: &Relation, shard: &Shard, writing: bool) -> CopySet {
        let is_alive = |&copy: &usize| {
            self.alive(shard.copies()[copy], relation.at(shard).id, writing).is_ok()
        };
        shard.all().iter().filter(is_alive).collect()
    }

    /// What a request from here must reach among a shard's copies.
    pub(crate) fn requirement(
        &self,
        shard: &Shard,
        policy: &Policy,
        writing: bool,
    ) -> Result<Requirement, Failure> {
        let (layout, home) = (self.membership.layout(), self.membership.home());
        match writing {
            true => Requirement::of_write(policy, shard, layout, home),
            false => Requirement::new(policy, shard.serving(), layout, home),
        }
    }

    /// Those of the policies that could be met now for every fragment.
    pub fn policies_met(
        &self,
        relation: &Relation,
        policies: &[Policy],
        writing: bool,
    ) -> Vec<Policy> {
        let shards = relation.placement.shards();
        let alive: Vec<CopySet> =
            shards.iter().map(|shard| self.alive_copies(relation, shard, writing)).collect();
        let met = |policy: &&Policy| {
            let needs = shards.iter().map(|shard| self.requirement(shard, policy, writing));
            needs.zip(&alive).all(|(need, &copies)| need.is_ok_and(|need| need.met_by(copies)))
        };
        policies.iter().filter(met).cloned().collect()
    }

    /// Asks one node, at any server. An answer from a superseded incarnation is a refusal.
    pub async fn ask(
        &self,
        node: NodeId,
        shard: ShardAt,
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
    pub async fn ask_or_fail(
        &self,
        node: NodeId,
        shard: ShardAt,
        op: Op,
    ) -> Result<Answer, Failure> {
        self.ask(node, shard, op, Lane::Bulk)
            .await
            .map_err(|why| self.membership.node_failure(node, why))
    }
}
