//! Counting a page without its rows. Each copy counts for itself, and their digests show that they agree.

use quorate_model::{Key, KeyRange, Order, Selector, Shard};
use quorate_storage::node::{Counted, Op};

use super::read::{SCAN_PATIENCE, reading_part, touched_shards};
use super::round::{Goal, Part, Round};
use super::{Delegates, Read};

impl Delegates {
    /// Gives the rows of about a page, and the last key covered if there are more. `None` if that takes
    /// a read: the copies differ or fail, or values must be tested.
    pub async fn count(&self, read: &Read) -> Option<(u64, Option<Key>)> {
        let Read { relation, query, policy, deadline, .. } = read;
        let plan = match &query.selector {
            Selector::Where(plan) if !plan.tests_values() => plan,
            _ => return None,
        };
        let moved = self.replicas.catalog.moved(relation);
        let relation = moved.as_ref().unwrap_or(relation);
        let policy = policy.as_ref().unwrap_or(&relation.read);
        let goal = Goal { home: self, relation, policy, writing: false, deadline: *deadline };
        let mut touched = touched_shards(relation, plan, query);
        let op = |ranges: Vec<KeyRange>, rows| Op::Count {
            ranges: ranges.into(),
            order: query.order,
            filter: plan.filter().cloned(),
            rows,
        };

        // The largest shard decides where the page ends, since a token has room for one key.
        touched.sort_by_key(|(shard, _)| shard.fragments.len());
        let (largest, its_ranges) = touched.pop()?;
        let Counted { live, upto, .. } =
            agreed(goal, [(largest, op(its_ranges, query.rows as u32))].into()).await?.pop()?;
        let within = |range: KeyRange| match (&upto, query.order) {
            (None, _) => range,
            (Some(last), Order::Ascending) => range.before(&quorate_model::key::successor(last)),
            (Some(last), Order::Descending) => {
                KeyRange { start: range.start.max(last.clone()), ..range }
            }
        };
        let rest = touched.into_iter().map(|(shard, ranges)| {
            (
                shard,
                op(
                    ranges.into_iter().map(within).filter(|range| !range.is_empty()).collect(),
                    u32::MAX,
                ),
            )
        });
        let rest = agreed(goal, rest.collect()).await?;
        let total = u64::from(live) + rest.iter().map(|own| u64::from(own.live)).sum::<u64>();
        rest.iter().all(|own| own.upto.is_none()).then_some((total, upto))
    }
}

/// Each shard's count, if all the copies that answer give the same.
async fn agreed<'a>(goal: Goal<'a>, ops: Vec<(&'a Shard, Op)>) -> Option<Vec<Counted>> {
    let part = |(shard, op)| reading_part(goal, shard, op).ok();
    if ops.is_empty() {
        return Some(Vec::new());
    }
    let mut round = Round::new(goal, ops.into_iter().map(part).collect::<Option<_>>()?, false);
    round.ask_nearest(SCAN_PATIENCE).ok()?;
    round.collect().await.ok()?;
    let of = |part: &Part<'_>| {
        let is_settled = part.wish.as_ref().is_none_or(|wish| wish.met_by(part.tally.took_part));
        part.counts
            .first()
            .filter(|first| is_settled && part.counts.iter().all(|own| own == *first))
            .cloned()
    };
    round.parts.iter().map(of).collect()
}
