//! Catching up a node that the log has left behind, or that was damaged.
//!
//! It copies its shards a page at a time from whichever replicas have reached the index at which it
//! began. The pages come from different moments, so it then replays the log from that index, and can
//! be read once it has passed the latest of them. Replaying an effect that a page already had does no
//! harm, since effects are whole rows.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use quorate_model::key::successor;
use quorate_model::limits::MIB;
use quorate_model::{Key, KeyRange, NodeId, Relation, ShardId};
use quorate_replication::message::Lane;
use quorate_storage::node::{
    Answer, At, Command, Health, Incarnation, NodeReport, Op, Ordered, Position, RECEIPTS, Refusal,
};
use tokio::time::{Instant, sleep};

use super::holders;
use crate::Member;
use crate::message::{NodeQuestion, Work};
use crate::step::LogEntry;

const PAGE_PATIENCE: Duration = Duration::from_secs(15);
const VOID_PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(100);
/// How long a copy keeps its progress, and the log, while it finds no source.
const SOURCE_PATIENCE: Duration = Duration::from_secs(30);

struct Copy {
    node: NodeId,
    incarnation: Incarnation,
    position: Position,
    /// Some request that has run could still be sent again.
    receipts_matter: bool,
}

/// Of a node's latest copy.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Running,
    /// Others may go on without rows that it has copied, so it must not end.
    Void,
    Ending,
}

impl Member {
    pub(super) async fn copy(&self, node: NodeId, report: &NodeReport) -> Result<(), Refusal> {
        self.set_readable(node, Err(Refusal::Behind));
        let (applied, tip) = self.log().applied();
        self.with_feed(node, |feed| {
            (feed.needs_after, feed.copy) = (Some(applied.index), Stage::Running);
        });
        self.tell(node, Ordered::BeginCopy).await?;
        if !report.position.is_copying() {
            tracing::info!(
                "{} is behind the log, and copies its serializable rows",
                self.server.layout().node_name(node)
            );
        }
        let relations = self.ordered_relations(&self.server.catalog.current());
        let stage = relations.iter().map(|relation| relation.placement.stage()).max().unwrap_or(0);
        let position = Position { whole_from: applied.index, stage, ..applied.position(tip.time) };
        let receipts_matter = tip.last_id.expiry() > self.server.clock.now();
        let incarnation = report.incarnation;
        let mut copy = Copy { node, incarnation, position, receipts_matter };
        for relation in &relations {
            for own in relation.placement.shards() {
                let (shard, lacks) = (relation.at(own), self.lacks(node, relation, own));
                let Some(as_of) = own.since(node) else { continue };
                if lacks || own.is_newcomer(node) {
                    self.server.local.command(node, Command::Join(shard)).await?;
                }
                // Its move begins anew. Its sources would not wait for this node, which may wait for them.
                if own.is_newcomer(node) {
                    continue;
                }

                self.copy_shard(&mut copy, Arc::clone(relation), shard.id).await?;
                if lacks {
                    self.server
                        .local
                        .command(node, Command::Copied { shard, as_of, incarnation })
                        .await?;
                }
            }
        }
        let before = self.with_feed(node, |feed| {
            feed.problem = None;
            std::mem::replace(&mut feed.copy, Stage::Ending)
        });
        if before == Stage::Void {
            return Err(Refusal::Behind);
        }
        self.tell(node, Ordered::EndCopy(copy.position, copy.incarnation)).await.map(drop)
    }

    /// Says whether it is certain that what the node has copied so far will never be read.
    pub(crate) async fn void_copy(&self, node: NodeId) -> bool {
        let (question, deadline) =
            (NodeQuestion::VoidCopy(node.index), Instant::now() + VOID_PATIENCE);
        self.ask_nodes(node.server, question, Lane::Control, deadline).await.is_ok()
    }

    pub(super) fn void_own_copy(&self, node: NodeId) -> bool {
        self.with_feed(node, |feed| {
            let open = feed.copy != Stage::Ending
                && self.server.local.node(node).report().position.is_copying();
            if open {
                feed.copy = Stage::Void;
            }
            open
        })
    }

    async fn copy_shard(
        &self,
        copy: &mut Copy,
        mut relation: Arc<Relation>,
        shard: ShardId,
    ) -> Result<(), Refusal> {
        let (mut next, mut progressed) = (Some(Key::new()), Instant::now());
        while let Some(start) =
            next.clone().filter(|_| !self.server.catalog.current().has_dropped(relation.id))
        {
            relation = self.server.catalog.moved(&relation).unwrap_or(relation);
            if !relation.placement.copies(shard.index).contains(&copy.node) {
                return Err(Refusal::Behind);
            }
            let (relation, began) = (&*relation, Instant::now());
            let op = Op::copy_page(KeyRange { start: start.clone(), end: None });
            let at = At::Least(copy.position.index);
            match self.read_any(relation, shard, op, at, Lane::Bulk, began + PAGE_PATIENCE).await {
                // The source may have gone on without some effects, which a replay would bring back here.
                Ok((_, source)) if source.whole_from > copy.position.index => {
                    return Err(Refusal::Behind);
                }
                Ok((page, source)) => {
                    copy.position.whole_from = copy.position.whole_from.max(source.index);
                    let end = page.upto.map(|last| successor(&last));
                    let (range, entries) =
                        (KeyRange { start, end: end.clone() }, page.entries.into_vec());
                    let replace =
                        Ordered::Replace { shard, range, entries, incarnation: copy.incarnation };
                    next = match self.tell(copy.node, replace).await? {
                        Answer::Resume(Some(resume)) => Some(resume),
                        _ => end,
                    };
                    self.with_feed(copy.node, |feed| feed.problem = None);
                    self.server.throttle.pace(began).await;
                    progressed = Instant::now();
                }
                Err(why) => {
                    let Err(what) = self.go_without(copy, relation, shard, &why.message).await
                    else {
                        return Ok(());
                    };
                    let problem = format!(
                        "{} can't copy {}: {what}",
                        self.server.layout().node_name(copy.node),
                        relation.name
                    );
                    self.with_feed(copy.node, |feed| feed.problem = Some(problem));
                    let report = self.server.local.node(copy.node).report();
                    if progressed.elapsed() > SOURCE_PATIENCE
                        || report.incarnation != copy.incarnation
                    {
                        return Err(Refusal::Behind);
                    }
                    sleep(RETRY).await;
                }
            }
        }
        Ok(())
    }

    /// Makes a shard from the log alone, which has all its effects after the index `start`.
    async fn replay_shard(
        &self,
        copy: &Copy,
        shard: ShardId,
        mut start: u64,
    ) -> Result<(), Refusal> {
        let (mut next, incarnation) = (Some(Key::new()), copy.incarnation);
        while let Some(from) = next.take() {
            let range = KeyRange { start: from, end: None };
            let clear = Ordered::Replace { shard, range, entries: Vec::new(), incarnation };
            if let Answer::Resume(resume) = self.tell(copy.node, clear).await? {
                next = resume;
            }
        }
        while start < copy.position.index {
            let entries = self.log().committed(start, copy.position.index, MIB).unwrap_or_default();
            start = entries.last().ok_or(Refusal::Behind)?.id.index;
            let catalog = Arc::clone(&self.server.catalog.current());
            let steps = entries.iter().filter_map(LogEntry::step);
            let effects = steps.flat_map(|step| self.held_by(copy.node, &catalog, &step.effects));
            let effects = effects.filter(|(of, _)| *of == shard).collect();
            self.tell(copy.node, Ordered::Patch(effects, incarnation)).await?;
        }
        Ok(())
    }

    /// Whether the node may go on with a shard that has no source: from the log if the relation is
    /// younger than that, and otherwise with what it has. The failure says why not.
    ///
    /// The replicas of a shard must not part ways. So every other copy
    /// must be seen to be no better, and then only the one that had got furthest goes on.
    async fn go_without(
        &self,
        copy: &Copy,
        relation: &Relation,
        shard: ShardId,
        why: &str,
    ) -> Result<(), String> {
        let (server, copies) = (&self.server, &holders(self.server.layout(), relation, shard));
        let mut ranks = Vec::new();
        for &node in copies {
            let stranded = |report: &NodeReport| {
                report.position.is_copying()
                    && matches!(report.health, Health::Ready | Health::Rebuilding)
            };
            if !self.node_report(node).is_some_and(|report| stranded(&report))
                || !server.links.refresh(node.server, Instant::now() + PAGE_PATIENCE).await
            {
                return Err(why.to_owned());
            }
            let report = self.node_report(node).filter(stranded).ok_or(why)?;
            ranks.push(((report.position.ballot, report.position.index), Reverse(node)));
        }
        let best = ranks.into_iter().max().map_or(copy.node, |(_, node)| node.0);
        if best == copy.node && relation.id == RECEIPTS && !copy.receipts_matter {
            return Ok(());
        }
        let in_log = self.log().start_of(relation.id).filter(|_| relation.id != RECEIPTS);
        if best == copy.node
            && (in_log.is_some() || server.rebuilds.loss_accepted(best, copy.incarnation))
        {
            // Another may have copied this shard while it still had a source.
            for &other in copies.iter().filter(|&&other| other != best) {
                if !self.void_copy(other).await {
                    return Err(why.to_owned());
                }
            }
            if let Some(start) = in_log {
                return self.replay_shard(copy, shard, start).await.map_err(|why| why.to_string());
            }
            let told = self.submit(Work::MarkLoss, Instant::now() + VOID_PATIENCE).await;
            told.map_err(|why| why.to_string())?;
            tracing::warn!(
                "no copy of a part of {} is up to date, so {} goes on with what it has",
                relation.name,
                server.layout().node_name(best)
            );
            return Ok(());
        }
        let report = server.local.node(copy.node).report();
        if best == copy.node && report.health == Health::Ready && !report.possible_loss {
            server.local.command(best, Command::SetPossibleLoss(true)).await.ok();
        }
        let best = server.layout().node_name(best);
        Err(format!(
            "no copy is up to date; `kvctl node accept-loss {best}` goes on with what is left"
        ))
    }
}
