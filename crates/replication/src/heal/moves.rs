//! A node's own part in moves: it fetches the shards that come to it, splits those that are to part,
//! and clears away those that have left.
//!
//! It goes only by the catalog and by what the node has stored, so it picks up after any crash. The
//! leader asks the nodes how far they are, and commits the next step.
//!
//! A new copy of a leaderless shard first has *every* old one refuse the stages before the move. So all
//! that was acknowledged without the new copies is on the old ones by then. It pulls from each of them,
//! even if it is an old one itself, and then makes sure that none has restarted meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::{
    Catalog, Failure, Key, NodeId, Reason, Relation, Shard, ShardAt, ShardId, Step,
};
use quorate_storage::node::{Command, Health, Incarnation, Op, Refusal, Split};
use tokio::time::Instant;

use super::Repair;
use super::copy::Copier;
use super::pull::{Mode, Pull};
use crate::message::MoveNote;

/// How often a node with nothing left to do is looked at again, if the catalog has not changed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(5);

pub struct Moves {
    repair: Arc<Repair>,
    /// By the node that does the work, or none for the leader.
    notes: Mutex<BTreeMap<(ShardAt, Option<NodeId>), MoveNote>>,
}

/// When a node last had nothing left to do: the catalog's version, its incarnation, and the time.
#[derive(Default)]
pub(super) struct Tended(Option<(u32, Incarnation, Instant)>);

impl Moves {
    pub(crate) fn new(repair: &Arc<Repair>) -> Self {
        Self { repair: Arc::clone(repair), notes: Mutex::default() }
    }

    pub fn notes(&self) -> Vec<(ShardAt, MoveNote)> {
        let (catalog, mut notes) = (self.repair.catalog.current(), self.notes.lock());
        notes.retain(|(shard, _), _| catalog.is_current(*shard));
        notes.iter().map(|((shard, _), note)| (*shard, note.clone())).collect()
    }

    /// Adds to the bytes that have been copied, and says what the work now waits for.
    pub fn note(
        &self,
        shard: ShardAt,
        by: Option<NodeId>,
        bytes: u64,
        waits_for: Option<&Failure>,
    ) {
        let mut notes = self.notes.lock();
        notes.retain(|(own, _), _| own.id != shard.id || own.stage >= shard.stage);
        let note = notes.entry((shard, by)).or_default();
        note.copied_bytes += bytes;
        note.waits_for = waits_for.map(ToString::to_string).unwrap_or_default();
    }

    /// One pass over all that the catalog asks of a node.
    pub(super) async fn tend(&self, node: NodeId, tended: &mut Tended) {
        let (catalog, report) =
            (Arc::clone(&self.repair.catalog.current()), self.repair.local.node(node).report());
        let (version, incarnation) = (catalog.version(), report.incarnation);
        let is_fresh = |(then, of, at): (u32, Incarnation, Instant)| {
            (then, of) == (version, incarnation) && at.elapsed() < REVIEW_INTERVAL
        };
        // A catalog that a restart has set back says nothing of what the node has done since.
        if tended.0.is_some_and(is_fresh)
            || !matches!(report.health, Health::Ready | Health::Rebuilding)
            || report.position.stage > version
        {
            return;
        }
        let mut is_done = report.health == Health::Ready;
        let mut copier = Copier::new(node, incarnation);
        for relation in catalog.all_placed() {
            let held = |shard: &&Shard| shard.stage > 0 && shard.copies().contains(&node);
            for shard in relation.placement.shards().iter().filter(held).collect::<Vec<_>>() {
                let result = self.tend_shard(&mut copier, relation, shard).await;
                is_done &= result.is_ok();
                // A copy that the log brings makes its own notes.
                let is_joining = relation.is_ordered() && shard.is_newcomer(node);
                if shard.step.is_some() && (result.is_err() || !is_joining) {
                    self.note(relation.at(shard), Some(node), 0, result.err().as_ref());
                }
            }
        }
        if report.health == Health::Ready && version <= self.repair.catalog.stored_version() {
            is_done &= self.clear_what_has_left(node, &catalog).await;
        } else {
            is_done = false;
        }
        tended.0 = is_done.then(|| (version, incarnation, Instant::now()));
    }

    async fn tend_shard(
        &self,
        copier: &mut Copier,
        relation: &Relation,
        shard: &Shard,
    ) -> Result<(), Failure> {
        let (node, at) = (copier.node, relation.at(shard));
        let (own, since) = (self.repair.local.node(node), shard.since(node).unwrap_or(0));
        let is_whole = || own.progress_with(at.id).is_whole(since);
        if !relation.is_ordered() && !is_whole() {
            self.split_late(node, relation, shard).await?;
        }
        own.admits(at.id, false).map_err(|why| self.repair.membership.node_failure(node, why))?;
        match &shard.step {
            Some(Step::Splitting(children)) if is_whole() => {
                self.split(node, relation, shard, children).await
            }
            // The log brings these.
            _ if relation.is_ordered() && is_whole() => Ok(()),
            _ if relation.is_ordered() && shard.is_newcomer(node) => Ok(()),
            _ if relation.is_ordered() => {
                Err(self.repair.membership.node_failure(node, Refusal::Behind))
            }
            _ if !is_whole() && !shard.is_newcomer(node) => {
                // It was lost and rebuilt between saying that it had the rows and the step that relied on it.
                self.repair.rebuild_own(node, copier.incarnation);
                Err(self.repair.membership.node_failure(node, Refusal::Incomplete))
            }
            _ if shard.is_target(node) && !own.progress_with(at.id).is_whole(at.stage) => {
                if relation.may_have_lost(shard, self.repair.membership.layout()) {
                    self.repair.command(node, Command::SetPossibleLoss(true)).await?;
                }
                copier.gives_way = self.can_wait(relation, shard);
                self.copy(copier, at, shard).await
            }
            _ => Ok(()),
        }
    }

    /// A shard that is short of copies is in as much of a hurry as a rebuild.
    fn can_wait(&self, relation: &Relation, shard: &Shard) -> bool {
        let holders = shard.holders(self.repair.membership.layout());
        holders.len() >= relation.placement.wanted().all().count() as usize
    }

    /// Fails once the work should stop.
    fn check_wanted(&self, shard: ShardAt) -> Result<(), Failure> {
        let catalog = self.repair.catalog.current();
        match (catalog.is_current(shard), catalog.moves_are_paused()) {
            (true, false) => Ok(()),
            (true, true) => Err(Failure::new(Reason::NotReady, "moves are paused")),
            (false, _) => Err(Failure::new(Reason::NotReady, "the shard has moved on")),
        }
    }

    async fn copy(&self, copier: &mut Copier, at: ShardAt, shard: &Shard) -> Result<(), Failure> {
        self.check_wanted(at)?;
        let (repair, node, incarnation) = (&*self.repair, copier.node, copier.incarnation);
        let mut old = shard.holders(repair.membership.layout());
        old.sort_by_key(|source| repair.links.round_trip(source.server));
        let sessions = repair.sessions(&old, at, Op::FenceStage).await?;

        let watcher = |bytes| {
            self.note(at, Some(node), bytes, None);
            self.check_wanted(at)
        };
        if shard.is_newcomer(node) {
            repair.command(node, Command::Join(at)).await?;
        }
        for &source in old.iter().filter(|&&source| source != node) {
            if !shard.is_newcomer(node) {
                let mut pull =
                    Pull::new(repair, (node, incarnation), source, at, Key::new(), Mode::Repair);
                pull.finish(&watcher).await?;
                repair.check_complete(source, pull.moved)?;
            } else if !copier.copy_from(repair, source, at, &watcher).await? {
                return Err(repair.membership.node_failure(source, Refusal::Rebuilding));
            }
        }

        // One that restarted may have been rolled back, to before its fence.
        let afterwards = repair.sessions(&old, at, Op::Floors).await?;
        if let Some(changed) = (0..old.len()).find(|&copy| sessions[copy] != afterwards[copy]) {
            return Err(repair.membership.node_failure(old[changed], Refusal::Interrupted));
        }
        copier.finish(repair, at, at.stage).await
    }

    async fn split(
        &self,
        node: NodeId,
        relation: &Relation,
        shard: &Shard,
        indexes: &[u16],
    ) -> Result<(), Failure> {
        let (at, placement) = (relation.at(shard), &relation.placement);
        let begun = self.repair.local.node(node).progress_with(at.id).split;
        if begun.is_none_or(|(stage, _)| stage != at.stage) {
            self.check_wanted(at)?;
            let hashes = shard.plan.iter().map(|piece| placement.hashes_in(&piece.fragments));
            let ids = indexes.iter().map(|&index| ShardId { index, ..at.id });
            // A rebuild ends a split, and leaves what it had made.
            for id in ids.clone() {
                self.repair.command(node, Command::Clear(ShardAt { id, ..at })).await?;
            }
            let (hash, children) = (relation.key_hash(), ids.zip(hashes).collect());
            let split = Split { stage: at.stage, hash, children, next: Some(Key::new()) };
            self.repair.command(node, Command::BeginSplit(at, split.into())).await?;
        }
        self.finish_split(node, at.id, || self.check_wanted(at)).await
    }

    /// A node that was rebuilt or restored just as its shard was split still has the rows under the parent.
    async fn split_late(
        &self,
        node: NodeId,
        relation: &Relation,
        shard: &Shard,
    ) -> Result<(), Failure> {
        let own = self.repair.local.node(node);
        let Some((index, stage)) = shard.parent.filter(|(_, at)| shard.since(node) == Some(*at))
        else {
            return Ok(());
        };
        let parent = ShardId { relation: relation.id, index };
        let progress = own.progress_with(parent);
        if progress.copied_at.is_none() || own.shards().get(&parent) != Some(&true) {
            return Ok(());
        }
        if progress.split != Some((stage, false)) {
            let child = |child: &Shard| {
                (relation.at(child).id, relation.placement.hashes_in(&child.fragments))
            };
            let children = self.unsplit_children(node, relation, index).map(child).collect();
            let split =
                Split { stage, hash: relation.key_hash(), children, next: Some(Key::new()) };
            let parent = ShardAt { id: parent, stage: relation.placement.stage() };
            self.repair.command(node, Command::BeginSplit(parent, split.into())).await?;
        }
        self.finish_split(node, parent, || Ok(())).await
    }

    /// The shards that a node should have got from a parent, and has not.
    fn unsplit_children<'a>(
        &'a self,
        node: NodeId,
        relation: &'a Relation,
        parent: u16,
    ) -> impl Iterator<Item = &'a Shard> {
        relation.placement.shards().iter().filter(move |shard| {
            shard.parent.is_some_and(|(index, stage)| {
                let progress = || self.repair.local.node(node).progress_with(relation.at(shard).id);
                index == parent && shard.since(node) == Some(stage) && !progress().is_whole(stage)
            })
        })
    }

    async fn finish_split(
        &self,
        node: NodeId,
        parent: ShardId,
        check: impl Fn() -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        while self.repair.local.node(node).progress_with(parent).split.is_none_or(|(_, done)| !done)
        {
            check()?;
            let began = Instant::now();
            self.repair.command(node, Command::ContinueSplit(parent)).await?;
            // Until it ends, writes are made twice, so longer rests would only cost the clients more.
            self.repair.throttle.pace(began).await;
        }
        Ok(())
    }

    /// Says whether nothing is left.
    async fn clear_what_has_left(&self, node: NodeId, catalog: &Catalog) -> bool {
        let own = self.repair.local.node(node);
        let mut held: Vec<ShardId> =
            own.shards().into_iter().filter_map(|(id, holds)| holds.then_some(id)).collect();
        // The node can't tell whether it has receipts.
        let receipts = catalog.receipts().into_iter().flat_map(|receipts| receipts.shards());
        held.extend(receipts.filter(|&id| own.progress_with(id).copied_at.is_some()));

        let mut is_done = true;
        for id in held {
            let Some(relation) = catalog.placed(id.relation) else { continue };
            let Some(stage) = self.left_at(node, relation, id.index) else { continue };
            // Until it goes by that stage, the node may still be fed the shard's effects.
            let is_fed = relation.is_ordered() && own.report().position.stage < stage;
            is_done &= !is_fed
                && self.repair.command(node, Command::Clear(ShardAt { id, stage })).await.is_ok();
        }
        is_done
    }

    /// A stage by which a shard had left a node, if it has.
    fn left_at(&self, node: NodeId, relation: &Relation, index: u16) -> Option<u32> {
        let placement = &relation.placement;
        if let Some(shard) = placement.shard(index) {
            return (shard.stage > 0 && !shard.copies().contains(&node)).then_some(shard.stage);
        }
        let is_coming = |shard: &Shard| matches!(&shard.step, Some(Step::Splitting(children)) if children.contains(&index));
        let is_needed = placement.shards().iter().any(is_coming)
            || (!relation.is_ordered()
                && self.unsplit_children(node, relation, index).next().is_some());
        (placement.has_had(index) && !is_needed).then(|| placement.stage())
    }
}
