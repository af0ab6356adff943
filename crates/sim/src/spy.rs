//! What really happened at the nodes, which no client can see.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use quorate_model::{
    Catalog, Entry, Key, Layout, NodeId, Policy, Record, Relation, RelationId, ShardId, Timestamp,
    voters,
};
use quorate_storage::node::{Op, Reply, ReplyTo, Request};
use tokio::time::Instant;

/// A relation at each step of its moves, with the time at which that was first seen.
type Placements = Vec<(Instant, Arc<Relation>)>;

/// A node's disk was wiped or rolled back.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    pub node: NodeId,
    /// Losses share an episode if the cluster was not whole again between them.
    pub episode: usize,
    pub at: Instant,
}

#[derive(Default)]
pub struct KeyFacts {
    /// Every record that any node was asked to store.
    pub versions: BTreeSet<Record>,
    /// Each time that a node had synced a stamp, or a greater one.
    pub synced: Vec<(Instant, NodeId, Timestamp)>,
}

#[derive(Default)]
pub struct Spy {
    pub keys: Mutex<BTreeMap<(RelationId, Key), KeyFacts>>,
    losses: Mutex<Vec<Loss>>,
    /// When each episode of losses was over.
    episodes: Mutex<Vec<Instant>>,
    accepted_loss: AtomicBool,
    /// Each placement of each relation, with the time at which it was first seen.
    pub placements: Mutex<BTreeMap<RelationId, Placements>>,
    /// Those that the operator has asked for.
    pub write_policies: Mutex<Vec<(RelationId, Policy)>>,
    /// The fewest voters, or data centres of a serializable shard, that there have been.
    fewest_keepers: Mutex<Option<usize>>,
}

impl Spy {
    pub fn see(&self, catalog: &Catalog, layout: &Layout) {
        for relation in catalog.relations() {
            let mut placements = self.placements.lock();
            let seen = placements.entry(relation.id).or_default();
            if seen.last().is_none_or(|(_, last)| last.placement != relation.placement) {
                seen.push((Instant::now(), Arc::clone(relation)));
            }
        }
        let ordered = catalog.all_placed().filter(|relation| relation.is_ordered());
        let dcs = ordered
            .flat_map(|own| own.placement.shards())
            .map(|shard| shard.serving().by_dc().len());
        let mut fewest = self.fewest_keepers.lock();
        *fewest = dcs
            .chain([voters::first(layout).len(), layout.open_dcs().count()])
            .chain(*fewest)
            .min();
    }

    pub fn fewest_keepers(&self) -> usize {
        self.fewest_keepers.lock().unwrap_or(1)
    }

    pub fn lose(&self, node: NodeId) {
        self.losses.lock().push(Loss {
            node,
            episode: self.episodes.lock().len(),
            at: Instant::now(),
        });
    }

    /// Every node is ready, and none has an unnoticed loss.
    pub fn end_episode(&self) {
        self.episodes.lock().push(Instant::now());
    }

    /// An operator has let consensus go on without what it had lost.
    pub fn accept_loss(&self) {
        self.accepted_loss.store(true, Relaxed);
    }

    pub fn has_accepted_loss(&self) -> bool {
        self.accepted_loss.load(Relaxed)
    }

    pub fn losses(&self) -> Vec<Loss> {
        self.losses.lock().clone()
    }

    /// The sets of nodes that were lost together, in the episodes that were not over by `since`.
    pub fn lost_together(&self, since: Instant) -> Vec<BTreeSet<NodeId>> {
        let first = self.episodes.lock().partition_point(|ended| *ended < since);
        let losses = self.losses.lock();
        let episodes = losses
            .chunk_by(|a, b| a.episode == b.episode)
            .filter(|losses| losses[0].episode >= first);
        episodes.map(|losses| losses.iter().map(|loss| loss.node).collect()).collect()
    }

    fn with_facts(
        &self,
        relation: RelationId,
        entries: &[Entry],
        note: impl Fn(&mut KeyFacts, &Record),
    ) {
        let mut keys = self.keys.lock();
        entries.iter().for_each(|Entry { key, record }| {
            note(keys.entry((relation, key.clone())).or_default(), record)
        });
    }

    /// Notes what a node is asked to store, and gives a way to reply that notes what it synced.
    pub fn watch(self: &Arc<Self>, node: NodeId, request: &Request, reply: ReplyTo) -> ReplyTo {
        let Request::Shard(ShardId { relation, .. }, Op::Store { entries, .. }, _) = request else {
            return reply;
        };
        let (relation, entries, spy) = (*relation, Arc::clone(entries), Arc::clone(self));
        spy.with_facts(relation, &entries, |facts, record| facts.versions.extend([record.clone()]));
        Box::new(move |answer: Reply| {
            if answer.result.is_ok() {
                spy.with_facts(relation, &entries, |facts, record| {
                    facts.synced.push((Instant::now(), node, record.stamp()))
                });
            }
            reply(answer);
        })
    }
}
