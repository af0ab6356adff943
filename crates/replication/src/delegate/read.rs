//! One page of a read.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::{
    Entry, Failure, Guarantee, Key, Merged, Query, Reason, Relation, Requirement, Rows, Selector,
    ShardId, Trace, limits, merge_pages,
};
use quorate_storage::node::{Op, Purpose};
use smallvec::SmallVec;
use tokio::time::{Instant, sleep, timeout_at};

use super::Delegates;
use super::Read;
use super::round::{Goal, Part, Round, no_room_for_pages};
use super::write::by_shard;

/// How much longer than its round trip a copy may take, before others are asked too.
pub(super) const KEY_PATIENCE: Duration = Duration::from_millis(20);
const SCAN_PATIENCE: Duration = Duration::from_millis(200);
/// A linearizable read starts again if a node that it read from is lost meanwhile.
const ATTEMPTS: usize = 3;
/// For all copies to say whether they have a row that one of them lacks.
const DISPUTE_PATIENCE: Duration = Duration::from_secs(1);
/// For a peer's backlog to shrink.
const ROOM_PAUSE: Duration = Duration::from_millis(10);

/// What the replies to a read come to.
struct Merge {
    rows: Rows,
    /// The winners that too few copies are known to hold.
    unsettled: Vec<Part>,
    /// Some copy lacks a row that it should have, or holds one that it should not.
    disputed: bool,
}

impl Delegates {
    /// The delegate of a read. It may be dropped at any point.
    pub async fn read(&self, read: &Read) -> Result<(Rows, Option<Box<Trace>>), Failure> {
        let Read { relation, query, policy, deadline, trace } = read;
        relation.check_override(policy.as_ref())?;
        let policy = policy.as_ref().unwrap_or(&relation.read);
        let requirement =
            relation.requirement(policy, self.membership.layout(), self.membership.home())?;
        let goal =
            Goal { home: self, relation, policy, requirement: &requirement, deadline: *deadline };
        let linearizable = relation.guarantee == Guarantee::Linearizable;
        let settled = linearizable
            .then(|| {
                relation.requirement(
                    &relation.write,
                    self.membership.layout(),
                    self.membership.home(),
                )
            })
            .transpose()?;
        for _ in 0..ATTEMPTS {
            let (mut round, asked_to) =
                collect_pages(goal, query, settled.as_ref(), *trace).await?;
            let mut merge = self.respond_to_read(&round, query, asked_to.clone(), settled.as_ref());
            if merge.disputed {
                Box::pin(round.hear_all(Instant::now() + DISPUTE_PATIENCE)).await?;
                merge = self.respond_to_read(&round, query, asked_to, settled.as_ref());
            }

            let Merge { rows, unsettled, .. } = merge;
            if let (Some(requirement), false) = (&settled, unsettled.is_empty()) {
                Box::pin(write_back(
                    Goal { policy: &relation.write, requirement, ..goal },
                    unsettled,
                ))
                .await?;
                if round.drop_superseded() {
                    continue;
                }
            }
            return Ok((rows, round.take_trace()));
        }
        Err(Failure::new(Reason::TooFewCopies, "nodes were lost again and again during the read"))
    }

    /// Merges the replies. A winner is settled once its holders meet `settled`.
    fn respond_to_read(
        &self,
        round: &Round<'_>,
        query: &Query,
        asked_to: Option<Key>,
        settled: Option<&Requirement>,
    ) -> Merge {
        let relation = round.goal.relation;
        // Past the least position that any replica reached, a row or its tombstone could be missing.
        let stops = round
            .parts
            .iter()
            .flat_map(|part| &part.pages)
            .filter_map(|(_, page)| page.upto.as_ref());
        let frontier = stops.chain(&asked_to).min();
        let moment = self.clock.moment();
        let mut live: SmallVec<[Entry; 1]> = SmallVec::new();
        let (mut unsettled, mut disputed) = (Vec::new(), false);
        for part in &round.parts {
            let (mut stale, mut behind) = (Vec::new(), Vec::new());
            merge_pages(&part.pages, frontier, |merged| {
                disputed |= !merged.disputed_by.is_empty();
                if merged.is_outvoted() {
                    return;
                }
                let Merged { entry, holders, sealed, .. } = merged;
                if !sealed && settled.is_some_and(|settled| !settled.met_by(holders)) {
                    behind.push(entry.clone());
                } else if holders != part.tally.took_part && self.settings.read_repair {
                    stale.push((part.tally.took_part - holders, entry.clone()));
                }
                if entry.record.is_live(moment.now) {
                    live.push(entry);
                }
            });
            if !stale.is_empty() {
                self.read_repair.send(relation, part.shard, &stale);
            }
            if !behind.is_empty() {
                unsettled.push(Part::new(
                    part.shard,
                    Op::Store { entries: behind.into(), purpose: Purpose::WriteBack },
                ));
            }
        }
        if round.parts.len() > 1 {
            // Each shard's rows are already a sorted run, which this sort makes use of.
            live.sort_by(|a, b| a.key.cmp(&b.key));
        }
        Merge {
            rows: Rows::page(relation, live, frontier.cloned(), query.rows),
            unsettled,
            disputed,
        }
    }
}

/// A round that has met its policy, and the last key that it asked for if a list of keys goes on.
/// One that finds no room for its pages waits its turn, and starts again.
async fn collect_pages<'a>(
    goal: Goal<'a>,
    query: &Query,
    settled: Option<&'a Requirement>,
    trace: bool,
) -> Result<(Round<'a>, Option<Key>), Failure> {
    let few_keys = matches!(&query.selector, Selector::Keys(keys) if keys.len() <= 100);
    let mut page_room = None;
    loop {
        let (parts, asked_to) = plan_page(goal.relation, query, Part::new);
        let mut round = Round::new(goal, parts, trace);
        round.page_room = page_room;
        round.ask_nearest(settled, if few_keys { KEY_PATIENCE } else { SCAN_PATIENCE })?;
        let collected = round.collect().await;
        let Some(bytes) = round.wants_room else { return collected.map(|()| (round, asked_to)) };

        drop(round);
        let room = async {
            sleep(ROOM_PAUSE).await;
            goal.home.page_room.acquire_many(bytes).await.ok()
        };
        let room = Box::pin(timeout_at(goal.deadline, room)).await.ok().flatten();
        page_room = Some(room.ok_or_else(no_room_for_pages)?);
    }
}

/// The second step of a linearizable read: once it returns a version, no later read may miss it.
async fn write_back(goal: Goal<'_>, parts: Vec<Part>) -> Result<(), Failure> {
    let mut round = Round::new(goal, parts, false);
    round.ask_all();
    round.collect().await
}

/// What to ask each shard for this page, and the last key asked for if a list of keys goes on.
pub fn plan_page<T>(
    relation: &Relation,
    query: &Query,
    part: impl Fn(ShardId, Op) -> T,
) -> (Vec<T>, Option<Key>) {
    let share_of_bytes = |shards: usize| (limits::PAGE_BYTES / shards.max(1)) as u32;
    match &query.selector {
        Selector::Keys(keys) => {
            let left = &keys[query
                .after
                .as_ref()
                .map_or(0, |after| keys.partition_point(|key| key <= after))..];
            let (page, later) = left.split_at(left.len().min(query.rows));
            let get = |shard: ShardId, keys, shards| {
                part(shard, Op::Get { keys, bytes: share_of_bytes(shards) })
            };
            let parts = match page {
                [only] => vec![get(relation.shard_of(only), [only.clone()].into(), 1)],
                _ => {
                    let groups = by_shard(relation, page.to_vec(), |key| key);
                    let shards = groups.len();
                    groups
                        .into_iter()
                        .map(|(shard, keys)| get(shard, keys.into(), shards))
                        .collect()
                }
            };
            (parts, page.last().filter(|_| !later.is_empty()).cloned())
        }
        Selector::Where(plan) => {
            let touched =
                relation.shards().map(|shard| (shard, plan.ranges(shard, query.after.as_ref())));
            let touched: Vec<_> = touched.filter(|(_, ranges)| !ranges.is_empty()).collect();
            // Hashing all columns deals neighbouring keys out evenly. Hashing fewer keeps them together.
            let dealt = if relation.hash_columns as usize == relation.schema.key.len() {
                touched.len().max(1)
            } else {
                1
            };
            let share = query.rows.div_ceil(dealt);
            let (rows, bytes) =
                ((share + 3 * share.isqrt()).min(query.rows) as u32, share_of_bytes(touched.len()));
            let scan = |(shard, ranges): (ShardId, Vec<_>)| {
                part(
                    shard,
                    Op::Scan {
                        ranges: ranges.into(),
                        filter: plan.filter().map(Arc::clone),
                        rows,
                        bytes,
                    },
                )
            };
            (touched.into_iter().map(scan).collect(), None)
        }
    }
}
