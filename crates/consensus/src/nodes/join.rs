//! Bringing one serializable shard to a node, while the node goes on serving its others.
//!
//! The node is fed the shard's effects from the moment that it is a copy. Between two entries it takes
//! a page from a copy that is at least as far in the log. So no page is older than the effects that came
//! before it, and those that come after it catch up. The shard is whole once the node has passed the
//! latest page. A page may be of a history that is then given up at an accepted loss, and the join begins again.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::key::successor;
use quorate_model::{Entry, Failure, Key, KeyRange, NodeId, Page, RECEIPTS, Relation, ShardAt};
use quorate_replication::message::Lane;
use quorate_storage::node::{Answer, At, Command, Incarnation, Op, Ordered, Position, Refusal};
use tokio::time::Instant;

use super::holders;
use crate::Member;
use crate::message::Work;
use crate::raft::{Lineage, Log};

/// The node applies nothing while it waits for a page.
const PAGE_PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(1);
/// For the log to move, while it has yet to come to where a page is from.
const LOG_PATIENCE: Duration = Duration::from_secs(15);

/// After a restart it begins again.
pub(super) struct Join {
    relation: Arc<Relation>,
    shard: ShardAt,
    incarnation: Incarnation,
    has_begun: bool,
    /// Where the next page starts, until the last has come.
    next: Option<Key>,
    /// The index of the latest page.
    whole_from: u64,
    /// The latest source of each ballot, until the log is seen to lead there too.
    unconfirmed: Vec<Position>,
    /// Where the node was, and since when.
    stands: (u64, Instant),
    not_before: Instant,
}

impl Join {
    pub fn new(relation: Arc<Relation>, shard: ShardAt, incarnation: Incarnation) -> Self {
        let (next, not_before) = (Some(Key::new()), Instant::now());
        let (unconfirmed, stands) = (Vec::new(), (0, not_before));
        Self {
            relation,
            shard,
            incarnation,
            has_begun: false,
            next,
            whole_from: 0,
            unconfirmed,
            stands,
            not_before,
        }
    }

    fn note_source(&mut self, source: Position) {
        self.whole_from = self.whole_from.max(source.index);
        match self.unconfirmed.iter_mut().find(|own| own.ballot == source.ballot) {
            Some(own) if own.index < source.index => *own = source,
            Some(_) => {}
            None => self.unconfirmed.push(source),
        }
    }

    /// Begins again unless the pages so far may all be of the log's own history. A log that has started
    /// from nothing may stand still, and never come to their index.
    fn review(&mut self, log: &Log, own: Position) {
        if self.unconfirmed.is_empty() || self.stands.0 != own.index {
            self.stands = (own.index, Instant::now());
        }
        let mut is_void = self.stands.1.elapsed() > LOG_PATIENCE;
        self.unconfirmed.retain(|source| {
            let lineage = log.lineage(source, false);
            is_void |= !may_come_to(&own, source);
            is_void |= !matches!(lineage, Ok(Lineage::Same | Lineage::Unknown));
            !matches!(lineage, Ok(Lineage::Same))
        });
        if is_void {
            *self = Self::new(Arc::clone(&self.relation), self.shard, self.incarnation);
        }
    }

    pub fn is_for(&self, shard: ShardAt, incarnation: Incarnation) -> bool {
        (self.shard, self.incarnation) == (shard, incarnation)
    }
}

/// A log's time does not go back. So one that is past a source's time, and short of its index, is another log.
fn may_come_to(own: &Position, source: &Position) -> bool {
    own.index >= source.index || own.time <= source.time
}

impl Member {
    /// Takes one step of one join, with the node at `position`. Says whether it did.
    pub(super) async fn join_awhile(
        &self,
        node: NodeId,
        incarnation: Incarnation,
        position: Position,
        joins: &mut Vec<Join>,
    ) -> Result<bool, Refusal> {
        joins.iter_mut().for_each(|join| join.review(&self.log(), position));
        let is_due = |join: &Join| match join.next {
            Some(_) => {
                join.not_before <= Instant::now()
                    && !self.server.catalog.current().moves_are_paused()
            }
            None => join.whole_from <= position.index,
        };
        let Some(place) = joins.iter().position(is_due) else { return Ok(false) };
        let (shard, join) = (joins[place].shard, &mut joins[place]);
        let result = match join.next.clone() {
            Some(start) => self.take_page(node, position, join, start).await,
            None => {
                let copied = Command::Copied { shard, as_of: shard.stage, incarnation };
                self.server.local.command(node, copied).await?;
                joins.remove(place);
                return Ok(true);
            }
        };
        if result.is_err() {
            join.not_before = Instant::now() + RETRY;
        }
        self.server.moves.note(
            shard,
            Some(node),
            *result.as_ref().unwrap_or(&0),
            result.err().as_ref(),
        );
        Ok(true)
    }

    /// Gives the page's bytes.
    async fn take_page(
        &self,
        node: NodeId,
        position: Position,
        join: &mut Join,
        start: Key,
    ) -> Result<u64, Failure> {
        let (server, shard) = (&self.server, join.shard.id);
        let refused = |why| server.membership.node_failure(node, why);
        if !join.has_begun {
            server.local.command(node, Command::Join(join.shard)).await.map_err(refused)?;
            join.has_begun = true;
        }
        if let Some(moved) = server.catalog.moved(&join.relation) {
            join.relation = moved;
        }
        let page = if holders(server.layout(), &join.relation, shard).is_empty() {
            if shard.relation != RECEIPTS {
                self.submit(Work::MarkLoss, Instant::now() + PAGE_PATIENCE).await?;
                server
                    .local
                    .command(node, Command::SetPossibleLoss(true))
                    .await
                    .map_err(refused)?;
            }
            Page::default()
        } else {
            let op = Op::copy_page(KeyRange { start: start.clone(), end: None });
            let (at, deadline) = (At::Least(position.index), Instant::now() + PAGE_PATIENCE);
            let (page, source) =
                self.read_any(&join.relation, shard, op, at, Lane::Bulk, deadline).await?;
            // The source may have gone on without some effects, which a replay would bring back here.
            if source.whole_from > position.index {
                return Err(refused(Refusal::Behind));
            }
            join.note_source(source);
            page
        };
        let (bytes, end) = (
            page.entries.iter().map(Entry::size).sum::<usize>(),
            page.upto.map(|last| successor(&last)),
        );
        let (range, entries) = (KeyRange { start, end: end.clone() }, page.entries.into_vec());
        let replace = Ordered::Replace { shard, range, entries, incarnation: join.incarnation };
        join.next = match self.tell(node, replace).await.map_err(refused)? {
            Answer::Resume(Some(resume)) => Some(resume),
            _ => end,
        };
        Ok(bytes as u64)
    }
}

#[cfg(test)]
mod tests {
    use quorate_model::Micros;

    use super::*;

    #[test]
    fn a_log_that_passes_the_time_of_a_page_before_its_index_never_comes_to_it() {
        let at = |index, time| Position { index, time: Micros(time), ..Position::default() };
        let source = at(90, 500);
        assert!(!may_come_to(&at(7, 501), &source));
        assert!([at(7, 500), at(90, 500), at(95, 900)].iter().all(|own| may_come_to(own, &source)));
    }
}
