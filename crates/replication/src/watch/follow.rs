//! Following the change histories of a shard's named copies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quorate_model::limits::{KIB, MIB};
use quorate_model::{
    CopySet, Entry, Failure, NodeId, Reason, Relation, Requirement, Shard, ShardAt, Timestamp,
};
use quorate_storage::node::{Answer, Floors, Mark, Op, Refusal};
use tokio::time::{Instant, sleep, timeout};

use super::Watcher;
use super::cursor::ShardCursor;
use super::outbox::Outbox;
use super::shared_polls::{Page, Poll, Topic};
use crate::Server;
use crate::message::Lane;

/// A node answers within two seconds, if only with nothing.
const ANSWER_PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(250);
/// How much longer than two round trips a record waits to be seen at enough copies, before it is written back.
const SETTLING_PATIENCE: Duration = Duration::from_millis(50);

pub(super) struct Followed {
    pub cursor: ShardCursor,
    pub shard: Shard,
    pub topic: Arc<Topic>,
    /// Of the copies that answer, for a bookmark.
    pub needed: Requirement,
    /// Of the copies that hold a record, for it to be an event.
    pub settled: Requirement,
    /// How many of those are sure to be among the copies that are followed.
    pub fewest_holders: u32,
    pub copies: BTreeMap<NodeId, Following>,
}

#[derive(Default)]
pub(super) struct Following {
    /// The request that is under way. Any other's answer is void.
    poll: u64,
    /// Of the last request: whether it reached the history's end.
    pub answer: Option<Result<bool, Refusal>>,
    /// What it had sealed when it last did.
    sealed: Timestamp,
    renewed: Option<Instant>,
    /// Until then, no scan is tried for it.
    pub rests_until: Option<Instant>,
    /// Of its last answer, which the next is taken to be like.
    pub page_bytes: usize,
}

pub(super) struct Polled {
    shard: u16,
    node: NodeId,
    poll: u64,
    renewed: Option<Instant>,
    result: Page,
}

impl Followed {
    pub fn set_of(&self, nodes: impl Iterator<Item = NodeId>) -> CopySet {
        nodes.filter_map(|node| self.shard.copies().iter().position(|own| *own == node)).collect()
    }

    /// The copies that are named, and answer.
    pub fn working(&self) -> impl Iterator<Item = NodeId> {
        let works = |(node, own): &(&NodeId, &Following)| {
            matches!(own.answer, Some(Ok(_))) && self.cursor.mark(**node).is_some()
        };
        self.copies.iter().filter(works).map(|(node, _)| *node)
    }

    pub fn is_sufficient(&self) -> bool {
        self.needed.met_by(self.set_of(self.working()))
    }

    /// Whether it has enough copies, or will once some have been scanned, or have given their first answer.
    pub fn can_recover(&self, server: &Server, scanned: impl Fn(NodeId) -> bool) -> bool {
        let is_awaited = |(node, own): &(&NodeId, &Following)| {
            let has_hope = match self.cursor.mark(**node) {
                Some(_) => own.answer.is_none(),
                None => own.rests_until.is_none() || scanned(**node),
            };
            has_hope && server.replicas.alive(**node, self.topic.at.id, false).is_ok()
        };
        self.needed.met_by(self.set_of(
            self.working().chain(self.copies.iter().filter(is_awaited).map(|(node, _)| *node)),
        ))
    }

    pub fn is_current(&self) -> bool {
        let current = self.working().filter(|node| self.copies[node].answer == Some(Ok(true)));
        self.needed.met_by(self.set_of(current))
    }

    /// Call it only when all that has come has been given.
    pub fn raise_floor(&mut self) {
        let is_heard_out = |node: &NodeId| self.copies[node].answer == Some(Ok(true));
        if self.working().filter(is_heard_out).count() == self.copies.len() {
            self.cursor.is_resuming = false;
        }
        let sealed = self
            .cursor
            .copies
            .iter()
            .map(|copy| copy.mark.map(|_| self.copies[&copy.node].sealed).unwrap_or_default());
        let floor = if self.cursor.may_have_suspects() { sealed.min() } else { sealed.max() };
        self.cursor.floor = self.cursor.floor.max(floor.unwrap_or_default());
        self.cursor.has_suspects &= self.cursor.floor < self.cursor.withheld;
    }

    /// When a record that comes now is written back, unless enough copies are seen to hold it by then.
    pub fn write_back_at(&self, server: &Server) -> Instant {
        if !self.settled.met_by(self.set_of(self.working())) {
            return Instant::now();
        }
        let round_trips = self.copies.keys().map(|node| server.links.round_trip(node.server));
        Instant::now() + SETTLING_PATIENCE + 2 * round_trips.max().unwrap_or_default()
    }

    /// Takes a record that some copies hold. It is an event once enough do.
    pub fn offer(
        &mut self,
        outbox: &mut Outbox,
        entry: &Entry,
        (holders, is_sealed): (&[NodeId], bool),
        due: Instant,
    ) {
        let stamp = entry.record.stamp();
        if stamp <= self.cursor.floor {
            return;
        }
        self.cursor.has_suspects |= stamp < self.cursor.withheld && !entry.record.is_tombstone();
        let is_settled = |holders: &[NodeId]| {
            is_sealed || self.settled.met_by(self.set_of(holders.iter().copied()))
        };
        outbox.offer(entry, holders, is_settled, due);
    }

    pub fn shortfall(&self, server: &Server, relation: &Relation) -> Failure {
        let note = |(node, own): (&NodeId, &Following)| {
            let why = own.answer.unwrap_or(Err(Refusal::Silent)).err()?;
            Some(format!("{}: {why}", server.layout().node_name(*node)))
        };
        let notes = self.copies.iter().filter_map(note).collect::<Vec<_>>().join(", ");
        Failure::new(
            Reason::TooFewCopies,
            format!(
                "too few copies of {} can be watched ({notes}); go on from the last cursor, at any server",
                relation.name
            ),
        )
    }
}

/// Asks one copy, and gives up sooner than background work does.
pub(super) async fn ask(
    server: &Server,
    node: NodeId,
    at: ShardAt,
    op: Op,
) -> Result<Answer, Refusal> {
    server.replicas.alive(node, at.id, false)?;
    let answer = timeout(ANSWER_PATIENCE, server.replicas.ask(node, at, op, Lane::Requests)).await;
    answer.unwrap_or(Err(Refusal::Silent))
}

/// Has a copy keep its history, and gives its end.
pub(super) async fn lease(
    server: &Server,
    node: NodeId,
    at: ShardAt,
) -> Result<(Mark, Floors), Refusal> {
    if let Err(Refusal::Stalled) = server.replicas.alive(node, at.id, true) {
        return Err(Refusal::Stalled);
    }
    match ask(server, node, at, Op::Lease(server.settings.lease())).await? {
        Answer::Mark(mark, floors) => Ok((mark, floors)),
        _ => Err(Refusal::Interrupted),
    }
}

impl Watcher {
    /// Goes by the relation's placement and policies as they are now.
    pub(super) fn place(&mut self, cursors: &[ShardCursor], was_away: bool) -> Result<(), Failure> {
        let (relation, before) = (Arc::clone(&self.relation), std::mem::take(&mut self.shards));
        for shard in relation.placement.shards() {
            let hashes = relation.placement.hashes_in(&shard.fragments);
            let interest = self.plan.interest(&hashes);
            if interest.ranges.is_empty() {
                continue;
            }
            let [needed, settled] =
                self.server.delegates.watch_requirements(&relation, shard, self.policy.as_ref())?;
            let counted =
                needed.clauses().iter().fold(CopySet::NONE, |all, (among, _)| all | *among);
            let nodes: Vec<NodeId> = shard.nodes(counted).collect();
            let mut cursor =
                ShardCursor::placed(&self.server, (shard, hashes), &nodes, cursors, was_away);
            let followed = settled
                .clauses()
                .iter()
                .map(|&(among, needed)| needed.saturating_sub((among - counted).count()));
            let fewest_holders = followed.max().unwrap_or_default();
            cursor.note_losses(&self.server, fewest_holders)?;
            let copies = nodes.into_iter().map(|node| (node, Following::default())).collect();
            let topic = self.server.shared_polls.topic(relation.at(shard), interest);
            let shard = shard.clone();
            self.shards.insert(
                shard.index,
                Followed { cursor, shard, topic, needed, settled, fewest_holders, copies },
            );
        }
        let nodes = |own: &Followed| own.copies.keys().copied().collect::<Vec<_>>();
        let has_changed =
            |index: &u16| before.get(index).map(nodes) != self.shards.get(index).map(nodes);
        if self.initial.iter().any(has_changed) {
            return Err(Failure::new(
                Reason::NotReady,
                "the rows have moved while the initial ones were sent; start again",
            ));
        }
        self.scan.take_if(|scan| has_changed(&scan.shard));
        if self.initial.is_empty() {
            self.poll_all();
        }
        Ok(())
    }

    pub(super) fn poll_all(&mut self) {
        self.polls.clear();
        let copies = self
            .shards
            .iter()
            .flat_map(|(index, own)| own.copies.keys().map(|node| (*index, *node)));
        copies.collect::<Vec<_>>().into_iter().for_each(|(index, node)| self.poll(index, node));
    }

    /// Each copy's share of what a watcher may have under way.
    pub(super) fn page_bytes(&self) -> u32 {
        (MIB / 4 / self.shards.len().max(1)).max(8 * KIB) as u32
    }

    /// Asks a copy for its next changes, if it is named.
    pub(super) fn poll(&mut self, shard: u16, node: NodeId) {
        let (server, bytes) = (Arc::clone(&self.server), self.page_bytes());
        let Some(own) = self.shards.get_mut(&shard) else { return };
        let (Some(after), Some(copy)) = (own.cursor.mark(node), own.copies.get_mut(&node)) else {
            return;
        };
        self.last_poll += 1;
        copy.poll = self.last_poll;
        let (poll, last_answer, mut renewed) = (copy.poll, copy.answer, copy.renewed);
        let (at, wait) = (own.topic.at, last_answer == Some(Ok(true)));
        let page = Poll { node, after, bytes, wait }.send(&server, &own.topic);
        self.polls.push(Box::pin(async move {
            if let Some(Err(_)) = last_answer {
                sleep(RETRY).await;
            }
            // If that fails the lease may still hold, and the history says so itself if not.
            if renewed.is_none_or(|at| at.elapsed() >= server.settings.lease_renewal()) {
                renewed = Some(Instant::now());
                let renewer = Arc::clone(&server);
                server.tasks.spawn(async move { lease(&renewer, node, at).await.map_or((), drop) });
            }
            Polled { shard, node, poll, renewed, result: page.await }
        }));
    }

    pub(super) fn take(
        &mut self,
        Polled { shard, node, poll, renewed, result }: Polled,
    ) -> Result<(), Failure> {
        let Some(own) = self.shards.get_mut(&shard) else { return Ok(()) };
        let (Some(copy), Some(cursor)) =
            (own.copies.get_mut(&node).filter(|copy| copy.poll == poll), own.cursor.copy(node))
        else {
            return Ok(());
        };
        copy.answer = Some(result.as_ref().map(|changed| changed.is_last).map_err(|why| *why));
        copy.renewed = renewed.filter(|_| result.is_ok());
        match result {
            Ok(changed) => {
                let sealed = changed.floors.sealed;
                cursor.mark = Some(changed.next);
                copy.page_bytes = changed.entries.iter().map(Entry::size).sum();
                copy.sealed = if changed.is_last { sealed } else { copy.sealed };
                let due = own.write_back_at(&self.server);
                for entry in &changed.entries {
                    let is_sealed = entry.record.stamp() <= sealed;
                    own.offer(&mut self.outbox, entry, (&[node], is_sealed), due);
                }
            }
            Err(Refusal::HistoryGone) => {
                (cursor.mark, copy.sealed) = (None, Timestamp::ZERO);
                own.cursor.note_losses(&self.server, own.fewest_holders)?;
            }
            Err(_) => {}
        }
        self.poll(shard, node);
        Ok(())
    }
}
