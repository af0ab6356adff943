//! One page of a read.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use quorate_model::predicate::Plan;
use quorate_model::{
    Entry, Failure, Guarantee, Key, KeyRange, Merged, Order, Query, Reason, Relation, Rows,
    Selector, Shard, Trace, limits, merge_pages,
};
use quorate_storage::node::{Op, Purpose};
use smallvec::SmallVec;
use tokio::time::{Instant, sleep, timeout_at};

use super::Delegates;
use super::Read;
use super::round::{Goal, Part, Round, no_room_for_pages};

/// How much longer than its round trip a copy may take, before others are asked too.
pub(super) const KEY_PATIENCE: Duration = Duration::from_millis(20);
pub(super) const SCAN_PATIENCE: Duration = Duration::from_millis(200);
/// A linearizable read starts again if a node that it read from is lost meanwhile.
const ATTEMPTS: usize = 3;
/// For all copies to say whether they have a row that one of them lacks.
const DISPUTE_PATIENCE: Duration = Duration::from_secs(1);
/// For a peer's backlog to shrink.
const ROOM_PAUSE: Duration = Duration::from_millis(10);

/// What the replies to a read come to.
struct Merge<'a> {
    rows: Rows,
    /// The winners that too few copies are known to hold.
    unsettled: Vec<(&'a Shard, Vec<Entry>)>,
    /// Some copy lacks a row that it should have, or holds one that it should not.
    disputed: bool,
}

impl Delegates {
    /// The delegate of a read. It may be dropped at any point.
    pub async fn read(&self, read: &Read) -> Result<(Rows, Option<Box<Trace>>), Failure> {
        let Read { relation, query, policy, deadline, trace } = read;
        relation.check_override(policy.as_ref())?;
        let policy = policy.as_ref().unwrap_or(&relation.read);
        // The later pages of a scan come with the relation as it was for the first.
        let mut moved = query.after.as_ref().and_then(|_| self.replicas.catalog.moved(relation));
        loop {
            let relation = moved.as_ref().unwrap_or(relation);
            let goal = Goal { home: self, relation, policy, writing: false, deadline: *deadline };
            match self.read_at_stage(goal, query, *trace).await {
                Ok(page) => return Ok(page),
                Err(why) => moved = Some(goal.moved().ok_or(why)?),
            }
        }
    }

    async fn read_at_stage(
        &self,
        goal: Goal<'_>,
        query: &Query,
        trace: bool,
    ) -> Result<(Rows, Option<Box<Trace>>), Failure> {
        for _ in 0..ATTEMPTS {
            let (mut round, asked_to) = collect_pages(goal, query, trace).await?;
            let mut merge = self.respond_to_read(&round, query, asked_to.clone());
            if merge.disputed {
                Box::pin(round.hear_all(Instant::now() + DISPUTE_PATIENCE)).await?;
                merge = self.respond_to_read(&round, query, asked_to);
            }
            let Merge { rows, unsettled, .. } = merge;
            if !unsettled.is_empty() {
                Box::pin(write_back(writing_back(goal), unsettled)).await?;
                if round.drop_superseded() {
                    continue;
                }
            }
            return Ok((rows, round.take_trace()));
        }
        Err(Failure::new(Reason::TooFewCopies, "nodes were lost again and again during the read"))
    }

    /// Merges the replies. A winner is settled once its holders meet their part's wish.
    fn respond_to_read<'a>(
        &self,
        round: &Round<'a>,
        query: &Query,
        asked_to: Option<Key>,
    ) -> Merge<'a> {
        let relation = round.goal.relation;
        // Past the least position that any replica reached, a row or its tombstone could be missing.
        let stops = round
            .parts
            .iter()
            .flat_map(|part| &part.pages)
            .filter_map(|(_, page)| page.upto.as_ref());
        let frontier = query.order.first(stops.chain(&asked_to));
        let moment = self.clock.moment();
        let mut live: SmallVec<[Entry; 1]> = SmallVec::new();
        let (mut unsettled, mut disputed) = (Vec::new(), false);
        for part in &round.parts {
            let (mut stale, mut behind) = (Vec::new(), Vec::new());
            merge_pages(&part.pages, query.order, frontier, |merged| {
                disputed |= !merged.disputed_by.is_empty();
                if merged.is_outvoted() {
                    return;
                }
                let Merged { entry, holders, sealed, .. } = merged;
                if !sealed && part.wish.as_ref().is_some_and(|settled| !settled.met_by(holders)) {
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
                unsettled.push((part.shard, behind));
            }
        }
        Merge { rows: Rows::page(relation, query, live, frontier.cloned()), unsettled, disputed }
    }
}

/// A round that has met its policy, and the last key that it asked for if a list of keys goes on.
/// One that finds no room for its pages waits its turn, and starts again.
async fn collect_pages<'a>(
    goal: Goal<'a>,
    query: &Query,
    trace: bool,
) -> Result<(Round<'a>, Option<Key>), Failure> {
    let few_keys = matches!(&query.selector, Selector::Keys(keys) if keys.len() <= 100);
    let mut page_room = None;
    loop {
        let (parts, asked_to) =
            plan_page(goal.relation, query, |shard, op| reading_part(goal, shard, op));
        let parts: Vec<Part<'a>> = parts.into_iter().collect::<Result<_, Failure>>()?;
        if parts.is_empty() {
            goal.check_policy()?;
        }
        let mut round = Round::new(goal, parts, trace);
        round.page_room = page_room;
        round.ask_nearest(if few_keys { KEY_PATIENCE } else { SCAN_PATIENCE })?;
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

/// A linearizable read hopes to hear from so many copies that it need not write back.
pub(super) fn reading_part<'a>(
    goal: Goal<'a>,
    shard: &'a Shard,
    op: Op,
) -> Result<Part<'a>, Failure> {
    let mut part = Part::new(goal, shard, op)?;
    if goal.relation.guarantee == Guarantee::Linearizable {
        part.wish = Some(writing_back(goal).requirement(shard)?);
    }
    Ok(part)
}

/// The shards that may have rows of a page, each with the ranges to look in.
pub(super) fn touched_shards<'a>(
    relation: &'a Relation,
    plan: &Plan,
    query: &Query,
) -> Vec<(&'a Shard, Vec<KeyRange>)> {
    let placement = &relation.placement;
    let ranges = |shard: &Shard| {
        plan.ranges(&placement.hashes_in(&shard.fragments), query.order, query.after.as_ref())
    };
    let all = placement.shards().iter().map(|shard| (shard, ranges(shard)));
    all.filter(|(_, ranges)| !ranges.is_empty()).collect()
}

fn writing_back(goal: Goal<'_>) -> Goal<'_> {
    Goal { policy: &goal.relation.write, writing: true, ..goal }
}

/// The second step of a linearizable read: once it returns a version, no later read may miss it.
pub(super) async fn write_back<'a>(
    goal: Goal<'a>,
    rows: Vec<(&'a Shard, Vec<Entry>)>,
) -> Result<(), Failure> {
    let store = |(shard, entries): (_, Vec<Entry>)| {
        Part::new(goal, shard, Op::Store { entries: entries.into(), purpose: Purpose::WriteBack })
    };
    let mut round = Round::new(goal, rows.into_iter().map(store).collect::<Result<_, _>>()?, false);
    round.ask_all();
    round.collect().await
}

/// What to ask each shard for this page, and the last key asked for if a list of keys goes on.
pub fn plan_page<'a, T>(
    relation: &'a Relation,
    query: &Query,
    part: impl Fn(&'a Shard, Op) -> T,
) -> (Vec<T>, Option<Key>) {
    let share_of_bytes = |shards: usize| (limits::PAGE_BYTES / shards.max(1)) as u32;
    match &query.selector {
        Selector::Keys(keys) => {
            let (page, has_more) = next_keys(keys, query);
            let get =
                |shard, keys, shards| part(shard, Op::Get { keys, bytes: share_of_bytes(shards) });
            let parts = match &page[..] {
                [only] => vec![get(relation.shard_with(only), [only.clone()].into(), 1)],
                _ => {
                    let groups = relation.by_shard(page.to_vec(), |key| key);
                    let shards = groups.len();
                    groups
                        .into_iter()
                        .map(|(shard, keys)| get(shard, keys.into(), shards))
                        .collect()
                }
            };
            (parts, page.last().filter(|_| has_more).cloned())
        }
        Selector::Where(plan) => {
            let touched = touched_shards(relation, plan, query);
            // Hashing all columns deals neighbouring keys out evenly. Hashing fewer keeps them together.
            let is_dealt = relation.hash_columns as usize == relation.schema.key.len();
            let fragments: usize = touched.iter().map(|(shard, _)| shard.fragments.len()).sum();
            let bounds = |shard: &Shard| {
                let share = |whole: usize| (whole * shard.fragments.len()).div_ceil(fragments);
                let all = query.rows_to_examine();
                let rows = if is_dealt { share(all) } else { all };
                ((rows + 3 * rows.isqrt()).min(all) as u32, share(limits::PAGE_BYTES) as u32)
            };
            let scan = |(shard, ranges): (&'a Shard, Vec<_>)| {
                let (rows, bytes) = bounds(shard);
                part(
                    shard,
                    Op::Scan {
                        ranges: ranges.into(),
                        order: query.order,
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

/// The keys of a page, in its order, and whether more are left.
fn next_keys<'a>(sorted: &'a [Key], query: &Query) -> (Cow<'a, [Key]>, bool) {
    let Query { order, after, rows, .. } = query;
    let left = match (order, after) {
        (_, None) => sorted,
        (Order::Ascending, Some(after)) => &sorted[sorted.partition_point(|key| key <= after)..],
        (Order::Descending, Some(after)) => &sorted[..sorted.partition_point(|key| key < after)],
    };
    let page = match order {
        Order::Ascending => left[..left.len().min(*rows)].into(),
        Order::Descending => left.iter().rev().take(*rows).cloned().collect(),
    };
    (page, left.len() > *rows)
}
