//! Reads of serializable relations.
//!
//! A read takes an index from the leader, and then any state at or after it. Every such state is
//! committed, so a read that begins later gets an index that is no earlier.

use std::sync::Arc;

use quorate_model::{Entry, Failure, Key, Page, Query, Relation, Rows};
use quorate_replication::message::Lane;
use quorate_replication::{OpenReads, Read, RowSource, Traced, plan_page};
use quorate_storage::node::{At, Position};
use smallvec::SmallVec;
use tokio::time::Instant;

use crate::Member;

impl Member {
    /// One page, from one snapshot. It may be dropped at any point.
    pub async fn read(
        self: &Arc<Self>,
        relation: &Arc<Relation>,
        query: &Query,
        deadline: Instant,
    ) -> Result<Rows, Failure> {
        let at = if query.only_key().is_some() { At::EachLeast } else { At::Least };
        self.read_at(relation, query, at, deadline).await
    }

    /// `at` makes of the leader's index what a node is asked for.
    async fn read_at(
        self: &Arc<Self>,
        relation: &Arc<Relation>,
        query: &Query,
        at: fn(u64) -> At,
        deadline: Instant,
    ) -> Result<Rows, Failure> {
        let mut moved = None;
        loop {
            let relation = moved.as_ref().unwrap_or(relation);
            match self.read_at_stage(relation, query, at, deadline).await {
                Err(why) if Instant::now() < deadline => {
                    moved = Some(self.server.catalog.moved(relation).ok_or(why)?)
                }
                result => return result,
            }
        }
    }

    async fn read_at_stage(
        self: &Arc<Self>,
        relation: &Arc<Relation>,
        query: &Query,
        at: fn(u64) -> At,
        deadline: Instant,
    ) -> Result<Rows, Failure> {
        let (mut parts, asked_to) =
            plan_page(relation, query, |shard, op| (relation.at(shard).id, op));
        let (Some((shard, op)), []) = (parts.pop(), &parts[..]) else {
            return Box::pin(async {
                self.snapshot(relation, query, deadline).await?.page(query, deadline).await
            })
            .await;
        };
        // One node's state is a snapshot as it is.
        let at = at(self.read_index(deadline).await?);
        let page = self.read_any(relation, shard, op, at, Lane::Requests, deadline).await?;
        Ok(merge(relation, query, vec![page], asked_to))
    }
}

/// It is for reads of one key, which need no snapshot.
impl RowSource for Member {
    fn open_reads(&self) -> &OpenReads {
        &self.open_reads
    }

    async fn read_each(self: &Arc<Self>, read: &Read) -> Result<Traced, Failure> {
        Ok((self.read_at(&read.relation, &read.query, At::EachLeast, read.deadline).await?, None))
    }
}

/// The live rows of the shards' pages, as far as all of them reach.
pub(super) fn merge(
    relation: &Relation,
    query: &Query,
    pages: Vec<(Page, Position)>,
    asked_to: Option<Key>,
) -> Rows {
    let stops = pages.iter().filter_map(|(page, _)| page.upto.clone());
    let frontier = query.order.first(stops.chain(asked_to));
    let mut live: SmallVec<[Entry; 1]> = SmallVec::new();
    for (page, position) in pages {
        let covered = |entry: &Entry| query.order.reaches(&entry.key, frontier.as_ref());
        live.extend(
            page.entries
                .into_iter()
                .take_while(covered)
                .filter(|entry| entry.record.is_live(position.time)),
        );
    }
    Rows::page(relation, query, live, frontier)
}
