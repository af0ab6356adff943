//! Applying the committed log to one node.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::limits::MIB;
use quorate_model::{Catalog, NodeId, Relation, Shard};
use quorate_replication::message::Lane;
use quorate_storage::node::{
    Effects, Floors, Health, Incarnation, NodeReport, Op, Ordered, Position, RECEIPTS, Refusal,
};
use tokio::time::{Instant, sleep, timeout_at};

use super::Feed;
use super::join::Join;
use crate::Member;
use crate::raft::{Lineage, Log, Unread};
use crate::step::LogEntry;

const COMMIT_BYTES: usize = 2 * MIB;
/// How long a position may stay in memory alone, and how often an idle node is looked at.
const SYNC_INTERVAL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_millis(100);
/// How long entries gather for a node that no reader waits for. The log keeps them safe meanwhile.
const GATHERING: Duration = Duration::from_millis(25);
/// A commit of this size has gained all that gathering gives.
const GATHERED_BYTES: usize = COMMIT_BYTES / 4;
/// For this long after a reader had to wait for a node, more are expected.
const READERS_EXPECTED: Duration = Duration::from_secs(1);

/// What a feed carries from one turn to the next.
#[derive(Default)]
struct Memory {
    /// A position that is known to lie on the committed part of a log.
    verified: Option<(Arc<Log>, Position)>,
    /// The last catalog in which the node had all its shards, in which incarnation, and that catalog's
    /// latest stage.
    reviewed: Option<(u32, Incarnation, u32)>,
    /// The shards that are coming to the node.
    joins: Vec<Join>,
}

impl Member {
    pub(super) async fn feed(self: Arc<Self>, node: NodeId) {
        let mut progress = self.progress.subscribe();
        let (mut sync_at, mut rebuilt_at, mut memory) = (Instant::now(), None, Memory::default());
        loop {
            let (report, sync) = (self.server.local.node(node).report(), Instant::now() >= sync_at);
            if sync {
                sync_at = self.server.tasks.next_tick(SYNC_INTERVAL);
                self.declare_rebuilt(node, &report, &mut rebuilt_at).await;
            }
            match self.feed_once(node, &report, sync, &mut memory).await {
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

    /// Has a node apply what is committed at once, now and for a while.
    pub(super) fn hurry(&self, node: NodeId) {
        self.with_feed(node, |feed| feed.awaited_at = Some(Instant::now()));
        self.nodes.awaited.raise();
    }

    /// A commit for each entry would keep the disk from the log, whose syncs the writers wait for.
    async fn let_entries_gather(&self, node: NodeId) {
        let mut awaited = self.nodes.awaited.subscribe();
        let until = Instant::now() + GATHERING;
        let has_readers =
            |feed: &mut Feed| feed.awaited_at.is_some_and(|at| at.elapsed() < READERS_EXPECTED);
        while !self.with_feed(node, has_readers)
            && timeout_at(until, awaited.changed()).await.is_ok()
        {}
    }

    /// Says whether it got further.
    async fn feed_once(
        &self,
        node: NodeId,
        report: &NodeReport,
        sync: bool,
        memory: &mut Memory,
    ) -> Result<bool, Refusal> {
        let position = report.position;
        match report.health {
            _ if self.server.local.is_disabled(node) => return Err(Refusal::Disabled),
            Health::Failed => return Err(report.failure()),
            Health::Lost => return Err(Refusal::Rebuilding),
            _ if position.is_copying() => return self.copy_anew(node, report, memory).await,
            _ => {}
        }
        let log = self.log();
        let upto = self.claim(node, position.index, log.applied_index());
        let known =
            memory.verified.take().is_some_and(|(of, at)| Arc::ptr_eq(&of, &log) && at == position);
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
            Err(Unread::Compacted) => return self.copy_anew(node, report, memory).await,
            Err(Unread::Failed(why)) => {
                tracing::debug!("the log can't be read: {why}");
                return Err(Refusal::Behind);
            }
        };
        // It is no older than the entries, so a relation that it lacks has been dropped.
        let catalog = Arc::clone(&self.server.catalog.current());
        if position.stage > catalog.version() {
            return Err(Refusal::Behind);
        }
        let Some(stage) = self.review_shards(node, report, &catalog, memory) else {
            return self.copy_anew(node, report, memory).await;
        };
        let mut reached = position;
        if !entries.is_empty()
            || stage > position.stage
            || (sync && report.synced_index < position.index)
        {
            self.with_feed(node, |feed| feed.applying_since = Some(Instant::now()));
            let applied = self.apply(node, report, &entries, (&catalog, stage), sync).await;
            self.with_feed(node, |feed| feed.applying_since = None);
            reached = applied?;
        }
        self.set_readable(
            node,
            if reached.is_whole() { Ok(reached.index) } else { Err(Refusal::Behind) },
        );
        memory.verified = Some((log, reached));
        let joined = reached.is_whole()
            && self.join_awhile(node, report.incarnation, reached, &mut memory.joins).await?;
        let bytes: usize = entries.iter().map(LogEntry::size).sum();
        let is_calm = reached.is_whole() && memory.joins.is_empty() && !report.full;
        if is_calm && (1..GATHERED_BYTES).contains(&bytes) {
            self.let_entries_gather(node).await;
        }
        Ok(joined || reached.index > position.index)
    }

    async fn copy_anew(
        &self,
        node: NodeId,
        report: &NodeReport,
        memory: &mut Memory,
    ) -> Result<bool, Refusal> {
        *memory = Memory::default();
        self.copy(node, report).await.map(|()| true)
    }

    /// Notes the shards that are coming to a node, and gives the latest stage of any shard. `None` if the
    /// node lacks one that it should have by now, as after a rollback.
    fn review_shards(
        &self,
        node: NodeId,
        report: &NodeReport,
        catalog: &Catalog,
        memory: &mut Memory,
    ) -> Option<u32> {
        if let Some((version, incarnation, stage)) = memory.reviewed
            && (version, incarnation) == (catalog.version(), report.incarnation)
        {
            return Some(stage);
        }
        let (relations, mut before) =
            (self.ordered_relations(catalog), std::mem::take(&mut memory.joins));
        for relation in &relations {
            for shard in
                relation.placement.shards().iter().filter(|own| self.lacks(node, relation, own))
            {
                if !shard.is_newcomer(node) {
                    return None;
                }
                let (at, incarnation) = (relation.at(shard), report.incarnation);
                let under_way = before.iter().position(|join| join.is_for(at, incarnation));
                let begin = || Join::new(Arc::clone(relation), at, incarnation);
                memory.joins.push(under_way.map_or_else(begin, |place| before.swap_remove(place)));
            }
        }
        let stage = relations.iter().map(|relation| relation.placement.stage()).max().unwrap_or(0);
        memory.reviewed = Some((catalog.version(), report.incarnation, stage));
        Some(stage)
    }

    /// Whether a node is a copy of a shard, and has not got its rows.
    pub(super) fn lacks(&self, node: NodeId, relation: &Relation, shard: &Shard) -> bool {
        let progress = || self.server.local.node(node).progress_with(relation.at(shard).id);
        shard.stage > 0 && shard.since(node).is_some_and(|since| !progress().is_whole(since))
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
        (catalog, stage): (&Catalog, u32),
        sync: bool,
    ) -> Result<Position, Refusal> {
        let from = Position { stage: stage.max(report.position.stage), ..report.position };
        let (mut to, mut effects) = (from, Vec::new());
        for entry in entries {
            if let Some(step) = entry.step() {
                if step.tip.time < to.time {
                    if to.index > from.index {
                        break;
                    }
                    // The log's time goes back here, and what had expired must not live again.
                    self.expire_all(node, |_| None, to.time).await?;
                }
                to.time = step.tip.time;
                effects.extend(self.held_by(node, catalog, &step.effects));
            }
            to = Position {
                whole_from: from.whole_from,
                stage: from.stage,
                ..entry.id.position(to.time)
            };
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

    /// Effects that were decided before their shard was split go to its children.
    pub(super) fn held_by(
        &self,
        node: NodeId,
        catalog: &Catalog,
        effects: &[Effects],
    ) -> Vec<Effects> {
        let mut held = Vec::new();
        for (id, rows) in effects {
            let Some(relation) = self.placed(catalog, id.relation) else { continue };
            let holds = |shard: &Shard| shard.copies().contains(&node);
            match relation.placement.shard(id.index) {
                Some(shard) => held.extend(holds(shard).then(|| (*id, Arc::clone(rows)))),
                None => {
                    let groups = relation.by_shard(rows.to_vec(), |row| &row.key).into_iter();
                    let groups = groups.filter(|(shard, _)| holds(shard));
                    held.extend(groups.map(|(shard, rows)| (relation.at(shard).id, rows.into())));
                }
            }
        }
        held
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
        for (relation, id) in self.shards_of(node) {
            let Some(shard) = relation.placement.shard(id.index).map(|own| relation.at(own)) else {
                continue;
            };
            if id.relation != RECEIPTS && report.admits(id, false).is_err() {
                let incarnation = report.incarnation;
                let ready = Op::Adopt { floors: Floors::default(), finished: true, incarnation };
                if self.server.replicas.ask(node, shard, ready, Lane::Bulk).await.is_err() {
                    return;
                }
            }
        }
    }
}
