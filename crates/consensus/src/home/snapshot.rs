//! One state of some relations, across their nodes, for as long as a read needs it.
//!
//! A node is chosen for each shard, and all are pinned at the same index. Within one server that
//! takes one question. Across several, each first holds its nodes still and says where they are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use quorate_model::{Failure, NodeId, Query, Reason, Relation, Rows, Selector, ServerId, ShardId};
use quorate_replication::message::Lane;
use quorate_replication::plan_page;
use quorate_storage::node::{At, Pin, Refusal};
use tokio::time::{Instant, sleep_until};

use super::read::merge;
use crate::Member;
use crate::failure::dropped;
use crate::message::{NodeAnswer, NodeQuestion};
use crate::nodes::{RETRY, Refusals};

/// For the first choice of nodes, with two round trips on top. It doubles with every try.
const FIRST_PATIENCE: Duration = Duration::from_millis(200);

/// Dropping it lets the nodes go.
pub struct Snapshot {
    member: Arc<Member>,
    relations: Vec<Arc<Relation>>,
    pin: Pin,
    sources: BTreeMap<ShardId, NodeId>,
}

impl Member {
    /// A snapshot for all the pages of `query`.
    pub async fn snapshot(
        self: &Arc<Self>,
        relation: &Arc<Relation>,
        query: &Query,
        deadline: Instant,
    ) -> Result<Snapshot, Failure> {
        self.snapshot_of(&[(relation, query)], deadline).await
    }

    /// One snapshot for several queries, of which there is at least one.
    pub async fn snapshot_of(
        self: &Arc<Self>,
        reads: &[(&Arc<Relation>, &Query)],
        deadline: Instant,
    ) -> Result<Snapshot, Failure> {
        let least = self.read_index(deadline).await?;
        loop {
            let latest = |own: &Arc<Relation>| {
                self.server.catalog.moved(own).unwrap_or_else(|| Arc::clone(own))
            };
            let reads: Vec<_> =
                reads.iter().map(|&(relation, query)| (latest(relation), query)).collect();
            match self.pin_at_stage(&reads, least, deadline).await {
                Err(_) if Instant::now() < deadline && self.has_any_moved(&reads) => {}
                result => return result,
            }
        }
    }

    fn has_any_moved(&self, reads: &[(Arc<Relation>, &Query)]) -> bool {
        reads.iter().any(|(relation, _)| self.server.catalog.moved(relation).is_some())
    }

    async fn pin_at_stage(
        self: &Arc<Self>,
        reads: &[(Arc<Relation>, &Query)],
        least: u64,
        deadline: Instant,
    ) -> Result<Snapshot, Failure> {
        let mut shards: BTreeMap<ShardId, &Relation> = BTreeMap::new();
        for (relation, query) in reads {
            let touched: Vec<ShardId> = match &query.selector {
                Selector::Keys(keys) => keys.iter().map(|key| relation.shard_of(key)).collect(),
                Selector::Where(_) => plan_page(relation, query, |shard, _| relation.at(shard).id)
                    .0
                    .into_iter()
                    .collect(),
            };
            shards.extend(touched.into_iter().map(|shard| (shard, &**relation)));
        }
        let (mut refusals, mut patience) = (Refusals::default(), FIRST_PATIENCE);
        let mut tries: BTreeMap<NodeId, u32> = BTreeMap::new();
        loop {
            let mut sources = BTreeMap::new();
            for (&shard, relation) in &shards {
                let copies = self.candidates(relation, shard, &mut refusals);
                let chosen = copies.into_iter().min_by_key(|node| tries.get(node));
                sources
                    .insert(shard, chosen.ok_or_else(|| self.no_copy(relation, shard, &refusals))?);
            }
            let pin = Pin { id: self.new_pin_id(), index: least };
            let relations = reads.iter().map(|read| Arc::clone(&read.0)).collect();
            let mut snapshot = Snapshot { member: Arc::clone(self), relations, pin, sources };
            let Err((why, nodes)) = snapshot.pin(patience, deadline).await else {
                return Ok(snapshot);
            };
            if why == Refusal::UnknownRelation {
                return Err(dropped());
            }
            let failed = snapshot
                .sources
                .iter()
                .find(|(_, node)| nodes.contains(node))
                .map(|(shard, _)| *shard);
            drop(snapshot);
            let mut again = false;
            for node in nodes {
                again |= refusals.insert(node, why).is_some();
                *tries.entry(node).or_default() += 1;
            }
            if why == Refusal::Silent {
                patience *= 2;
            } else if again {
                sleep_until(deadline.min(Instant::now() + RETRY)).await;
            }
            if let Some(shard) = failed.filter(|_| {
                Instant::now() >= deadline
                    || self.has_any_moved(reads)
                    || (again && why == Refusal::Busy)
            }) {
                return Err(self.no_copy(shards[&shard], shard, &refusals));
            }
        }
    }
}

impl Snapshot {
    pub(crate) fn index(&self) -> u64 {
        self.pin.index
    }

    /// A bit for each chosen node, by server.
    fn nodes(&self) -> BTreeMap<ServerId, u64> {
        let mut nodes = BTreeMap::new();
        self.sources
            .values()
            .for_each(|node| *nodes.entry(node.server).or_default() |= 1 << node.index);
        nodes
    }

    /// The failure names the nodes that it is true of, and at least one.
    async fn pin(
        &mut self,
        patience: Duration,
        deadline: Instant,
    ) -> Result<(), (Refusal, Vec<NodeId>)> {
        let (chosen, Pin { id, index: mut least }) = (self.nodes(), self.pin);
        self.member.keep_renewing(id, chosen.keys().copied());
        if chosen.len() > 1 {
            let held = self
                .ask_all(|_, nodes| NodeQuestion::Hold { id, nodes, least }, patience, deadline)
                .await?;
            least = held.into_iter().fold(least, u64::max);
        }
        let shards = |server| {
            let there = self.sources.iter().filter(|(_, node)| node.server == server);
            there.map(|(shard, node)| (*shard, node.index)).collect()
        };
        let pinned = self
            .ask_all(
                |server, nodes| NodeQuestion::Pin { id, nodes, least, shards: shards(server) },
                patience,
                deadline,
            )
            .await?;
        self.pin.index = pinned.first().copied().unwrap_or(least);
        if pinned.iter().all(|&index| index == self.pin.index) {
            return Ok(());
        }
        // A hold has run out.
        Err((Refusal::Interrupted, self.sources.values().copied().collect()))
    }

    async fn ask_all(
        &self,
        question: impl Fn(ServerId, u64) -> NodeQuestion,
        patience: Duration,
        deadline: Instant,
    ) -> Result<Vec<u64>, (Refusal, Vec<NodeId>)> {
        let member = &self.member;
        let ask = |(server, nodes): (ServerId, u64)| {
            let question = question(server, nodes);
            async move {
                let deadline =
                    deadline.min(Instant::now() + patience + 2 * member.distance(server));
                let (why, of) =
                    match member.ask_nodes(server, question, Lane::Requests, deadline).await {
                        Ok(NodeAnswer::Index(index)) => return Ok(index),
                        Ok(_) => (Refusal::Interrupted, nodes),
                        Err(refusal) => refusal,
                    };
                let of = if of & nodes == 0 { nodes } else { of & nodes };
                Err((
                    why,
                    member
                        .server
                        .layout()
                        .nodes_ever(server)
                        .filter(|node| of >> node.index & 1 == 1)
                        .collect(),
                ))
            }
        };
        join_all(self.nodes().into_iter().map(ask)).await.into_iter().collect()
    }

    /// One page. The query must be the snapshot's own, but for where it starts and its rows.
    pub async fn page(&self, query: &Query, deadline: Instant) -> Result<Rows, Failure> {
        self.page_of(&self.relations[0], query, deadline).await
    }

    /// The same, for any of the snapshot's queries.
    pub async fn page_of(
        &self,
        relation: &Relation,
        query: &Query,
        deadline: Instant,
    ) -> Result<Rows, Failure> {
        // The shards are those that were pinned, whatever has become of them.
        let relation =
            self.relations.iter().find(|own| own.id == relation.id).map_or(relation, |own| own);
        let (parts, asked_to) = plan_page(relation, query, |shard, op| (relation.at(shard).id, op));
        let pages = parts.into_iter().map(|(shard, op)| async move {
            let node = *self.sources.get(&shard).ok_or_else(|| {
                Failure::new(Reason::Internal, "the page is outside its snapshot")
            })?;
            loop {
                let why = match self
                    .member
                    .read_node(node, shard, op.clone(), At::Pin(self.pin), Lane::Requests, deadline)
                    .await
                {
                    Ok(page) => return Ok(page),
                    Err(why) => why,
                };
                // The pin outlasts a broken connection.
                if matches!(why, Refusal::Interrupted | Refusal::Evicted)
                    || Instant::now() + RETRY >= deadline
                {
                    let mut failure = self.member.server.membership.node_failure(node, why);
                    failure.message = format!(
                        "the read has lost its snapshot, so it must start again: {}",
                        failure.message
                    );
                    return Err(failure);
                }
                sleep_until(Instant::now() + RETRY).await;
            }
        });
        Ok(merge(relation, query, try_join_all(pages).await?, asked_to))
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.member.release_everywhere(self.pin.id);
    }
}
